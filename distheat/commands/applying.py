"""What `forecast` and `export` share: a scored ensemble opened again, and probabilities in its units."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from distheat.core.errors import UserError
from distheat.core.redaction import redact
from distheat.core.storage import Folder, is_local
from distheat.data.ensemble_files.scored import Scored
from distheat.postprocess.postprocessor import Postprocessor, Probabilities
from distheat.readers.conventions.dates import DAY
from distheat.readers.conventions.names import with_role
from distheat.readers.conventions.units import conversion
from distheat.readers.files.locations import find_locations
from distheat.readers.forecasts.conversion import WORDS
from distheat.readers.forecasts.description import describe_series
from distheat.readers.forecasts.matching import Matched
from distheat.readers.forecasts.rereading import read_again
from distheat.readers.forecasts.stencil import has_axes
from distheat.report.site_forecast.fields import Fields, Places, Product
from distheat.runs.outputs import open_postprocessor
from distheat.runs.results import read_results
from distheat.runs.scored import open_scored
from distheat.settings.data import ReadingSettings
from distheat.settings.loading import load_settings
from distheat.verify.results import Results

Moments = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Inputs:
    """The arguments that say which files to read, and how. Without `sources`, the folder's own are read."""

    sources: Sequence[str] = ()
    obs: str | None = None
    overrides: Sequence[str] = ()
    network: str | None = None

    def __post_init__(self) -> None:
        if "" in (*self.sources, self.obs):
            raise UserError("The name of a file is empty. Check the command, and any shell variable in it.")


@dataclass(frozen=True, eq=False)
class Applied:
    """A folder of `score`, with the method to apply and the files to apply it to."""

    folder: Folder
    scored: Scored
    post: Postprocessor
    method: str
    sources: Sequence[str]
    obs: str | None
    data: ReadingSettings

    @classmethod
    def open(cls, folder: Folder, method: str | None, inputs: Inputs) -> "Applied":
        if inputs.network:
            raise UserError(f"--network is for a folder of `run`, and {folder} is one of `score`. Remove it.")
        post, scored = open_postprocessor(folder), open_scored(folder)
        post.require(method := "best" if method is None else method)
        data, origin = _data_settings(scored, inputs.overrides), scored.origin
        own = [one and _located(one, folder) for one in (origin.forecast, origin.obs)]
        sources, obs = (
            (inputs.sources, inputs.obs) if inputs.sources else ([own[0] or ""], inputs.obs or own[1])
        )
        try:
            find_locations(sources, data.anonymous)
        except UserError as error:
            remedy = " It is the ensemble that was scored: give its files with --source." * (
                not inputs.sources
            )
            raise UserError(f"{error}{remedy}") from None
        return cls(folder, scored, post, method, sources, obs, data)

    @property
    def locations(self) -> list[str]:
        """Of the files that are read now, and of those that were scored."""
        scored = (
            _located(one, self.folder) for one in (self.scored.origin.forecast, self.scored.origin.obs) if one
        )
        return [*self.sources, *filter(None, [self.obs]), *scored]

    def files(self, with_obs: bool) -> Matched:
        options = self.scored.reading.options(self.data)
        return read_again(self.scored.reading, self.sources, self.obs, options, with_obs)

    def product(
        self, files: Matched, members: int, warnings: Sequence[str], leads: Sequence[float] = ()
    ) -> Product:
        """For the given leads, or else for all."""
        reading, study, leads = self.scored.reading, self.post.study, leads or self.post.leads
        sites, points = reading.sites, reading.sites.points
        if points is not None and reading.west_is_negative:
            north, east = points.T
            points = np.column_stack([north, np.where(east < 180, east, (east - 360).round(10))])
        on_axes = has_axes(sites) and reading.has_site_axis
        skill = method_rows(read_results(self.folder), self.method)
        return Product(
            calendar=reading.calendar,
            quantiles=study.quantiles,
            leads=np.array(leads, float),
            places=Places(sites.count, sites.labels, points, reading.weights, on_axes, reading.has_site_axis),
            method=self.method,
            brier_skill=in_test(skill, "brier_skill", study.quantiles, leads),
            event_rate=in_test(skill, "base_rate", study.quantiles, leads),
            target=_target(self.scored),
            units=_units(self.scored),
            event=study.event_settings,
            members=members,
            simulated=bool(self.scored.origin.data.get("simulated")),
            run=str(self.folder),
            source=", ".join(filter(None, [*self.sources, self.obs])),
            has_hours=any(second or lead % DAY for second, lead in reading.schedule if lead in reading.leads),
            late=reading.late,
            notes=(f"The forecast is {describe_series(files.forecast)}.", *files.notes),
            warnings=tuple(dict.fromkeys([*files.warnings, *warnings])),
        )


