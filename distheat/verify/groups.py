"""The parts of the world and of the year for which the gain is also reported."""

import numpy as np

from distheat.cases.batch import Layout
from distheat.core.errors import UserError
from distheat.postprocess.study import Study
from distheat.settings.verify import Region

MOST_STATIONS = 500
SEASONS = ("DJF", "MAM", "JJA", "SON")
_BANDS = ("90°S–60°S", "60°S–30°S", "30°S–30°N", "30°N–60°N", "60°N–90°N")
_BAND_EDGES = (-60, -30, 30, 60)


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
