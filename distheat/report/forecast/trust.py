"""How far to trust each case of a new forecast, by what the study measured in its test period."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from distheat.core.calendars import SEASONS, season_of
from distheat.postprocess.study import Study
from distheat.verify.encoding import has_enough_events
from distheat.verify.results import Results


@dataclass(frozen=True, eq=False)
class Trust:
    """A study's skill over climatology. Arrays are (quantiles, leads), and NaN for a method not judged."""

    results: Results
    study: Study
    read_sites: Callable[[], dict[str, np.ndarray]]

    @classmethod
    def of(
        cls, results: Results, study: Study, read_sites: Callable[[], dict[str, np.ndarray]]
    ) -> "Trust | None":
        """The trust in a study's forecasts. None if an earlier release made it, with no such reference."""
        return cls(results, study, read_sites) if "skill" in results.tables else None

    def skilful(self, method: str, start: float) -> np.ndarray:
        """1 at the leads up to which the report claims skill, and 0 at the others and outside its months."""
        rows = self.results.tables["methods"]
        claimed = self._arranged(
            rows.assign(event=rows["quantile"].map(self.study.event.key)), method, "skilful"
        )
        return claimed * self.study.in_months(np.array([start]), self.study.leads)

    def overall(self, method: str) -> np.ndarray:
        """The skill on all sites and seasons together."""
        rows = self.results.tables["skill"]
        return self._arranged(rows[rows["subset"] == "all"], method, "brier_skill")

    def of_season(self, method: str, start: float) -> np.ndarray:
        """The skill in the season of each valid day, where that had enough events."""
        rows, study = self.results.tables["skill"], self.study
        rows = rows[has_enough_events(rows) & rows["subset"].str.startswith("season=")]
        skills = [
            self._arranged(rows[rows["subset"] == f"season={name}"], method, "brier_skill")
            for name in SEASONS
        ]
        skill = np.choose(season_of(study.layout.calendar, start + np.nan_to_num(study.leads)), skills)
        return np.where(study.in_months(np.array([start]), study.leads), skill, np.nan)

    def of_sites(self, method: str) -> np.ndarray:
        """The skill (quantiles, leads, sites) of each site, where that had enough events."""
        unknown = np.full((*self.study.shape[::-1], self.study.layout.sites), np.nan, np.float32)
        return self._sites.get(method, unknown)

    def warn_at(self, method: str, cost_loss: float) -> np.ndarray:
        """The probability from which to warn, as validation chose it for this ratio of cost to loss."""
        rows = self.results.tables["value_by_method"]
        return self._arranged(
            rows[np.isclose(rows["cost_loss"], cost_loss, rtol=1e-9, atol=0)], method, "warn_at"
        )

    @cached_property
    def _sites(self) -> dict[str, np.ndarray]:
        return self.read_sites()

    def _arranged(self, rows: pd.DataFrame, method: str, column: str) -> np.ndarray:
        values, events = np.full(self.study.shape[::-1], np.nan), list(self.study.event_keys)
        rows = rows[rows["method"] == method]
        for event, lead, value in zip(rows["event"], rows["lead"], rows[column], strict=True):
            values[
                events.index(event), np.isclose(self.study.leads, lead, rtol=0, atol=1e-5, equal_nan=True)
            ] = value
        return values
