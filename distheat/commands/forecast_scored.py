"""The source of members for a folder of `score`: new files of the ensemble, read as the scored ones were."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from distheat.cases.batch import Batch, Cases
from distheat.cases.files import FileCases
from distheat.core.errors import UserError
from distheat.core.redaction import redact
from distheat.core.storage import Folder, is_local
from distheat.data.ensemble_files.new_start import check_observations, compare_start, find_start
from distheat.data.ensemble_files.scored import ANY_TIME, Scored
from distheat.postprocess.postprocessor import Postprocessor
from distheat.readers.conventions.dates import DAY
from distheat.readers.conventions.names import with_role
from distheat.readers.conventions.units import conversion
from distheat.readers.files.identity import sources_identity
from distheat.readers.files.locations import find_locations
from distheat.readers.forecasts.conversion import WORDS
from distheat.readers.forecasts.description import describe_series
from distheat.readers.forecasts.matching import Matched
from distheat.readers.forecasts.reading import Reading
from distheat.readers.forecasts.rereading import read_again
from distheat.readers.forecasts.stencil import has_axes
from distheat.report.forecast.product import Places, Subject
from distheat.runs.migrations.readings import stamped_identity
from distheat.runs.record import RunRecord
from distheat.runs.scored import open_scored
from distheat.settings.data import ReadingSettings
from distheat.settings.loading import load_settings
from distheat.settings.schema import Settings

_TEMPERATURES = ("K", "degC", "degF")


class ScoredSource:
    """An ensemble's files and its observations. Without `sources`, those that were scored.

    Attributes:
        post: The study's postprocessor. Once files are read, it waits for observations as long as they ask.
        inputs: The files that are read now, and those that were scored, each with what it is in words.
    """

    def __init__(
        self,
        folder: Folder,
        post: Postprocessor,
        sources: Sequence[str],
        obs: Sequence[str],
        overrides: Sequence[str],
    ) -> None:
        self.post, self.scored, self.overrides = post, open_scored(folder), overrides
        self.data, origin = _data_settings(self.scored, overrides), self.scored.origin
        own = [_located(path, folder) for path in (origin.forecast, origin.obs) if path]
        self.sources, self.obs = (sources, obs) if sources else (own[:1], obs or own[1:])
        self.inputs = dict.fromkeys([*self.sources, *self.obs, *own], "the ensemble's files")
        if finished := RunRecord.existing(folder).finished:
            self.inputs |= Settings.model_validate(finished["settings"]).reference_inputs()
        try:
            find_locations(self.sources, self.data.anonymous)
        except UserError as error:
            if sources:
                raise
            raise UserError(
                f"{error} It is the ensemble that was scored: give its files with --source."
            ) from None

    def new_start(self, date: str, method: str) -> tuple[Subject, Batch, Iterable[Batch]]:
        """The members of one start, and the earlier forecasts whose errors the method may use."""
        with_obs = bool(self.post.history_days(method) or self.post.baselines(method))
        scored, files = self.scored, self._read(with_obs)
        start, reach = find_start(scored, files.forecast, date), self.post.history_days(method)
        files = replace(files, obs=files.obs.before(start))
        layout = self.post.study.layout
        if layout.mirrored and files.forecast.members % 2:
            raise UserError(
                "The scored members came in pairs (infer.mirrored), but the forecast has "
                f"{files.forecast.members}. Leave out any control run with data.exclude.members."
            )
        cases = self._cases(files)
        batch = next(cases.batches(ANY_TIME, np.array([start / DAY]), layout.leads))
        warnings = compare_start(scored, files.forecast, start, batch.members[0])
        earlier = np.unique(files.forecast.records[0])
        earlier = earlier[(earlier < start) & (earlier >= start - reach * DAY)]
        if with_obs:
            warnings += check_observations(scored, files.obs, start)
        if reach:
            warnings += _lack_of_history(method, reach, bool(files.obs.files), len(earlier))
        warnings += _seen_periods(scored, files, start)
        own = scored.reading.leads_from(start)
        leads = [lead for lead in self.post.leads if round(np.nan_to_num(lead) * DAY) in own]
        subject = self._subject(files, leads, int(np.isfinite(batch.members).sum(axis=2).max()), warnings)
        return subject, batch, cases.batches(ANY_TIME, earlier / DAY, layout.leads) if files.obs.files else ()

    def test_period(self, methods: Sequence[str]) -> tuple[Subject, Cases]:
        """The cases that the study judged, as far as the files still hold them."""
        files, warnings = self._read(with_obs=True), []
        if not files.obs.files:
            raise UserError("The test period's cases need their observations. Give them with --obs.")
        given = [*self.sources, *self.obs]
        identities = (
            identify(given, self.data.anonymous) for identify in (sources_identity, stamped_identity)
        )
        if self.overrides or self.scored.origin.fingerprint not in identities:
            warnings.append(
                "These are not the very files that were scored, or they are read with other settings. If "
                "their values differ, so do these cases from the tables."
            )
        return self._subject(files, self.post.leads, files.forecast.members, warnings), self._cases(files)

    def _read(self, with_obs: bool) -> Matched:
        reading = self.scored.reading
        files = read_again(reading, self.sources, self.obs, reading.options(self.data), with_obs)
        if files.obs.files:
            self.post = self.post.waiting(self._cases(files).layout.complete_after)
        return files

    def _cases(self, files: Matched) -> FileCases:
        study = self.post.study
        wait = DAY * (study.layout.complete_after + study.evaluate.observation_delay)
        return FileCases(self.scored.anomalies(files, wait), study.layout.mirrored)

    def _subject(self, files: Matched, leads: Sequence[float], members: int, warnings: list[str]) -> Subject:
        reading = self.scored.reading
        sites, points = reading.sites, reading.sites.points
        if points is not None and reading.west_is_negative:
            north, east = points.T
            points = np.column_stack([north, np.where(east < 180, east, (east - 360).round(10))])
        on_axes = has_axes(sites) and reading.has_site_axis
        clocks = [(second, lead % DAY) for second, lead in reading.schedule if lead in reading.leads]
        return Subject(
            calendar=reading.calendar,
            leads=np.array(leads, float),
            places=Places(sites.count, sites.labels, points, reading.weights, on_axes, reading.has_site_axis),
            target=_target(self.scored),
            units=_units(self.scored),
            members=members,
            simulated=bool(self.scored.origin.data.get("simulated")),
            source=", ".join([*self.sources, *self.obs]),
            period=_period(reading, {sum(pair) % DAY for pair in clocks}),
            has_hours=any(map(any, clocks)),
            late=reading.late,
            notes=(f"The forecast is {describe_series(files.forecast)}.", *files.notes),
            warnings=(*files.warnings, *warnings),
        )


def _period(reading: Reading, valid_clocks: set[int]) -> tuple[int, int]:
    """The seconds from a valid time to the beginning and the end of what its value stands for.

    Where the files do not say, one value a day stands for its date, and more frequent ones for moments.
    """
    length, middle = reading.stamping.length, reading.stamping.offset
    if reading.conversion.daily:
        return 0, DAY
    if length >= 0:
        return middle - length // 2, middle - length // 2 + length
    if len(valid_clocks) > 1:
        return 0, 0
    begin = -(reading.late or min(valid_clocks))
    return begin, begin + DAY


def _lack_of_history(method: str, reach: float, has_obs: bool, earlier: int) -> Iterator[str]:
    needs = {"the observations with --obs": has_obs, "earlier starts in --source": earlier}
    if lacking := [need for need, is_met in needs.items() if not is_met]:
        yield (
            f"The method {method} learns from recent errors and has none, so it may have less skill than in "
            f"the test period. Give {' and '.join(lacking)}, for up to {reach:g} days before the start."
        )


def _seen_periods(scored: Scored, files: Matched, start: int) -> Iterator[str]:
    for name, use in (("climatology", "climatology was fitted"), ("validation", "methods were fitted")):
        period = scored.periods.get(name)
        if period and files.within(start + files.leads, period).any():
            yield (
                f"The {use} on {period}, which holds days of this forecast. It may look better than a "
                "forecast of unseen days."
            )


def _data_settings(scored: Scored, overrides: Sequence[str]) -> ReadingSettings:
    """The settings with which the ensemble was scored, and what the user states about the new files."""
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
    return load_settings({"data": scored.origin.data}, overrides).data


def _located(source: str, folder: Folder) -> str:
    """The path of a scored file. A table that was copied from Python is named by its checksum."""
    if not is_local(source) or os.path.isabs(source):
        return source
    if (copy := re.fullmatch(r"inputs/\w+-([0-9a-f]{16})\.csv", source)) and folder.exists(source):
        folder.read_checked(source, copy[1])
    return (folder / source).url


def _units(scored: Scored) -> str:
    """The units of the observations, in CF's spelling if they are a temperature."""
    units = scored.reading.units if scored.standard else "1"
    return next((name for name in _TEMPERATURES if units and conversion(units, name) == (1, 0)), units)


def _target(scored: Scored) -> str:
    """The quantity in words. Names such as `forecast` and `obs` say nothing of it."""
    reading = scored.reading
    names = [getattr(reading, role).about.name for role in ("forecast", "obs")]
    telling = [name for name in names if not (with_role("forecast", [name]) or with_role("obs", [name]))]
    name = next(iter(telling), "temperature" if _units(scored) in _TEMPERATURES else "the target")
    return f"the daily {WORDS[daily]} of {name}" if (daily := reading.conversion.daily) else name
