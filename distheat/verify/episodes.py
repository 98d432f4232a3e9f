"""The episodes of the test period beside those that the calibrated members forecast.

A forecast signals an episode where each of some days in a row lies in one with at least a certain chance.
The signal is right if an observed episode has any of those days.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from distheat.cases.batch import Layout
from distheat.cases.weather import minutes
from distheat.core.storage import Arrays
from distheat.events.episodes import Runs, WaveDays
from distheat.events.named import NamedEvent
from distheat.postprocess.follower import Followed, member_waves
from distheat.postprocess.joint import JointCases
from distheat.postprocess.study import Study

SIGNAL = 0.5  # the chance, unless evaluate.cost_loss gives another
_AROUND = 60  # days on each side of the test, into which an observed episode is followed
_SIGNAL_COLUMNS = ("start", "site", "first", "last", "chance", "onset", "length", "peak")
_ERRORS = ["onset_error", "length_error", "peak_error"]


class Signals:
    """One shard's forecast episodes, for each of the `events` that has any."""

    def __init__(self, events: Sequence[NamedEvent], level: float) -> None:
        self._events, self._level = [event for event in events if event.condition.wave], level
        self._rows: list[list[np.ndarray]] = [[] for _ in self._events]
        self._forecast: list[list[np.ndarray]] = [[] for _ in self._events]
        self._last_leads = np.zeros(len(self._events))
        self._starts: list[np.ndarray] = []
        self._judged: list[np.ndarray] = []

    def add(self, followed: Followed) -> None:
        """Adds a batch's signals, and notes which of its starts and sites have a forecast."""
        target = followed.joint.target
        self._starts.append(target.starts)
        self._judged.append((target.starts[:, None] + np.nan_to_num(target.leads))[target.inside[..., 0]])
        present = np.zeros((len(self._events), len(target.starts), target.truth.shape[-1]), bool)
        for starts, sites, weather in followed.drawn() if self._events else ():
            for place, event in enumerate(self._events):
                waves = member_waves(event, weather)
                rows = waves.signals(np.nan_to_num(event.leads[0]), self._level)
                start, site = np.divmod(rows["case"], waves.shape[1])
                rows = rows.assign(start=weather.starts[start], site=site + sites.start)
                self._rows[place].append(rows[list(_SIGNAL_COLUMNS)].to_numpy(float))
                present[place, starts, sites], self._last_leads[place] = (
                    waves.is_forecast.reshape(waves.shape[:2]),
                    waves.days[-1],
                )
        for own, new in zip(self._forecast, present, strict=True):
            own.append(np.packbits(new, axis=1))

    def arrays(self) -> Arrays:
        """The finished shard."""
        arrays = {
            "starts": np.concatenate(self._starts),
            "judged": np.unique(np.concatenate(self._judged)),
            "last_leads": self._last_leads,
        }
        for place in range(len(self._events)):
            arrays |= {
                f"signals{place}": np.concatenate(self._rows[place]),
                f"forecast{place}": np.concatenate(self._forecast[place]),
            }
        return arrays


def episode_tables(cases: JointCases, study: Study, shards: Iterable[Arrays]) -> dict[str, pd.DataFrame]:
    """The tables `episodes` and `episode_skill`, from the shards of `Signals`. None if no event has episodes."""
    events, shards = [event for event in cases.events if event.condition.wave], list(shards)
    if not events:
        return {}
    joined = {key: np.concatenate([shard[key] for shard in shards]) for key in shards[0]}
    listed, by_lead = [], []
    for place, event in enumerate(events):
        signals = pd.DataFrame(joined[f"signals{place}"], columns=_SIGNAL_COLUMNS).astype({"site": int})
        is_forecast = np.unpackbits(joined[f"forecast{place}"], axis=1, count=study.layout.sites).view(bool)
        leads = np.nan_to_num(event.leads[0]), joined["last_leads"][place]
        record = _Record(cases, event, study, joined["starts"], is_forecast, leads, joined["judged"])
        tries, false = record.tries(signals), record.false_alarms(signals)
        listed.append(record.listed(tries, false))
        by_lead.append(record.by_lead(tries, false))
    return {
        "episodes": pd.concat(listed, ignore_index=True),
        "episode_skill": pd.concat(by_lead, ignore_index=True),
    }


