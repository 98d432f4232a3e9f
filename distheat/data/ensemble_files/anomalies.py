"""A user's ensemble and its truth as standardised anomalies. Values stay in their files until asked for."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from distheat.core.errors import UserError
from distheat.core.periods import Period
from distheat.data.ensemble_files.standard import Standard, pieces
from distheat.data.local_quantiles import QUANTILE_LEVELS
from distheat.readers.conventions.dates import moment
from distheat.readers.conventions.units import conversion
from distheat.readers.forecasts.matching import Matched

_FARTHEST_FIELD = 8


@dataclass(frozen=True, eq=False)
class Anomalies:
    """Matched files, standardised. Times and leads are in seconds."""

    files: Matched
    periods: dict[str, Period]  # "validation" and "test"; a case belongs to that of its valid time
    standard: Standard | None  # None if the files hold anomalies
    empirical: bool = False
    persistence: bool = False
    damping: np.ndarray | None = None  # (leads, sites)
    lag: int = 0  # from the observation that persists to the start, where starts have none of their own
    watched: bool = False  # whether fields are checked as they are read, since only some were before

    @property
    def baselines(self) -> tuple[str, ...]:
        return ("persistence",) * self.persistence + ("damped_persistence",) * (self.damping is not None)

    def within(self, split: str, times: np.ndarray) -> np.ndarray:
        return self.files.within(times, self.periods[split])

    def starts(self, split: str, leads: np.ndarray | None = None) -> np.ndarray:
        """Those with a forecast that is valid in the split, at any of the leads."""
        starts, ahead = self.files.forecast.records
        scored = np.isin(ahead, self.files.leads if leads is None else leads)
        return np.unique(starts[scored & self.within(split, starts + ahead)])

    def observed(self, times: np.ndarray) -> np.ndarray:
        values = self.files.observed(times)
        return self.standard.anomalies(values, times) if self.standard else values

    def read(self, split: str, starts: np.ndarray, leads: np.ndarray) -> Iterator[dict[str, Any]]:
        """The fields of a batch, for bounded runs of the starts."""
        forecast = self.files.forecast
        each = len(leads) * forecast.sites.count * (forecast.members + len(QUANTILE_LEVELS) * self.empirical)
        for some in pieces(starts, each):
            yield {"starts": some} | self._batch(split, some, leads)

    def _batch(self, split: str, starts: np.ndarray, leads: np.ndarray) -> dict[str, Any]:
        files, valid = self.files, starts[:, None] + leads
        members, truth = files.forecast.read(starts, leads), files.truth(starts, leads)
        singles = {name: present_mean(one.read(starts, leads)) for name, one in files.references.items()}
        batch: dict[str, Any] = {"members": members, "truth": truth, "singles": singles}
        if self.standard:
            mean, deviation = self.standard.moments(valid)
            for values in (np.moveaxis(members, 2, 0), truth, *singles.values()):
                values -= mean
                values /= deviation
            if files.units and (way := conversion(files.obs.units or files.forecast.units, files.units)):
                batch["scale"] = deviation * np.float32(way[0])
            if self.empirical:
                batch |= {
                    "local_quantiles": self.standard.local_quantiles(valid),
                    "quantile_levels": QUANTILE_LEVELS,
                }
        batch["outside"] = ~self.within(split, valid)
        truth[batch["outside"]] = np.nan
        if self.watched:
            self._watch("forecast", members[:, :, 0], valid)
            self._watch("obs", truth, valid)
        if self.persistence:
            singles["persistence"] = np.repeat(self.observed(starts - self.lag)[:, None], len(leads), axis=1)
        if self.damping is not None:
            slopes = self.damping[np.searchsorted(files.leads, leads)]
            singles["damped_persistence"] = singles["persistence"] * slopes
        return batch

    def _watch(self, role: str, anomalies: np.ndarray, valid: np.ndarray) -> None:
        """Refuses a field (starts, leads, sites) that is far from the climate at most of its sites."""
        first = getattr(self.files, role).first
        some = anomalies[..., :: 1 + anomalies.shape[-1] // 100]
        known = np.isfinite(some).sum(axis=-1)
        far = (known >= 10) & (2 * (np.abs(some) > _FARTHEST_FIELD).sum(axis=-1) > known)
        if far.any() and not first.stated("limits"):
            raise UserError(
                f"For {moment(valid[far][0], first.times.calendar)}, most values of {first.name!r} lie over "
                f"{_FARTHEST_FIELD} standard deviations from the climate, so its units seem to change there. "
                "Convert those values; or, if they are true, state the range in "
                f"{first.setting('limits')}=[LOW,HIGH]."
            )


def present_mean(members: np.ndarray) -> np.ndarray:
    """Over the members that are present; NaN where none is."""
    present = np.isfinite(members).sum(axis=2, dtype=np.float32)
    return np.nansum(members, axis=2) / np.where(present > 0, present, np.nan)
