"""The episodes of the test period beside those that the calibrated members forecast.

A forecast signals an episode where each of some days in a row lies in one with at least a certain chance.
The signal is right if an observed episode has any of those days.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from math import ceil

import numpy as np
import pandas as pd

from distheat.cases.batch import Layout
from distheat.cases.weather import minute_of_day, minutes
from distheat.core.storage import Arrays
from distheat.events.condition import Wave
from distheat.events.episodes import MemberWaves, Runs, WaveDays
from distheat.events.named import NamedEvent
from distheat.postprocess.follower import Followed
from distheat.postprocess.joint import JointCases
from distheat.postprocess.study import Study

SIGNAL = 0.5  # the chance, unless evaluate.cost_loss gives another
_AROUND = 60  # days on each side of a stretch, into which an observed episode is followed at first
_LONGEST = 1000  # days; none is followed further
_DAYS_AT_ONCE, _FEWEST_DAYS = 1 << 20, 366  # in a stretch: of all sites together, and of each
_SIGNAL_COLUMNS = ("start", "site", "first", "last", "chance", "onset", "length", "peak")
_ERRORS = ["onset_error", "length_error", "peak_error"]


class Signals:
    """One shard's forecast episodes, for each of the `events` that has any."""

    def __init__(self, events: Sequence[NamedEvent], level: float) -> None:
        self._sought = [(event.wave, event.leads[0]) for event in events if event.wave]
        self._rows: dict[tuple[Wave, float], list[np.ndarray]] = {own: [] for own in self._sought}
        self._level = level
        self._reach: list[np.ndarray] = []
        self._starts: list[np.ndarray] = []
        self._judged: list[np.ndarray] = []

    def add(self, followed: Followed) -> None:
        """Adds a batch's signals, and notes how many days each of its starts and sites forecasts."""
        target = followed.joint.target
        self._starts.append(target.starts)
        self._judged.append((target.starts[:, None] + np.nan_to_num(target.leads))[target.inside[..., 0]])
        reach = np.zeros((len(target.starts), len(self._sought), target.truth.shape[-1]), np.uint16)
        for starts, sites, weather in followed.drawn() if self._sought else ():
            for (wave, first), found in self._rows.items():  # events that differ in their window share one
                waves = MemberWaves.of(wave, weather, first, self._level)
                rows = waves.signals(first, self._level)
                start, site = np.divmod(rows["case"], waves.shape[1])
                rows = rows.assign(start=weather.starts[start], site=site + sites.start)
                found.append(rows[list(_SIGNAL_COLUMNS)].to_numpy(float))
                places = [own == (wave, first) for own in self._sought]
                reach[starts, places, sites] = waves.reach.reshape(len(weather.starts), 1, -1)
        self._reach.append(reach)

    def arrays(self) -> Arrays:
        """The finished shard."""
        return {
            "starts": np.concatenate(self._starts),
            "judged": np.unique(np.concatenate(self._judged)),
            "reach": np.concatenate(self._reach),
            **{f"signals{place}": np.concatenate(self._rows[own]) for place, own in enumerate(self._sought)},
        }


def episode_tables(
    cases: JointCases, study: Study, shards: Callable[[], Iterable[Arrays]]
) -> dict[str, pd.DataFrame]:
    """The tables `episodes` and `episode_skill`, from the shards of `Signals`, if any event has episodes."""
    listed, by_lead = [], []
    for place, event in enumerate(event for event in cases.events if event.wave):
        observed, tried, false = map(
            pd.concat, zip(*_compared(cases, event, study, shards, place), strict=True)
        )
        listed.append(_listed(event, study.layout, observed, false))
        by_lead.append(_by_lead(event, tried, false))
    tables = {"episodes": listed, "episode_skill": by_lead}
    return {name: pd.concat(parts, ignore_index=True) for name, parts in tables.items() if parts}


