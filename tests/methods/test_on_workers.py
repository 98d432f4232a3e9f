"""The code of docs/methods.md, through a whole run on Ray's workers."""

import os
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from scipy.special import ndtri
from sklearn.metrics import roc_auc_score

import distheat
from tests.running import TINY, command, succeed

MANUAL = Path(__file__).parents[2] / "docs" / "methods.md"
NOT_ON_THE_DRIVER = """
def elsewhere(members, threshold):
    import os
    return members.mean(axis=1) * (os.getpid() != {driver})
"""


@pytest.mark.slow
def test_the_manuals_methods_run_on_workers(finished_run, tmp_path):
    out, ideas = shutil.copytree(finished_run, tmp_path / "run"), tmp_path / "ideas.py"
    blocks = re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    ideas.write_text("\n".join([*blocks, NOT_ON_THE_DRIVER.format(driver=os.getpid())]))
    named = [f"evaluate.methods.{name}={ideas}:{name}" for name in ("median", "Debiased", "elsewhere")]
    assert succeed("run", TINY, *named, "--out", out).count("already done") == 4
    auc = pd.read_csv(out / "results" / "auc.csv").query("split == 'test' and quantile == 0.8 and lead == 2")
    found = auc.set_index("method")["auc"]
    assert found["elsewhere"] == pytest.approx(found["mean"], abs=1e-4) and found["mean"] > 0.55
    assert found["Debiased"] > 0.55
    stored = distheat.open_ensemble(out, "test").sel(lead=2)
    events, medians = stored.obs.values.ravel() >= ndtri(0.8), stored.forecast.median("member").values.ravel()
    assert found["median"] == pytest.approx(roc_auc_score(events, medians), abs=1e-4)


def test_a_broken_method_stops_a_run_before_any_stage(tmp_path):
    (ideas := tmp_path / "ideas.py").write_text("def broken(members, threshold):\n    return members[:, 999]")
    status, text = command("run", TINY, f"evaluate.methods.mine={ideas}:broken", "--out", tmp_path / "run")
    assert status == 2 and "ideas.py, line 2" in " ".join(text.split())
    assert not (tmp_path / "run").exists()
