"""The source of members for a folder of `run`: its network, started from four days of weather."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distheat.cases.batch import Batch, Layout, LocalClimate, Past
from distheat.cases.network import RunCases, local_climate, network_batch, persistence_baselines, run_variable
from distheat.cases.weather import Variable
from distheat.commands.forecast_source import Ensemble, Needs
from distheat.core.calendars import describe_days
from distheat.core.errors import UserError
from distheat.core.plugins.trusted import recall
from distheat.core.plugins.user_code import UserCode
from distheat.core.storage import Folder
from distheat.data.ensemble import EnsembleStore
from distheat.data.ensemble_files.new_start import LATEST, parse_start
from distheat.data.ensemble_files.scored import ANY_TIME
from distheat.data.linear import linear_folder, stored_linear
from distheat.grids.region import Region
from distheat.grids.regrid import to_latlon
from distheat.model.predictor import Predictor
from distheat.postprocess.postprocessor import Postprocessor
from distheat.readers.archive.archive import Archive, Piece, open_archive
from distheat.readers.archive.problems import review
from distheat.report.forecast.product import Places, Subject
from distheat.runs.migrations.readings import lacks_lead_in
from distheat.runs.outputs import FinishedRun, open_finished
from distheat.runs.record import RunRecord
from distheat.settings.data import PLANETS
from distheat.settings.loading import load_settings
from distheat.settings.model import HISTORY, NETWORKS
from distheat.settings.samples import INPUT_OFFSETS, TARGET_OFFSETS

# The RMS difference in standard deviations that two devices may give for one network, by their rounding.
_ROUNDING = 0.01
# Of the target, in standard deviations. Over half the domain this far from normal is no weather.
_LARGEST_MEDIAN_ANOMALY = 8.0
_LONGEST_SEARCH = 400  # days before the end of a source, in which its latest usable days are sought


class NetworkSource:
    """A run's network and the weather to start it from. Without `sources`, the run's own.

    Attributes:
        post: The study's postprocessor.
        inputs: The files that are read now, and those that the run read, each with what it is in words.
    """

    def __init__(
        self, folder: Folder, post: Postprocessor, sources: Sequence[str], network: str | None
    ) -> None:
        self.post, self.run, self.sources = post, with_network(open_finished(folder), network), tuple(sources)
        self.inputs = {path: "the --source" for path in sources if path not in PLANETS}
        self.inputs |= self.run.settings.archive_inputs() | self.run.settings.reference_inputs()

    @property
    def variable(self) -> Variable:
        """The target."""
        return run_variable(self.run.settings, self.run.prepared.cube.target, self.post.study.layout.bounds)

    def new_start(self, date: str, needs: Needs) -> tuple[Ensemble, float]:
        """The network's forecasts from one day and those before it, and that day. None later is used."""
        predictor, data = self.run.predictor, self.run.settings.data
        archive = open_archive(
            data.model_copy(update={"source": self.sources or data.source}), predictor.domain
        )
        _check_fit(archive, predictor)
        piece, warnings = _latest_inputs(archive) if date == LATEST else _inputs(archive, _day(archive, date))
        start, climatology = int(piece.days[-1]), predictor.climatology
        _check_climate(predictor, piece.days, piece.target)
        warnings += [*_holes(predictor, start, piece.target), *_other_grid(archive, predictor)]
        reach, layout = int(np.ceil(needs.history_days)), self.post.study.layout
        earlier = (
            _usable_days(archive, start, max(reach, needs.observed_days))
            if reach or needs.observed_days
            else None
        )
        days, inputs, target = earlier or (piece.days, piece.inputs, piece.target)
        cases = _RecentDays(layout, predictor, days, inputs, target, self._baselines(piece, needs.baselines))
        count = np.count_nonzero(cases.starts(ANY_TIME) >= start - reach) - 1
        if count < reach / 2:
            warnings.append(
                f"The method {needs.method} learns from the errors of the last {reach} days, and the source "
                f"gives {count} earlier forecasts, so it may have less skill than in the test period. Give "
                "a --source with more days before --date."
            )
        event_days = start + np.array(self.post.leads, int)[:, None] + np.arange(self.post.study.event.days)
        subject = self._subject(
            **_output_grid(self.run, archive),
            simulated=self.run.simulated or archive.simulated,
            source=", ".join(archive.data.source),
            format="forecast",
            in_season=np.all(climatology.covers(event_days), axis=1),
            warnings=(*_cautions(self.run, start, event_days), *warnings),
        )
        return Ensemble(subject, {self.variable.name: cases}), start

    def test_period(self, needs: Needs) -> Ensemble:
        """The cases that the study judged, on the network's own cells."""
        run = self.run
        if self.sources:
            raise UserError(f"{run.out} is a folder of `run`, which holds its own data. Remove --source.")
        linear_url = self._linear_url(needs.baselines)
        held = tuple(name for name in run.study.layout.baselines if linear_url or name != "linear")
        layout = replace(run.study.layout, references=(), baselines=held)
        weights = run.out / "train" / run.addresses["train"]
        cases = RunCases(run.settings, run.prepared, layout, weights.url, linear_url=linear_url)
        points = np.column_stack(
            [np.ravel(axis) for axis in (layout.latitude, layout.longitude) if axis is not None]
        )
        places = Places(layout.sites, None, points, layout.weights, isinstance(run.predictor.domain, Region))
        warnings = lacks_lead_in(run.out, run.addresses["prepare"], run.prepared, run.settings.splits)
        about = {
            "source": ", ".join(run.settings.data.source),
            "warnings": tuple(warnings if needs.history_days else ()),
        }
        return Ensemble(
            self._subject(places=places, simulated=run.simulated, **about), {self.variable.name: cases}
        )

    def _baselines(self, piece: Piece, needed: Sequence[str]) -> dict[str, np.ndarray]:
        """The baselines' forecasts from the network's own input days, for a method that blends them."""
        climate = self.run.predictor.climate
        target = climate.climatology.anomalies(piece.target, piece.days)
        baselines = persistence_baselines(climate, target[-1:])
        if url := self._linear_url(needed):
            inputs = climate.input_anomalies(piece.days[-1:], piece.inputs[-1:])
            baselines["linear"] = stored_linear(url).from_anomalies(target[None], inputs)
        return baselines

    def _linear_url(self, needed: Sequence[str]) -> str | None:
        """The address of the linear baseline, if it is among the `needed` ones."""
        if "linear" not in needed:
            return None
        if not (folder := linear_folder(self.run.out, self.run.prepared)).names():
            raise UserError(f"{folder} has been deleted. Run `distheat run` again to restore it.")
        return folder.url

    def _subject(self, **facts: Any) -> Subject:
        predictor = self.run.predictor
        return Subject(
            calendar=predictor.calendar,
            leads=np.array(self.post.leads, float),
            target=self.variable.words,
            units=predictor.target[2],
            members=self.run.settings.infer.members,
            **facts,
        )


