"""How often the 95% intervals hold the truth, in simulated studies whose truth is known.

Each study passes through the code of a run: the sweep, and the evaluate stage. Its weather is correlated
in space and time, which changes the uncertainty of an AUC but not its value. So the true AUCs come from one
very large sample of independent cases.

    python -m benchmarks.coverage [--quick]
"""

import json
import sys
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import signal, stats
from scipy.special import ndtr, ndtri

from distheat.cases.batch import Batch, Layout
from distheat.core.calendars import Calendar
from distheat.postprocess.study import Study
from distheat.settings.verify import EvaluateSettings, EventSettings
from distheat.verify.paper.tuning import finish_tuning, sweep
from jobs.what_sets_p import evaluated

QUANTILES = (0.7, 0.8, 0.9)
POWERS = tuple(np.geomspace(1, 100, 16).tolist())
MEMBERS = 12
LEAD = 7


@dataclass(frozen=True)
class Weather:
    """A kind of simulated weather, with the number of studies to make of it."""

    name: str
    days: int  # in each of validation and test
    sites: int  # on a ring, each correlated with its neighbours
    memory: float = 4  # days over which correlation falls to 1/e
    variety: float = 0.4  # deviation of ln spread: what the power mean can gain from
    studies: int = 200
    target: tuple[float, float] = (0.92, 0.98)  # of the share of RI intervals that cover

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
        """One period's members and truth, from `first_day` on."""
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
    Weather("a grid, four years, a memory of 20 days", 1461, 8, memory=20, studies=400, target=(0.93, 0.97)),
    Weather("a grid, one year, no gain to be had", 365, 24, variety=0),
)


def simulated_study(weather, seed):
    """The results of one study."""
    random = np.random.default_rng(seed)
    validation, test = weather.batch(random, 0), weather.batch(random, weather.days)
    layout = Layout(Calendar(), (LEAD,), MEMBERS, weather.sites)
    settings = EventSettings(), EvaluateSettings()
    study = Study(layout, LEAD, QUANTILES, POWERS, *settings, seed, validation.starts, test.starts)
    tuning = finish_tuning(study, [sweep(study, [validation], POWERS)])
    return evaluated(study, tuning, {"validation": [validation], "test": [test]})


def coverage(weather, studies, cases):
    """Whether each interval held the truth: (studies, quantiles) for RI and p_opt, and else (studies,)."""
    gains = weather.true_gains(cases)
    best = np.array(POWERS)[gains.argmax(axis=1)]
    slope = np.polyfit(QUANTILES, np.log(best), 1)[0]

    def holds(interval, value):
        return interval is not None and interval[0] - 1e-9 <= value <= interval[1] + 1e-9

    held = defaultdict(list)
    for seed in range(studies):
        results = simulated_study(weather, seed)
        summary, claims = results.summary, results.tables["claims"].set_index("claim")[["low", "high"]]
        at_chosen = [row[POWERS.index(p)] for row, p in zip(gains, summary["p_opt"].values(), strict=True)]
        held["ri"].append(list(map(holds, summary["test_ri_interval"].values(), at_chosen)))
        held["p_opt"].append(list(map(holds, summary["p_opt_interval"].values(), best)))
        held["slope"].append(holds(summary["fit"]["slope_interval"], slope))
        truths = {
            "gain_at_every_q": min(at_chosen),
            "exponential_p_opt": slope,  # no true p_opt is on the floor, unless all are
            "gain_grows_with_q": np.polyfit(QUANTILES, at_chosen, 1)[0] / 10,
        }
        for claim, truth in truths.items():
            held[claim].append(holds(claims.loc[claim].tolist(), truth))
        held["law_not_rejected"].append(not summary["floor_fit"]["rejected"])
    return {name: np.array(values) for name, values in held.items()}


def measure(quick: bool = False) -> list[dict]:
    """`ratio` is the share of RI intervals that cover; `low` and `high` are two standard errors from it."""
    rows = []
    for weather in WEATHERS[:1] if quick else WEATHERS:
        studies, cases = (40, 300_000) if quick else (weather.studies, 2_000_000)
        held = coverage(weather, studies, cases)
        ri = held.pop("ri")
        share, error = ri.mean(), stats.sem(ri.mean(axis=1))
        rows.append(
            {
                "work": f"95% intervals of RI: {weather.name}",
                "beside": "the known RI",
                "ratio": float(share),
                "low": float(share - 2 * error),
                "high": float(min(share + 2 * error, 1)),
                "target": "{} to {}".format(*weather.target),
                "met": bool(weather.target[0] <= share <= weather.target[1]),
                "studies": studies,
                "by_quantile": dict(zip(map(str, QUANTILES), ri.mean(axis=0).tolist(), strict=True)),
                **{name: float(covered.mean()) for name, covered in held.items()},
            }
        )
    return rows


if __name__ == "__main__":
    print(json.dumps(measure("--quick" in sys.argv), indent=1))