class _Record:
    """One event's observed episodes, on an axis of days that begins at `origin`.

    Args:
        starts: Those of the test's forecasts.
        is_forecast: (starts, sites): which of them have members.
        leads: The first and the last at which a forecast can show an episode.
        judged: The valid times of the test period.
    """

    def __init__(
        self,
        cases: JointCases,
        event: NamedEvent,
        study: Study,
        starts: np.ndarray,
        is_forecast: np.ndarray,
        leads: tuple[float, float],
        judged: np.ndarray,
    ) -> None:
        assert event.condition.wave
        self.event, self.study, self.leads, self.wave = event, study, leads, event.condition.wave
        clocks = minutes(starts + leads[0]) % 1440  # with several, the commonest time of day is taken
        is_usual = clocks == np.bincount(clocks, is_forecast.sum(axis=1)).argmax()
        self.starts, self.is_forecast = starts[is_usual], is_forecast[is_usual]
        self.origin = (self.starts[0] if len(self.starts) else starts[0]) + leads[0] - _AROUND
        days = np.arange(self.origin, starts[-1] + leads[1] + _AROUND)
        pieces = [WaveDays.of(self.wave, *piece) for piece in cases.record(self.wave.day, days)]
        self.days = WaveDays(
            *(np.concatenate(parts, axis=-1)[0, :, 0] for parts in zip(*pieces, strict=True))
        )
        self.is_judged = np.isin(minutes(days), minutes(judged)) & study.in_months(days, (0,))[:, 0]
        runs, peaks = self.days.episodes(self.wave)
        self.every = pd.DataFrame(
            {"site": runs.row, "begins": runs.first, "days": runs.length, "observed_peak": peaks}
        )
        self.observed = self.every[
            runs.reduce(np.logical_or, np.broadcast_to(self.is_judged, self.days.is_met.shape))
        ]

    def tries(self, signals: pd.DataFrame) -> pd.DataFrame:
        """A row for each observed episode and each forecast that reached its first day, with any signal of it.

        Length and peak are compared with what was observed as far as that forecast reached.
        """
        leads = np.arange(self.leads[0], self.leads[1] + 0.5)
        tries = self.observed.reset_index(names="episode").merge(pd.DataFrame({"lead": leads}), how="cross")
        tries["key"] = minutes((self.origin + tries["begins"] - tries["lead"]).to_numpy())
        start = pd.Index(minutes(self.starts)).get_indexer(tries["key"])
        tries = tries[start >= 0][self.is_forecast[start[start >= 0], tries["site"][start >= 0]]]
        pairs = tries.merge(signals.assign(key=minutes(signals["start"].to_numpy())), on=["key", "site"])
        pairs = pairs[
            (pairs["first"] < pairs["lead"] + pairs["days"] - 0.5) & (pairs["last"] > pairs["lead"] - 0.5)
        ]
        pairs = pairs.drop_duplicates(["episode", "lead"])
        reached = np.minimum(pairs["days"], np.rint(self.leads[1] - pairs["lead"]) + 1).to_numpy(int)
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
        signals = signals[np.isin(minutes(signals["start"].to_numpy()), minutes(self.starts))]
        begins, ends = (
            np.rint(signals["start"] + signals[end] - self.origin).to_numpy(int) for end in ("first", "last")
        )
        runs, steps = (
            Runs(signals["site"].to_numpy(), begins, ends - begins + 1),
            np.zeros((len(self.days.is_met), len(self.is_judged) + 1), np.int8),
        )
        (
            steps[self.every["site"], self.every["begins"]],
            steps[self.every["site"], self.every["begins"] + self.every["days"]],
        ) = 1, -1
        excused = steps.cumsum(axis=1, dtype=np.int8)[:, :-1].view(bool) | np.isnan(self.days.values)
        is_judged = runs.reduce(np.logical_or, np.broadcast_to(self.is_judged, excused.shape))
        return signals.assign(begins=begins, ends=ends)[is_judged & ~runs.reduce(np.logical_or, excused)]

    def listed(self, tries: pd.DataFrame, false: pd.DataFrame) -> pd.DataFrame:
        """The event's rows of `episodes.csv`. False alarms that share a day are one row."""
        signalled = tries.dropna(subset="chance").sort_values("lead").groupby("episode")
        observed = (
            self.observed.rename(columns={"observed_peak": "peak"})
            .assign(
                forecasts=tries.groupby("episode").size(),
                signals=signalled.size(),
                first_signal=signalled["lead"].max(),
                chance=signalled["chance"].max(),
            )
            .join(signalled[_ERRORS].first())
        )
        observed["outcome"] = np.select(
            [observed["signals"] > 0, observed["forecasts"] > 0], ["signalled", "missed"], "not forecast"
        )
        false = false.sort_values(["site", "begins"])
        is_new = ~(false["begins"] <= false.groupby("site")["ends"].cummax().groupby(false["site"]).shift())
        alarms = false.groupby(is_new.cumsum().to_numpy()).agg(
            site=("site", "first"), begins=("begins", "min"), ends=("ends", "max"), peak=("peak", "median"),
            signals=("start", "nunique"), first_signal=("first", "max"), chance=("chance", "max"),
        )  # fmt: skip
        alarms = alarms.assign(days=alarms["ends"] - alarms["begins"] + 1, outcome="false alarm")
        observed[["forecasts", "signals"]] = observed[["forecasts", "signals"]].fillna(0)
        rows = pd.concat([observed, alarms]).sort_values(["site", "begins"], ignore_index=True)
        layout, first = self.study.layout, self.origin + rows["begins"].to_numpy(float)
        columns = {
            "event": self.event.name,
            **dict(_site_columns(layout, rows["site"].to_numpy(int))),
            "outcome": rows["outcome"],
            "first_day": _dates(layout, first),
            "last_day": _dates(layout, first + rows["days"].to_numpy(float) - 1),
            "length": rows["days"].astype(int),
            "peak": rows["peak"].astype(float).round(3),
            "units": self.wave.day.variables[0].units,
            **{name: rows[name].astype("Int64") for name in ("forecasts", "signals")},
        }
        return pd.DataFrame(
            columns | {name: rows[name].astype(float) for name in ("first_signal", "chance", *_ERRORS)}
        )

    def by_lead(self, tries: pd.DataFrame, false: pd.DataFrame) -> pd.DataFrame:
        """The event's rows of `episode_skill.csv`, by the lead of the first day."""
        leads, grouped = (
            np.arange(self.leads[0], self.leads[1] + 0.5),
            tries.assign(**tries[_ERRORS].abs()).groupby("lead"),
        )
        counts = {
            "episodes": grouped.size(),
            "signalled": grouped["chance"].count(),
            "false_alarms": false.groupby("first").size(),
        }
        columns = {name: own.reindex(leads, fill_value=0).to_numpy() for name, own in counts.items()}
        errors = {
            name.replace("error", "mae"): grouped[name].mean().reindex(leads).to_numpy(float)
            for name in _ERRORS
        }
        return pd.DataFrame({"event": self.event.name, "lead": leads} | columns | errors)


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
