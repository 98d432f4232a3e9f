"""How the cases of one split are counted: in which bins, blocks of time and subsets, with which weights.

Every shard and the driver derive the same plan from the study.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distheat.cases.batch import Layout
from distheat.core.errors import UserError
from distheat.postprocess.bins import Bins, is_small
from distheat.postprocess.study import Study
from distheat.settings.verify import Region
from distheat.verify.bootstrap import WEATHER_MEMORY, Blocks

FIRST_SHORT_BLOCK = 1000  # in a shard, short blocks are numbered from here, and whole ones from 0
_MOST_SHORT_BLOCKS = 8  # to a whole block
_WEIGHT_UNIT = 2**20  # an average site's weight, as an integer

MOST_STATIONS = 500
SEASONS = ("DJF", "MAM", "JJA", "SON")
_BANDS = ("90°S–60°S", "60°S–30°S", "30°S–30°N", "30°N–60°N", "60°N–90°N")
_BAND_EDGES = (-60, -30, 30, 60)


@dataclass(frozen=True, eq=False)
class Plan:
    """The thresholds, leads, bins, blocks and weights with which one split is counted."""

    study: Study
    split: str

    @property
    def starts(self) -> np.ndarray:
        """The day numbers of the split's starts."""
        return {"validation": self.study.validation_starts, "test": self.study.test_starts}[self.split]

    @cached_property
    def bins(self) -> Bins:
        """The histograms' bins, which keep scores exact if the split is small."""
        return Bins(
            self.study.thresholds, is_small(len(self.starts) * self.study.layout.sites, len(self.study.leads))
        )

    @cached_property
    def least_block_days(self) -> float:
        """The shortest block in days: `evaluate.block_days`, or the last lead plus the weather's memory.

        Forecasts share weather for as long as they overlap, and for its memory beyond that.
        """
        longest = np.nan_to_num(self.study.layout.leads[-1], nan=WEATHER_MEMORY)
        return self.study.evaluate.block_days or WEATHER_MEMORY + max(longest, 0)

    @cached_property
    def blocks(self) -> Blocks:
        """The blocks of time in which the whole split is counted."""
        return Blocks.covering(self.starts, self.least_block_days)

    @cached_property
    def short_blocks(self) -> Blocks:
        """Finer blocks for subsets of the cases, such as a reference that covers one year of many.

        They differ from `blocks` only where a long period has made those at least twice as long as needed.
        """
        parts = min(int(self.blocks.days // self.least_block_days), _MOST_SHORT_BLOCKS)
        return self.blocks.divided(self.starts, parts)

    def spans(self, starts: np.ndarray) -> Iterator[tuple[int, slice]]:
        """The number of each short block that holds some of the ascending `starts`, and its slice of them.

        Validation is counted in one piece, since its scores get no intervals.
        """
        numbers = self.short_blocks.of(starts) if self.split == "test" else np.zeros(len(starts), int)
        for number, first, count in zip(
            *np.unique(numbers, return_index=True, return_counts=True), strict=True
        ):
            yield int(number), slice(first, first + count)

    def stored_block(self, table: str, span: int) -> int:
        """The number of the block under which a shard stores a table's counts from one of the `spans`."""
        if self.split != "test" or self.short_blocks is self.blocks:
            return span
        if table == "groups" or (table.startswith("lead") and not table.endswith(".0")):
            return FIRST_SHORT_BLOCK + span
        return int(self.blocks.of(self.short_blocks.edges[span]))

    @cached_property
    def weights(self) -> np.ndarray | None:
        """The sites' weights, as integers whose mean is `unit`. None if all sites count alike."""
        given = self.study.layout.weights
        if given is None:
            return None
        shares = np.asarray(given, float)
        return np.rint(shares / shares.mean() * _WEIGHT_UNIT).astype(np.int64)

    @property
    def unit(self) -> int:
        """The weight of an average site in the histograms."""
        return 1 if self.weights is None else _WEIGHT_UNIT

    def weights_of(self, chosen: np.ndarray) -> np.ndarray | None:
        """The weights of the cases that a mask (..., sites) picks."""
        return None if self.weights is None else np.broadcast_to(self.weights, chosen.shape)[chosen]


class Subsets:
    """The subsets of cases in `breakdown.csv`: the four seasons, then sets of sites, which may overlap.

    `labels` gives each group's kind and name. `sites` lists every site once, for the seasons, and then the
    sites of each set in turn, so that one pass over it counts a case in all of its groups.
    """

    def __init__(self, study: Study) -> None:
        self._layout, self._lead = study.layout, np.nan_to_num(study.lead)
        sets = _site_sets(study)
        self.labels = [("season", name) for name in SEASONS] + [(kind, name) for kind, name, _ in sets]
        members = [np.arange(study.layout.sites), *(sites for _, _, sites in sets)]
        self.sites = np.concatenate(members)
        self._groups = np.repeat(len(SEASONS) - 1 + np.arange(len(members)), list(map(len, members)))

    def of(self, starts: np.ndarray) -> np.ndarray:
        """The group (starts, entries) in which each entry of `sites` counts. Seasons go by the valid day."""
        groups = np.tile(self._groups, (len(starts), 1))
        seasons = self._layout.calendar.months(starts + self._lead) % 12 // 3
        groups[:, : self._layout.sites] = seasons[:, None]
        return groups


def _site_sets(study: Study) -> list[tuple[str, str, np.ndarray]]:
    """The kind, the name and the sites of each surface, latitude band, region and station."""
    layout, masks = study.layout, []
    if layout.land is not None:
        masks += [("surface", name, _on_surface(layout.land, name)) for name in ("land", "sea")]
    if layout.latitude is not None:
        band = np.where(np.isnan(layout.latitude), -1, np.digitize(layout.latitude, _BAND_EDGES))
        masks += [("latitude", name, band == number) for number, name in enumerate(_BANDS)]
    masks = [(kind, name, mask) for kind, name, mask in masks if mask.any() and not mask.all()]
    masks += [("region", name, _inside(name, box, layout)) for name, box in study.evaluate.regions.items()]
    sets = [(kind, name, np.flatnonzero(mask)) for kind, name, mask in masks]
    if layout.names is not None and 1 < layout.sites <= MOST_STATIONS:
        sets += [("station", name, np.array([site])) for site, name in enumerate(layout.names)]
    return sets


def _on_surface(land: np.ndarray, surface: str) -> np.ndarray:
    return land >= 0.5 if surface == "land" else land < 0.5


def _inside(name: str, region: Region, layout: Layout) -> np.ndarray:
    """The sites whose centres lie in the box, its edges included."""
    if layout.latitude is None or layout.longitude is None:
        raise UserError(
            f"The region {name!r} needs the latitude and longitude of each site, and the data give none. "
            "Add them, or remove evaluate.regions."
        )
    (south, north), (west, east) = region.latitude, region.longitude
    inside = (layout.latitude >= south) & (layout.latitude <= north)
    if east - west < 360:
        inside &= (layout.longitude - west) % 360 <= ((east - west) % 360 or 360)
    if region.surface != "all":
        if layout.land is None:
            raise UserError(
                f"The region {name!r} is limited to {region.surface}, and the data have no land-sea mask. "
                "Add one, or remove the region's surface."
            )
        inside &= _on_surface(layout.land, region.surface)
    return inside
