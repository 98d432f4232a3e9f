"""The tune and evaluate stages themselves, in this process, on forecasts held in memory."""

import numpy as np
import pytest

from distheat.core.storage import Folder
from distheat.methods.user import user_methods
from distheat.runs import fingerprints
from distheat.runs.outputs import read_tuning
from distheat.settings.loading import load_settings
from distheat.settings.methods import METHODS
from tests.methods.test_user_methods import EXAMPLES, own
from tests.verify.studies import forecasts, run


def test_the_test_period_decides_nothing(tmp_path):
    data, other = forecasts(), forecasts()
    other.truth[200:], other.members[200:] = -data.truth[200:], 2 * data.members[200:] + 1
    study = data.study().with_methods(own(bias=f"{EXAMPLES}:SiteBias"))
    decided, results = [], []
    for name, held in {"first": data, "second": other}.items():
        results.append(run(held, study, tmp_path / name))
        out, auc = Folder(tmp_path / name), results[-1].tables["auc"]
        state = dict(np.load(tmp_path / name / "methods/state1.npz"))
        decided.append(
            {
                "tuning": read_tuning(out).to_arrays(),
                "fitted": state,
                "postprocessor": dict(np.load(tmp_path / name / "postprocessor.npz")),
                "validation": auc["auc"][auc["split"] == "validation"].to_numpy(),
                "p": auc["p"].to_numpy(),
            }
        )
    assert any(key.endswith("/bias") for key in state)
    np.testing.assert_equal(*decided)
    poor = [any("no better than chance" in line for line in one.summary["warnings"]) for one in results]
    assert poor == [False, True]


def addresses(*overrides):
    settings = load_settings("demo", list(overrides))
    tried = {method.name: method.fingerprint for method in user_methods(settings, members=4)}
    return {
        "train": fingerprints.train_fingerprint(settings, {"train": "", "validation": ""}),
        "tune": fingerprints.tune_fingerprint(settings, ""),
        "evaluate": fingerprints.evaluate_fingerprint(settings, "", "", tried),
        "study": fingerprints.study_identity(settings, "", tried),
    }


def changed(before, after):
    return {stage for stage in before if before[stage] != after[stage]}


@pytest.mark.parametrize(("name", "also"), [("gaussian", set()), ("power", {"tune"})])
def test_a_raised_version_redoes_what_depends_on_the_method(monkeypatch, name, also):
    before = addresses()
    monkeypatch.setitem(METHODS, "added_later", 1)
    assert addresses() == before
    monkeypatch.setitem(METHODS, name, METHODS[name] + 1)
    assert changed(before, addresses()) == {"evaluate", "study"} | also


def test_an_edited_method_redoes_evaluate_only(tmp_path):
    found = []
    for reduction in ("min", "max"):
        (tmp_path / "mine.py").write_text(f"def mine(x, t):\n    return x.{reduction}(1)")
        found.append(addresses(f"evaluate.methods.mine={tmp_path}/mine.py:mine"))
    assert changed(*found) == {"evaluate", "study"}