def _compared(
    cases: JointCases, event: NamedEvent, study: Study, shards: Callable[[], Iterable[Arrays]], place: int
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]]:
    """For each stretch of the test: its observed episodes, their sums by lead, and its false signals."""
    each = [(own["starts"], own["reach"][:, place].any(axis=1), own["judged"]) for own in shards()]
    starts, is_forecast, judged = map(np.concatenate, zip(*each, strict=True))
    clocks = minute_of_day(starts)  # with several, the commonest time of day is taken
    clock = np.bincount(clocks, is_forecast + 1e-9).argmax()
    starts, ahead = starts[clocks == clock], study.layout.leads[-1]
    edges = np.arange(starts[0], starts[-1] + 1, max(_DAYS_AT_ONCE // study.layout.sites, _FEWEST_DAYS))
    edges = np.append(edges + event.leads[0], starts[-1] + ahead + 1)
    for first, end in pairwise(edges):
        parts = []
        for shard in shards():
            near = (minute_of_day(shard["starts"]) == clock) & (shard["starts"] < end)
            some = shard["starts"][near := near & (shard["starts"] > first - ahead - 1)]
            rows = shard[f"signals{place}"]
            parts.append(
                (some, shard["reach"][near, place], rows[np.isin(minutes(rows[:, 0]), minutes(some))])
            )
        some, reach, rows = map(np.concatenate, zip(*parts, strict=True))
        signals = pd.DataFrame(rows, columns=_SIGNAL_COLUMNS).astype({"site": int})
        stretch = _Stretch(cases, event, study, (first, end), first == edges[0], judged)
        tries = stretch.tries(signals, some, reach)
        errors = tries.assign(**tries[_ERRORS].abs(), episodes=1, signalled=tries["chance"].notna())
        sums = errors.groupby(minutes(errors["lead"].to_numpy()))[["episodes", "signalled", *_ERRORS]].sum()
        yield stretch.outcomes(tries), sums, stretch.false_alarms(signals)


class _Stretch:
    """One event's observed episodes that begin on some days, on an axis of days that begins at `origin`.

    Args:
        span: The first of those days, and the day after the last.
        is_first: Whether episodes that began before them are its own too.
        judged: The valid times of the test period.
    """

    def __init__(
        self,
        cases: JointCases,
        event: NamedEvent,
        study: Study,
        span: tuple[float, float],
        is_first: bool,
        judged: np.ndarray,
    ) -> None:
        assert event.wave
        self.event, self.wave, around = event, event.wave, _AROUND + ceil(study.layout.leads[-1])
        while True:
            self.origin, self.own = span[0] - around, (around, around + round(span[1] - span[0]))
            days = self.origin + np.arange(self.own[1] + around)
            pieces = [WaveDays.of(self.wave, *piece) for piece in cases.record(self.wave.day, days)]
            self.days = WaveDays(
                *(np.concatenate(own, axis=-1)[0, :, 0] for own in zip(*pieces, strict=True))
            )
            ends = self.days.is_met[:, : around + 1], self.days.is_met[:, -around - 1 :]
            if around > _LONGEST or not any(end.all(axis=1).any() for end in ends):
                break
            around *= 2
        self.is_judged = np.isin(minutes(days), minutes(judged)) & study.in_months(days, (0,))[:, 0]
        runs, peaks = self.days.episodes(self.wave)
        self.every = pd.DataFrame(
            {"site": runs.row, "begins": runs.first, "days": runs.length, "peak": peaks}
        )
        is_own = ((runs.first >= self.own[0]) | is_first) & (runs.first < self.own[1])
        is_judged = runs.reduce(np.logical_or, np.broadcast_to(self.is_judged, self.days.is_met.shape))
        self.observed = self.every[is_own & is_judged]

    def tries(self, signals: pd.DataFrame, starts: np.ndarray, reach: np.ndarray) -> pd.DataFrame:
        """A row for each observed episode and each forecast that could have shown it, with any signal of it.

        `reach` (starts, sites) counts the days of each forecast. Length and peak are compared with what was
        observed that far.
        """
        ahead = pd.DataFrame({"ahead": np.arange(reach.max(initial=0), dtype=int)})
        tries = self.observed.drop(columns="peak").reset_index(names="episode").merge(ahead, how="cross")
        tries["lead"] = self.event.leads[0] + tries["ahead"]
        tries["key"] = minutes((self.origin + tries["begins"] - tries["lead"]).to_numpy())
        start = pd.Index(minutes(starts)).get_indexer(tries["key"])
        tries = tries[start >= 0]
        tries = tries.assign(left=reach[start[start >= 0], tries["site"]] - tries["ahead"])
        tries = tries[tries["left"] >= self.wave.length]
        pairs = tries.merge(signals.assign(key=minutes(signals["start"].to_numpy())), on=["key", "site"])
        pairs = pairs[
            (pairs["first"] < pairs["lead"] + pairs["days"] - 0.5) & (pairs["last"] > pairs["lead"] - 0.5)
        ]
        pairs = pairs.drop_duplicates(["episode", "lead"])
        reached = np.minimum(pairs["days"], pairs["left"]).to_numpy(int)
        peaks = self.days.peaks(
            self.wave, Runs(pairs["site"].to_numpy(), pairs["begins"].to_numpy(), reached)
        )
        errors = pairs[["episode", "lead", "chance"]].assign(
            onset_error=pairs["onset"] - pairs["lead"],
            length_error=pairs["length"] - reached,
            peak_error=pairs["peak"] - peaks,
        )
        return tries[["episode", "lead"]].merge(errors, how="left", on=["episode", "lead"])

    def false_alarms(self, signals: pd.DataFrame) -> pd.DataFrame:
        """The signals whose days all were observed, some in the test, and none in an episode."""
        days = {
            name: np.rint(signals["start"] + signals[end] - self.origin).astype(int)
            for name, end in (("begins", "first"), ("ends", "last"))
        }
        signals = signals.assign(**days)[days["begins"].between(*self.own, inclusive="left")]
        site, begins, ends = (signals[name].to_numpy() for name in ("site", "begins", "ends"))
        steps = np.zeros((len(self.days.is_met), len(self.is_judged) + 1), np.int8)
        steps[self.every["site"], self.every["begins"]] = 1
        steps[self.every["site"], self.every["begins"] + self.every["days"]] = -1
        excused = steps.cumsum(axis=1, dtype=np.int8)[:, :-1].view(bool) | np.isnan(self.days.values)
        runs = Runs(site, begins, ends - begins + 1)
        is_judged = runs.reduce(np.logical_or, np.broadcast_to(self.is_judged, excused.shape))
        dated = signals.assign(begins=self.origin + begins, ends=self.origin + ends)
        return dated[is_judged & ~runs.reduce(np.logical_or, excused)]

    def outcomes(self, tries: pd.DataFrame) -> pd.DataFrame:
        """The observed episodes, each with its signals and the errors of the latest."""
        signalled = tries.dropna(subset="chance").sort_values("lead").groupby("episode")
        rows = self.observed.assign(begins=self.origin + self.observed["begins"])
        counts = {"forecasts": tries.groupby("episode").size(), "signals": signalled.size()}
        rows = rows.assign(**{name: own.reindex(rows.index, fill_value=0) for name, own in counts.items()})
        rows = rows.join(signalled.agg(first_signal=("lead", "max"), chance=("chance", "max")))
        outcome = np.select(
            [rows["signals"] > 0, rows["forecasts"] > 0], ["signalled", "missed"], "not forecast"
        )
        return rows.join(signalled[_ERRORS].first()).assign(outcome=outcome)


def _listed(event: NamedEvent, layout: Layout, observed: pd.DataFrame, false: pd.DataFrame) -> pd.DataFrame:
    """An event's rows of `episodes.csv`. False signals that share a day are one false alarm."""
    assert event.wave
    false = false.sort_values(["site", "begins"], ignore_index=True)
    lasted = false.groupby("site")["ends"].cummax().groupby(false["site"]).shift()
    alarms = false.groupby((~(false["begins"] < lasted + 0.5)).cumsum()).agg(
        site=("site", "first"), begins=("begins", "min"), ends=("ends", "max"), peak=("peak", "median"),
        signals=("start", "nunique"), first_signal=("first", "max"), chance=("chance", "max"),
    )  # fmt: skip
    alarms = alarms.assign(days=np.rint(alarms["ends"] - alarms["begins"]) + 1, outcome="false alarm")
    rows = pd.concat([observed, alarms]).sort_values(["site", "begins"], ignore_index=True)
    first = rows["begins"].to_numpy(float)
    columns = {
        "event": event.name,
        **dict(_site_columns(layout, rows["site"].to_numpy(int))),
        "outcome": rows["outcome"],
        "first_day": _dates(layout, first),
        "last_day": _dates(layout, first + rows["days"].to_numpy(float) - 1),
        "length": rows["days"].astype(int),
        "peak": rows["peak"].astype(float).round(3),
        "units": event.wave.day.variables[0].units,
        **{name: rows[name].astype("Int64") for name in ("forecasts", "signals")},
        **{name: rows[name].astype(float) for name in ("first_signal", "chance", *_ERRORS)},
    }
    return pd.DataFrame(columns)


def _by_lead(event: NamedEvent, tried: pd.DataFrame, false: pd.DataFrame) -> pd.DataFrame:
    """An event's rows of `episode_skill.csv`, by the lead of the first day."""
    alarms = false.groupby(minutes(false["first"].to_numpy())).size()
    leads = np.unique([*minutes(event.leads), *tried.index, *alarms.index])
    sums = tried.groupby(level=0).sum().reindex(leads, fill_value=0).astype(float)
    columns = {"event": event.name, "lead": leads / 1440, **sums[["episodes", "signalled"]].astype(int)}
    columns["false_alarms"] = alarms.reindex(leads, fill_value=0)
    errors = {name.replace("error", "mae"): sums[name] / sums["signalled"] for name in _ERRORS}
    return pd.DataFrame(columns | errors).reset_index(drop=True)


def _site_columns(layout: Layout, sites: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    if layout.names is not None:
        yield "station", np.array(layout.names, object)[sites]
    if layout.latitude is not None and layout.longitude is not None:
        yield from (("latitude", layout.latitude[sites]), ("longitude", layout.longitude[sites]))
    elif layout.names is None:
        yield "site", sites


def _dates(layout: Layout, days: np.ndarray) -> np.ndarray:
    distinct, back = np.unique(days - layout.late, return_inverse=True)
    return np.array([layout.calendar.iso(day + 1e-6) for day in distinct], object)[back]