def method_rows(results: Results, method: str) -> pd.DataFrame:
    """The scores of a method's probabilities in the test period."""
    return results.tables["methods"][results.tables["methods"]["method"] == method]


def in_test(
    rows: pd.DataFrame, column: str, quantiles: Sequence[float], leads: Sequence[float]
) -> np.ndarray:
    """A column of a table of scores, as (quantiles, leads)."""
    found = np.full((len(quantiles), len(leads)), np.nan)
    for quantile, lead, value in rows[["quantile", "lead", column]].to_numpy(float):
        is_lead = np.isclose(leads, lead, rtol=0, atol=1e-5, equal_nan=True)
        found[np.ix_(np.isclose(quantiles, quantile, rtol=1e-9, atol=0), is_lead)] = value
    return found


def in_units(found: Probabilities, product: Product, moments: Moments, with_events: bool) -> Fields:
    """The product's quantiles and leads, with thresholds in physical units. `moments` takes seconds."""
    starts = np.rint(np.asarray(found.starts, float) * DAY).astype(np.int64)
    leads = np.flatnonzero(np.isin(np.nan_to_num(found.leads), np.nan_to_num(product.leads)))
    mean, deviation = moments(product.valid(starts))
    probability, event = found.probability[:, :, leads], None
    if with_events:
        event = np.where(np.isnan(probability), np.nan, found.event[:, :, leads])
        probability = np.where(np.isnan(event), np.nan, probability)
    threshold = mean + deviation * found.threshold[:, :, leads]
    return Fields(starts, probability, found.score[:, :, leads], threshold, found.mean[:, leads], event)


def _data_settings(scored: Scored, overrides: Sequence[str]) -> ReadingSettings:
    """Those with which the ensemble was scored, and what the user states about the new files."""
    for override in overrides:
        key, equals, _ = (part.strip() for part in override.partition("="))
        if os.path.exists(override) or not equals:
            raise UserError(
                f"{redact(override)!r} is no key=value setting. Give the forecast with --source, and several "
                "files as one pattern in quotes, such as 'forecasts/*.nc'."
            )
        if not any(f"{key}.".startswith(f"data.{name}.") for name in ReadingSettings.model_fields):
            raise UserError(
                f"{key} cannot change after scoring. Only settings that say how to read a file can, such as "
                "data.units.forecast. Remove it, or run `distheat score` with it."
            )
    config: dict[str, Any] = {"data": scored.origin.data}
    return load_settings(config, overrides).data


def _located(source: str, folder: Folder) -> str:
    return (folder / source).url if is_local(source) and not os.path.isabs(source) else source


def _units(scored: Scored) -> str:
    """Those of the observations, in CF's spelling if they are a temperature."""
    units = scored.reading.units if scored.standard else "1"
    return next((one for one in ("K", "degC", "degF") if units and conversion(units, one) == (1, 0)), units)


def _target(scored: Scored) -> str:
    """The quantity in words. Names such as `forecast` and `obs` say nothing of it."""
    reading = scored.reading
    names = [getattr(reading, role).about.name for role in ("forecast", "obs")]
    telling = [name for name in names if not (with_role("forecast", [name]) or with_role("obs", [name]))]
    name = next(iter(telling), "temperature" if _units(scored) in ("K", "degC", "degF") else "the target")
    return f"the daily {WORDS[daily]} of {name}" if (daily := reading.conversion.daily) else name
