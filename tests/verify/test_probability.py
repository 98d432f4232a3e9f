from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtri, ndtri_exp
from scores.categorical import BinaryContingencyManager
from sklearn.calibration import calibration_curve
from sklearn.isotonic import IsotonicRegression
from sklearn.metrics import average_precision_score, brier_score_loss

from distheat.methods import power
from distheat.verify.plan import Plan
from distheat.verify.probability import warning_cuts
from distheat.verify.statistics import Totals
from tests.verify.studies import flat, forecasts, log_power_mean, run

WHERE = {"quantile": 0.8, "lead": 2}


class Judged:
    def __init__(self, sites):
        data = forecasts(sites=sites, leads=(1, 2))
        self.done = run(data)
        self.exact = Plan(self.done.study, "test").bins.exact
        self.tolerance = 1e-6 if self.exact else 2e-3
        self.scores, self.labels = {}, {}
        for split in ("validation", "test"):
            members, truth = flat(data, split, 2)
            self.scores[split] = ndtri_exp(log_power_mean(members, self.done.tuning.p_opt[1]))
            self.labels[split] = truth >= ndtri(0.8)
        self.probabilities = self.probability(self.scores["test"])

    def probability(self, scores):
        return self.done.post.curves.probability(power.METHOD, 1, 1, scores)

    def value(self, split, cut, cost):
        """From the expense of each case, with a loss of 1."""
        labels, scores = self.labels[split], self.scores[split]
        if split == "validation":
            labels, scores = np.append(labels, [1, 0]), np.append(scores, [scores.min(), scores.max()])
        acting = scores >= cut
        climate = min(cost, labels.mean())
        return (climate - np.where(acting, cost, labels).mean()) / (climate - cost * labels.mean())


@pytest.fixture(scope="module", params=[6, 170], ids=["exact", "binned"])
def judged(request):
    found = Judged(request.param)
    assert found.exact == (request.param == 6)
    return found


def test_calibration_joins_the_steps_of_an_isotonic_regression(judged):
    scores, labels = judged.scores["validation"], judged.labels["validation"]
    fitted = IsotonicRegression().fit([*scores, scores.min(), scores.max()], [*labels, 1, 0])
    points = np.unique(judged.done.post.curves.lines["power"][0, 1, 1])
    found = judged.probability(points)
    assert np.median(np.abs(found - fitted.predict(points))) < judged.tolerance
    assert (np.diff(found) >= 0).all()


def test_brier_skill_and_average_precision_agree_with_scikit_learn(judged):
    row, labels = judged.done.row("probability", **WHERE), judged.labels["test"]
    brier = brier_score_loss(labels, judged.probabilities)
    assert row["brier"] == pytest.approx(brier, abs=judged.tolerance / 50)
    assert row["brier_skill"] == pytest.approx(1 - brier / labels.var(), abs=judged.tolerance / 10)
    assert row["brier_skill"] > 0.1 and row["base_rate"] == pytest.approx(labels.mean())
    precision = average_precision_score(labels, judged.scores["test"])
    assert row["average_precision"] == pytest.approx(precision, abs=judged.tolerance / 10)


def test_reliability_agrees_with_scikit_learn(judged):
    rows = judged.done.rows("reliability", **WHERE)
    observed, forecast = calibration_curve(judged.labels["test"], judged.probabilities, n_bins=10)
    filled = rows["cases"] > (0 if judged.exact else 1000)
    np.testing.assert_allclose(rows["observed"][filled], observed[filled], atol=2 * judged.tolerance)
    np.testing.assert_allclose(rows["forecast"][filled], forecast[filled], atol=2 * judged.tolerance)
    assert rows["cases"].sum() == len(judged.probabilities)


def test_sedi_agrees_with_scores_at_the_threshold_that_warns_as_often_as_events_occur(judged):
    done = judged.done
    totals = Totals.of(dict(np.load(path)) for path in done.path.glob("ledger/validation/*.npz"))
    alarm = warning_cuts(replace(done.post, study=done.study), power.METHOD, totals)[1, 1, -1]
    frequency = (judged.scores["validation"] >= alarm).mean()
    assert frequency == pytest.approx(judged.labels["validation"].mean(), abs=2 * judged.tolerance)
    warned, observed = (
        xr.DataArray(1.0 * a) for a in (judged.scores["test"] >= alarm, judged.labels["test"])
    )
    expected = BinaryContingencyManager(warned, observed).symmetric_extremal_dependence_index()
    assert judged.done.row("probability", **WHERE)["sedi"] == pytest.approx(
        float(expected), abs=judged.tolerance
    )


def test_value_is_that_of_the_threshold_that_was_best_on_validation(judged):
    for row in judged.done.rows("value", **WHERE)[::2].itertuples():
        cut = ndtri(row.score_threshold)
        assert row.value == pytest.approx(judged.value("test", cut, row.cost_loss), abs=judged.tolerance)
        best = max(judged.value("validation", other, row.cost_loss) for other in np.linspace(-2, 4, 200))
        assert judged.value("validation", cut, row.cost_loss) >= best - judged.tolerance
        assert ((judged.probabilities >= row.threshold) == (judged.scores["test"] >= cut)).all()