def _day(archive: Archive, text: str) -> int:
    date, second = parse_start(text)
    if second:
        raise UserError(
            f"A run's network starts from whole days, and {text!r} has an hour. Give only the date."
        )
    return archive.calendar.day(date)


def _inputs(archive: Archive, start: int) -> tuple[Piece, list[str]]:
    """The four days up to `start`, and the warnings about them."""
    days, calendar = start + INPUT_OFFSETS, archive.calendar
    needs = f"A forecast from {calendar.iso(start)} needs the {HISTORY} days {describe_days(days, calendar)}"
    if len(missing := np.setdiff1d(days, archive.days)):
        raise UserError(
            f"{needs}, but the source has no complete data for {', '.join(map(calendar.iso, missing))}. "
            f"It holds {describe_days(archive.days, calendar)}. Choose another --date, or give a --source."
        )
    piece = archive.read(days)
    reviewed = review(archive, days, piece.facts)
    if len(faulty := days[~np.asarray(reviewed.usable)]):
        raise UserError(
            f"{needs}, but the source's fields are unusable on {', '.join(map(calendar.iso, faulty))}. "
            f"{' '.join(reviewed.warnings)} Choose another --date, or give a --source."
        )
    return piece, reviewed.warnings


def _latest_inputs(archive: Archive) -> tuple[Piece, list[str]]:
    """The last four usable days in a row. An archive that is still being filled may end in empty ones."""
    last, calendar, refusals = int(archive.days[-1]), archive.calendar, []
    for start in archive.days[archive.days > last - _LONGEST_SEARCH][::-1].tolist():
        try:
            piece, warnings = _inputs(archive, start)
        except UserError as error:
            refusals.append(error)
            continue
        if refusals:
            warnings.append(
                f"The source runs to {calendar.iso(last)}, but its last {HISTORY} usable days in a row end "
                f"on {calendar.iso(start)}, so the forecast starts there."
            )
        return piece, warnings
    raise refusals[0]


