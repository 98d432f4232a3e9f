"""How the cases of one split are counted: in which bins, blocks of time and subsets, with which weights.

Every shard and the driver derive the same plan from the study.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distheat.cases.batch import Layout
from distheat.core.calendars import SEASONS, season_of
from distheat.core.errors import UserError
from distheat.methods import power
from distheat.methods.method import Method
from distheat.postprocess.bins import Bins, is_small
from distheat.postprocess.blend import advised_method
from distheat.postprocess.frequency import CLIMATOLOGY
from distheat.postprocess.study import Study
from distheat.settings.verify import EvaluateSettings, Region
from distheat.verify.bootstrap import WEATHER_MEMORY, Blocks

FIRST_SHORT_BLOCK = 1000  # in a shard, short blocks are numbered from here, and whole ones from 0
_MOST_SHORT_BLOCKS = 8  # to a whole block
_WEIGHT_UNIT = 2**20  # an average site's weight, as an integer

_SITE_SUMS = 2**23  # at most so many are kept by site and block, unless that leaves too few blocks
_FEWEST_SITE_BLOCKS = 10
_STATION_SCORES = 2**25  # at most so many single scores are kept, for the AUC of each station

MOST_STATIONS = 500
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

    @property
    def references(self) -> tuple[str, ...]:
        """The reference forecasts that are compared, which is only in the test period."""
        return self.study.layout.references if self.split == "test" else ()

    @cached_property
    def bins(self) -> Bins:
        """The histograms' bins, which keep scores exact if the split is small."""
        return Bins(
            self.study.thresholds, is_small(len(self.starts) * self.study.layout.sites, len(self.study.leads))
        )

    @cached_property
    def least_block_days(self) -> float:
        """The shortest block in days."""
        return block_days(self.study.layout.leads[-1], self.study.evaluate)

    @cached_property
    def blocks(self) -> Blocks:
        """The blocks of time in which the whole split is counted."""
        return Blocks.covering(self.study.judged_starts(self.starts), self.least_block_days)

    @cached_property
    def short_blocks(self) -> Blocks:
        """Finer blocks for subsets of the cases, such as a reference that covers one year of many.

        They differ from `blocks` only where a long period has made those at least twice as long as needed.
        """
        parts = min(int(self.blocks.days // self.least_block_days), _MOST_SHORT_BLOCKS)
        return self.blocks.divided(self.study.judged_starts(self.starts), parts)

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
        if table.startswith("subsets"):  # its AUCs get no intervals
            return 0
        if self.split != "test" or self.short_blocks is self.blocks:
            return span
        if table == "groups" or (table.startswith("lead") and not table.endswith(".0")):
            return FIRST_SHORT_BLOCK + span
        return int(self.blocks.of(self.short_blocks.edges[span]))

    @cached_property
    def by_site(self) -> tuple[Method, ...]:
        """The methods whose skill is kept site by site: all, or with very many sites the main ones."""
        return self.study.methods if self.study.layout.sites <= MOST_STATIONS else self._main_methods

    @cached_property
    def ranked_by_station(self) -> tuple[Method, ...]:
        """The methods that get an AUC at each station. That takes every score, so a large study has fewer."""
        layout = self.study.layout
        if layout.names is None or layout.sites > MOST_STATIONS:
            return ()
        scores = len(self.starts) * layout.sites * np.prod(self.study.shape)
        options = (self.study.methods, self._main_methods, ())
        return next(methods for methods in options if scores * len(methods) <= _STATION_SCORES)

    @property
    def _main_methods(self) -> tuple[Method, ...]:
        """The paper's method, the one that the study advises, a user's own, and the reference."""
        main = self.study.built_in([power.METHOD.name, advised_method(self.study).name, CLIMATOLOGY.name])
        return tuple(method for method in self.study.methods if method in main or method.kind == "user")

    @cached_property
    def site_blocks(self) -> np.ndarray:
        """For each of the `spans`, the block of its sums by site. Only stations get intervals from them."""
        layout, spans = self.study.layout, len(self.short_blocks)
        room = _SITE_SUMS // (layout.sites * len(self.by_site) * int(np.prod(self.study.shape)))
        count = 1 if layout.names is None else min(max(room, _FEWEST_SITE_BLOCKS), spans)
        return np.arange(spans) * count // spans

    @cached_property
    def regions(self) -> np.ndarray:
        """A mask (regions, sites) of the sites in each of `evaluate.regions`."""
        layout = self.study.layout
        masks = [_inside(name, box, layout) for name, box in self.study.evaluate.regions.items()]
        return np.array(masks, bool).reshape(-1, layout.sites)

    def seasons(self, starts: np.ndarray) -> np.ndarray:
        """The position among `SEASONS` of each case's valid day: (starts, leads)."""
        return season_of(self.study.layout.calendar, starts[:, None] + np.nan_to_num(self.study.leads))

    @cached_property
    def weights(self) -> np.ndarray | None:
        """The sites' weights, as integers whose mean is `unit`. None if all sites count alike."""
        return integer_weights(self.study.layout.weights)

    @property
    def unit(self) -> int:
        """The weight of an average site in the histograms."""
        return 1 if self.weights is None else _WEIGHT_UNIT

    def weights_of(self, chosen: np.ndarray) -> np.ndarray | None:
        """The weights of the cases that a mask (..., sites) picks."""
        return None if self.weights is None else np.broadcast_to(self.weights, chosen.shape)[chosen]


def integer_weights(weights: np.ndarray | None) -> np.ndarray | None:
    """The sites' weights as integers, whose sums are exact. None stays None."""
    if weights is None:
        return None
    shares = np.asarray(weights, float)
    return np.rint(shares / shares.mean() * _WEIGHT_UNIT).astype(np.int64)


def block_days(last_lead: float, settings: EvaluateSettings) -> float:
    """The shortest block in days: `evaluate.block_days`, or the last lead plus the weather's memory.

    Forecasts share weather for as long as they overlap, and for its memory beyond that.
    """
    return settings.block_days or WEATHER_MEMORY + max(np.nan_to_num(last_lead, nan=WEATHER_MEMORY), 0)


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
        seasons = season_of(self._layout.calendar, starts + self._lead)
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
