"""How often the 95% intervals hold the truth, in simulated studies whose truth is known.

Each study passes through the code of a run: sweep, calibration, tally and finish. Its weather is correlated
in space and time, which changes the uncertainty of an AUC but not its value. So the true AUCs come from one
very large sample of independent cases.

    python -m benchmarks.coverage [--quick]
"""

import json
import sys
from dataclasses import dataclass

import numpy as np
from scipy import signal, stats
from scipy.special import ndtr, ndtri

from distheat.core.calendars import Calendar
from distheat.settings.verify import EvaluateSettings, EventSettings
from distheat.verify.calibration import fit_calibration
from distheat.verify.cases import Batch, Layout, Study
from distheat.verify.counting.tally import tally
from distheat.verify.tables.finish import finish
from distheat.verify.tuning import finish_tuning, sweep

QUANTILES = (0.7, 0.8, 0.9)
POWERS = tuple(np.geomspace(1, 100, 16).tolist())
MEMBERS = 12
LEAD = 7


@dataclass(frozen=True)
class Weather:
    name: str
    days: int  # in each of validation and test
    sites: int  # on a ring, each correlated with its neighbours
    memory: float = 4  # days over which correlation falls to 1/e
    variety: float = 0.4  # deviation of ln spread: what the power mean can gain from

    def ensemble(self, known, width, error, noise):
        """Members (..., n) and truth from standard normal fields. The truth is like one more member."""
        centre, spread = 0.6 * known, 0.8 * np.exp(self.variety * width - self.variety**2)
        return centre[..., None] + spread[..., None] * noise, centre + spread * error

    def fields(self, random, count):
        """Standard normal fields (count, days, sites)."""
        white = random.normal(size=(count, self.days, self.sites))
        reach = min(4, self.sites)
        smooth = sum(np.roll(white, shift, axis=-1) for shift in range(reach)) / np.sqrt(reach)
        kept = np.exp(-1 / self.memory)
        smooth[:, 1:] *= np.sqrt(1 - kept**2)
        return signal.lfilter([1], [1, -kept], smooth, axis=1)

    def batch(self, random, first_day):
        fields = self.fields(random, 3 + MEMBERS)
        members, truth = self.ensemble(*fields[:3], np.moveaxis(fields[3:], 0, -1))
        members = members.transpose(0, 2, 1)[:, None].astype(np.float32)
        return Batch(first_day + np.arange(self.days), (LEAD,), members, truth[:, None].astype(np.float32))

    def true_gains(self, cases):
        """RI (quantiles, powers), in float64 and with SciPy's ranks."""
        random = np.random.default_rng(12345)
        members, truth = self.ensemble(*random.normal(size=(3, cases)), random.normal(size=(cases, MEMBERS)))
        events = truth >= ndtri(QUANTILES)[:, None]
        count, chances = events.sum(axis=1), ndtr(members)

        def auc(scores):
            return (events @ stats.rankdata(scores) / count - (count + 1) / 2) / (cases - count)

        mean = auc(members.mean(axis=1))
        return np.transpose([100 * (auc((chances**p).mean(axis=1)) / mean - 1) for p in POWERS])


WEATHERS = (
    Weather("a grid, one year", 365, 24),
    Weather("one station, five years", 1826, 1),
    Weather("a grid, four years, a memory of 20 days", 1461, 8, memory=20),
    Weather("a grid, one year, no gain to be had", 365, 24, variety=0),
)


def simulated_study(weather, seed):
    """The summary of one study."""
    random = np.random.default_rng(seed)
    validation, test = weather.batch(random, 0), weather.batch(random, weather.days)
    layout = Layout(Calendar(), (LEAD,), MEMBERS, weather.sites)
    settings = EventSettings(), EvaluateSettings()
    study = Study(layout, LEAD, QUANTILES, POWERS, *settings, seed, validation.starts, test.starts)
    tuning = finish_tuning(study, [sweep(study, [validation], POWERS)])
    earlier = [tally(study, tuning, "validation", [validation])]
    calibration = fit_calibration(study, tuning, earlier)
    later = [tally(study, tuning, "test", [test], calibration)]
    return finish(study, tuning, calibration, lambda: earlier, lambda: later).summary


def coverage(weather, studies, cases):
    """Whether each interval held the truth: RI and p_opt (studies, quantiles), and the slope (studies,)."""
    gains = weather.true_gains(cases)
    best = np.array(POWERS)[gains.argmax(axis=1)]
    slope = np.polyfit(QUANTILES, np.log(best), 1)[0]

    def holds(interval, value):
        return interval is not None and interval[0] - 1e-9 <= value <= interval[1] + 1e-9

    held = {"ri": [], "p_opt": [], "slope": []}
    for seed in range(studies):
        summary = simulated_study(weather, seed)
        at_chosen = [row[POWERS.index(p)] for row, p in zip(gains, summary["p_opt"].values(), strict=True)]
        held["ri"].append(list(map(holds, summary["test_ri_interval"].values(), at_chosen)))
        held["p_opt"].append(list(map(holds, summary["p_opt_interval"].values(), best)))
        held["slope"].append(holds(summary["fit"]["slope_interval"], slope))
    return {name: np.array(values) for name, values in held.items()}


def measure(quick: bool = False) -> list[dict]:
    """`ratio` is the share of RI intervals that cover; `low` and `high` are two standard errors from it."""
    studies, cases = (40, 300_000) if quick else (200, 2_000_000)
    rows = []
    for weather in WEATHERS[:1] if quick else WEATHERS:
        held = coverage(weather, studies, cases)
        share, error = held["ri"].mean(), stats.sem(held["ri"].mean(axis=1))
        rows.append(
            {
                "work": f"95% intervals of RI: {weather.name}",
                "beside": "the known RI",
                "ratio": float(share),
                "low": float(share - 2 * error),
                "high": float(min(share + 2 * error, 1)),
                "target": "0.92 to 0.98",
                "met": bool(0.92 <= share <= 0.98),
                "studies": studies,
                "by_quantile": dict(zip(map(str, QUANTILES), held["ri"].mean(axis=0).tolist(), strict=True)),
                "p_opt": float(held["p_opt"].mean()),
                "slope": float(held["slope"].mean()),
            }
        )
    return rows


if __name__ == "__main__":
    print(json.dumps(measure("--quick" in sys.argv), indent=1))