def _usable_days(archive: Archive, start: int, reach: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The days that forecasts from `start` and the `reach` days before it can use, with inputs and target."""
    days = archive.days[(archive.days <= start) & (archive.days > start - reach - HISTORY)]
    pieces = [archive.read(some) for some in archive.pieces(days)]
    facts = {key: np.concatenate([piece.facts[key] for piece in pieces]) for key in pieces[0].facts}
    usable = np.asarray(review(archive, days, facts).usable) | (days > start - HISTORY)  # those were checked
    inputs, target = (
        np.concatenate([getattr(piece, name) for piece in pieces])[usable] for name in ("inputs", "target")
    )
    return days[usable], inputs, target


@dataclass(frozen=True, eq=False)
class _RecentDays:
    """The network's forecasts from some days of an archive, as `Cases`. `baselines` are the last day's."""

    layout: Layout
    predictor: Predictor
    days: np.ndarray
    inputs: np.ndarray
    target: np.ndarray
    baselines: dict[str, np.ndarray]

    def starts(self, split: str, leads: tuple[float, ...] | None = None) -> np.ndarray:
        return self.days[np.isin(self.days[:, None] + INPUT_OFFSETS, self.days).all(axis=1)]

    def batches(
        self, split: str, starts: np.ndarray, leads: tuple[float, ...] | None = None
    ) -> Iterator[Batch]:
        for start in starts.astype(int).tolist():
            window = np.searchsorted(self.days, start + INPUT_OFFSETS)
            truth, climate = self.observed(start + TARGET_OFFSETS)
            members = self.predictor.members(start, self.inputs[window], self.target[window])
            # The network also gives values where the target has none, such as soil water at sea.
            members = np.where(np.isfinite(climate.mean)[:, None], members, np.nan)
            batch = network_batch(self.predictor.climatology, np.array([start]), members[None], truth[None])
            yield replace(batch, deterministic=self.baselines if start == self.days[-1] else {})

    def past(self) -> Past:
        return Past(self.days, np.zeros(len(self.days), bool))

    def observed(self, days: np.ndarray) -> tuple[np.ndarray, LocalClimate]:
        days, climatology = np.rint(days).astype(np.int64), self.predictor.climatology
        values = self.target[np.searchsorted(self.days, days).clip(max=len(self.days) - 1)]
        values = np.where(np.isin(days, self.days)[..., None], values, np.nan)
        return climatology.anomalies(values, days), local_climate(climatology, days)


def _output_grid(run: FinishedRun, archive: Archive) -> dict[str, Any]:
    """The fields of a `Subject` that place a forecast: on a region's own grid, or else on the source's."""
    domain, regrid = run.predictor.domain, None
    if isinstance(domain, Region):
        axes = np.array(domain.rows), np.array(domain.columns)
    else:
        axes = np.asarray(archive.latitude, np.float64), np.asarray(archive.longitude, np.float64)
        regrid = replace(to_latlon(domain, *axes), target_shape=(axes[0].size * axes[1].size,))
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    is_invented = any(source in PLANETS for source in (*run.settings.data.source, *archive.data.source))
    land = archive.land_mask() if is_invented else None
    land = regrid(land) if regrid and land is not None else land
    return {
        "places": Places(len(points), points=points, on_axes=True),
        "regrid": regrid,
        "invented_land": land,
    }


def _cautions(run: FinishedRun, start: int, event_days: np.ndarray) -> Iterator[str]:
    calendar, climatology = run.predictor.calendar, run.predictor.climatology
    days = np.arange(start - HISTORY + 1, event_days.max() + 1)
    if len(outside := days[~climatology.covers(days)]):
        yield (
            f"Training did not cover the time of year of {describe_days(outside, calendar)}. The climatology "
            "there is a straight line between the ends of the covered season, so thresholds and "
            "probabilities are unreliable. To forecast this season, train on data that cover it."
        )
    for split, use in (("train", "trained"), ("validation", "tuned and calibrated")):
        period = getattr(run.settings.splits, split)
        if calendar.within(event_days, period).any():
            yield (
                f"The run was {use} on {period}, which holds days of this forecast. "
                "It may look better than a forecast of unseen days."
            )


def _channel_name(channel: tuple) -> str:
    name, level, _ = channel
    return name if level is None else f"{name} at {level:g} hPa"


def _check_fit(archive: Archive, predictor: Predictor) -> None:
    """Refuse a source that the network would misread."""
    if archive.calendar != predictor.calendar:
        raise UserError(
            f"The source has the {archive.calendar.name} calendar, and the run was trained on the "
            f"{predictor.calendar.name} one. Give a --source with the run's calendar."
        )
    given = [tuple(channel) for channel in (*archive.channels, archive.target)]
    wanted = [tuple(channel) for channel in (*predictor.channels, predictor.target)]
    if given != wanted:
        has, needs = (
            ", ".join(dict.fromkeys(f"{_channel_name(c)} in {c[2] or 'no units'}" for c in listed))
            for listed in (
                [channel for channel in given if channel not in wanted] or given,
                [channel for channel in wanted if channel not in given] or wanted,
            )
        )
        raise UserError(
            f"The source has {has}, where the run was trained on {needs}. Give a --source that matches."
        )


def _check_climate(predictor: Predictor, days: np.ndarray, target: np.ndarray) -> None:
    anomalies = np.abs(predictor.climatology.anomalies(target, days))
    defined = anomalies[np.isfinite(anomalies)]
    typical = np.median(defined) if defined.size else np.inf
    if typical > _LARGEST_MEDIAN_ANOMALY:
        raise UserError(
            f"The source's {_channel_name(predictor.target)} is typically {typical:.0f} standard deviations "
            "from the run's climatology, which no weather is. Check its units and that it is the same "
            "quantity; the run's data.units and data.names apply to it too."
        )


def _holes(predictor: Predictor, start: int, target: np.ndarray) -> list[str]:
    expected = np.isfinite(predictor.climatology.mean(start))
    if not (count := np.isnan(target[:, expected]).any(axis=0).sum()):
        return []
    return [
        f"{_channel_name(predictor.target)} is missing in {count:,} of the run's {expected.sum():,} cells on "
        "an input day. Average values stand in for it, so the forecast near them is unreliable."
    ]


def _other_grid(archive: Archive, predictor: Predictor) -> list[str]:
    given = (len(archive.longitude), len(archive.latitude))
    trained = (len(predictor.source_longitude), len(predictor.source_latitude))
    if given == trained:
        return []
    return [
        "The source's grid is {} × {}, and the run was trained on {} × {}. ".format(*given, *trained)
        + "Differences between the two data sets will be read as anomalies."
    ]


def with_network(run: FinishedRun, named: str | None) -> FinishedRun:
    """The run with its network's code: that which the user `named`, or else the copy from their training."""
    reference = run.settings.model.network
    if reference in NETWORKS:
        if named not in (None, reference):
            raise UserError(
                f"{run.out} was trained with the built-in network {reference!r}. Leave out --network."
            )
        return run
    trained = str((RunRecord.existing(run.out).finished or {}).get("network"))
    code = load_settings(None, values={"model.network": named}).network_code if named else recall(trained)
    if code is None:
        raise UserError(
            f"{run.out} was trained with the network {reference!r}, and code that a run folder names is "
            "never run unasked. If you have that code and trust it, name it with --network FILE.py:Class."
        )
    run = replace(run, settings=run.settings.with_code({reference: code}))
    if code.digest != trained:
        _require_same_members(run, code)
    return run


def _require_same_members(run: FinishedRun, code: UserCode) -> None:
    """Other text may still be the same network, as after a new comment. It must repeat a stored forecast."""
    folder, cube = run.out / "infer" / run.addresses["infer"] / "validation.zarr", run.prepared.cube
    if folder.exists("zarr.json"):
        store, starts = EnsembleStore.open(folder), run.prepared.starts["validation"][:1]
        days = starts[0] + INPUT_OFFSETS
        members = run.predictor.members(starts[0], cube.inputs(days), cube.targets(days))
        difference = members[np.array(store.leads) - 1] - store.members(starts, store.leads)[0]
        if np.sqrt(np.mean(difference**2)) < _ROUNDING:
            return
    raise code.error(
        "The network",
        f"is not the one that {run.out} was trained with: its code differs, and it does not repeat the run's "
        "stored members. Name the file as it was, or train again with `distheat run`.",
    )
