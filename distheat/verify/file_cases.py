"""A user's files as the cases of a study."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distheat.data.ensemble_files.anomalies import Anomalies
from distheat.readers.conventions.dates import DAY
from distheat.verify.cases import Batch, Layout


@dataclass(frozen=True, eq=False)
class FileCases:
    """Holds coordinates and the climatology, but no values. Turns the seconds of files into days."""

    anomalies: Anomalies
    mirrored: bool = False  # whether the members come in pairs with opposite noise

    @cached_property
    def layout(self) -> Layout:
        files = self.anomalies.files
        sites = files.forecast.sites
        latitude, longitude = (None, None) if sites.points is None else sites.points.T
        return Layout(
            calendar=files.forecast.calendar,
            leads=tuple((files.leads / DAY).tolist()) if files.lead_known else (np.nan,),
            members=files.forecast.members,
            sites=sites.count,
            weights=files.weights,
            latitude=latitude,
            longitude=longitude,
            land=sites.land,
            names=None if sites.names is None else tuple(sites.names),
            baselines=self.anomalies.baselines,
            references=tuple(files.references),
            units=(files.units or None) if self.anomalies.standard else None,
            mirrored=self.mirrored,
        )

    def starts(self, split: str) -> np.ndarray:
        return _days(self.anomalies.starts(split))

    def batches(
        self, split: str, starts: np.ndarray, leads: tuple[float, ...] | None = None
    ) -> Iterator[Batch]:
        leads = leads or self.layout.leads
        for fields in self.anomalies.read(split, _seconds(starts), _seconds(np.nan_to_num(leads))):
            yield Batch(_days(fields.pop("starts")), leads, **fields)


def _days(seconds: np.ndarray) -> np.ndarray:
    return seconds / DAY if (seconds % DAY).any() else seconds // DAY


def _seconds(days: np.ndarray) -> np.ndarray:
    return np.rint(np.asarray(days) * DAY).astype(np.int64)
