"""A user's method is known by its code, its data files and its answers, so that no result of it is stale."""

import gc
import os
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distheat
from distheat.core.errors import UserError
from distheat.core.storage import Folder
from distheat.methods.user import UserMethod, user_methods
from distheat.runs.migrations.addresses import claimed_for
from distheat.settings.loading import load_settings

MEMBERS = 4
HEAD = "import functools, os, pathlib\nimport netCDF4, numpy as np\n"
READERS = {
    "on import": "W = np.load('w.npy')\ndef mine(x, t): return x @ W[:4]",
    "at each call": "def mine(x, t): return x @ np.load(pathlib.Path(__file__).parent / 'w.npy')[:4]",
    "cached": "load = functools.cache(np.load)\ndef mine(x, t): return x @ load('w.npy')[:4]",
    "from C": "def mine(x, t):\n    with netCDF4.Dataset('w.nc') as f: return x @ f['w'][:4]",
    "random": "def mine(x, t): return x @ np.load('w.npy')[:4] + np.random.default_rng().random(len(x))",
    "fitted": (
        "class mine:\n    def sums(self, cases, y): return {'n': len(y)}\n"
        "    def fit(self, sums): return {'w': np.load('w.npy')}\n"
        "    def score(self, cases, t): return cases.members[:, 0] + self.state['w'][cases.site]"
    ),
}


def store(*weights):
    """The files keep their size and their time."""
    np.save("w.npy", np.array(weights, float))
    xr.Dataset({"w": ("n", np.array(weights, float))}).to_netcdf("w.nc")
    for name in ("w.npy", "w.nc"):
        os.utime(name, (0, 0))


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    store(1, 1, 1, 1, 1)


def written(code):
    with open("ideas.py", "w") as file:
        file.write(HEAD + code)
    return "ideas.py:mine"


def tried(code, name="mine"):
    return user_methods(load_settings(None, values={f"evaluate.methods.{name}": code}), MEMBERS)[0]


@pytest.mark.parametrize("reader", READERS)
def test_the_fingerprint_follows_data_that_the_trial_does_not_use(reader, tmp_path, monkeypatch):
    code = written(READERS[reader])
    before = tried(code).fingerprint
    monkeypatch.chdir(shutil.copytree(".", tmp_path / "moved"))
    assert tried(code, "renamed").fingerprint == before
    store(1, 1, 1, 1, -1)
    assert tried(code).fingerprint != before


def test_the_fingerprint_follows_answers_that_no_file_explains(monkeypatch):
    code, fingerprints = written("def mine(x, t): return x[:, 0] * float(os.environ['SCALE'])"), set()
    for scale in ("1", "2", "-1", "1"):
        monkeypatch.setenv("SCALE", scale)
        fingerprints.add(tried(code).fingerprint)
    assert len(fingerprints) == 3


def test_a_file_that_the_method_writes_is_no_data():
    code = written("def mine(x, t):\n    with open('log', 'a+') as f: f.write('.')\n    return x[:, 0]")
    assert tried(code).fingerprint == tried(code).fingerprint


def test_a_function_from_python_reads_its_data_again():
    cache = {}

    def mine(members, threshold):
        return members @ cache.setdefault("w", np.load("w.npy"))[:4]

    before = tried(mine).fingerprint
    assert tried(mine).fingerprint == before
    store(1, 1, 1, 1, -1)
    assert tried(mine).fingerprint != before


def test_a_worker_refuses_other_data_than_the_driver_s():
    code = load_settings(None, [f"evaluate.methods.mine={written(READERS['on import'])}"])
    code = code.user_code(code.evaluate.methods["mine"]).with_data(["w.npy"])
    sent = pickle.loads(pickle.dumps(UserMethod("mine", code))).code
    store(2, 1, 1, 1, 1)
    with pytest.raises(UserError, match=r"w\.npy, which is not as it was"), sent.running("The method"):
        sent.load()
    store(1, 1, 1, 1, 1)
    with sent.running("The method"):
        pass


def test_an_output_of_an_earlier_release_serves_only_the_first_behaviour_seen(tmp_path):
    folder = Folder(tmp_path / "evaluate")
    assert not claimed_for(folder, ["a"])
    folder.write_bytes("postprocessor.npz", b"")
    assert [claimed_for(folder, [seen]) for seen in "aba"] == [True, False, True]


@pytest.mark.slow
def test_the_fingerprint_is_the_same_in_another_process():
    code = written("import jax.numpy as jnp\ndef mine(x, t): return jnp.asarray(x) @ jnp.load('w.npy')[:4]")
    script = f"from tests.methods.test_user_data import tried; print(tried({code!r}).fingerprint)"
    root = os.path.dirname(distheat.__path__[0])
    printed = subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": root})
    assert printed.decode().strip() == tried(code).fingerprint


def test_a_class_is_tried_at_each_site_and_lead_of_the_study():
    """No file is seen to open, and the made-up ensemble's own three sites and two leads would not tell."""
    reader = READERS["fitted"].replace("np.load('w.npy')", "netCDF4.Dataset('w.' + 'nc')['w'][:].data")
    for axis, shape in (("site", ((1.0,), 5)), ("lead", ((1.0, 2.0, 3.0, 4.0, 5.0), 1))):
        values, known = {"evaluate.methods.mine": written(reader.replace("site", axis))}, set()
        for last in (1, 1, -1):
            store(1, 1, 1, 1, last)
            known.add(user_methods(load_settings(None, values=values), MEMBERS, *shape)[0].fingerprint)
            gc.collect()  # closes the file
        assert len(known) == 2


@pytest.mark.slow
def test_edited_weights_are_scored_afresh(monkeypatch):
    monkeypatch.setattr("distheat.report.figures.draw_figures", lambda *_: {})
    draws = np.random.default_rng(0).normal(size=(731, MEMBERS + 1))
    members = pd.DataFrame(draws[:, 1:], pd.date_range("2000-01-01", periods=731, name="valid_time"))
    obs, aucs = pd.Series(draws.sum(axis=1) / 2, members.index), []
    study = {"validation": 2000, "test": 2001, "anomalies": True, "quantiles": 0.8, "powers": [1, 5]}
    settings = {"evaluate.methods.mine": written(READERS["on import"])}
    for sign in (1, -1):
        store(*[sign] * 5)
        auc = distheat.score(members, obs, **study, settings=settings, out="out").tables["auc"]
        aucs += auc.query("method == 'mine' and split == 'test'")["auc"].tolist()
    assert aucs[0] > 0.9 and aucs[1] == pytest.approx(1 - aucs[0], abs=1e-6)
    assert len(os.listdir("out/tune")) == 1
