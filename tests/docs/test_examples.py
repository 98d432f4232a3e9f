"""Runs the code of the tutorial, the page on Python, the docstrings and examples/study.py."""

import doctest
import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import distheat
from distheat.report import figures
from distheat.settings import loading
from tests.running import TINY, succeed

ROOT = Path(__file__).resolve().parents[2]
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning:(__main__|<run_path>)",
    # The tiny run that stands in for the demo is too short for these.
    "ignore:The climatology rests on fewer than 3 years of observations at 96 of",
    "ignore:The shared test period is too short",
)


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(figures, "draw_figures", lambda results, example=None: {})


@pytest.fixture
def finished_demo(finished_run, tmp_path, monkeypatch):
    """The shared tiny run stands in for the demo, which tests/test_installed.py runs whole."""
    shutil.copytree(finished_run, tmp_path / "runs/demo")
    shutil.copy(TINY, tmp_path / "demo.yaml")
    monkeypatch.setattr(loading, "PRESETS", tmp_path)


def follow(page):
    """Runs a page's Python and its `distheat` commands in order, and returns the names that it defined."""
    names = {"__name__": "__main__"}
    for kind, code in re.findall(
        r"```(python|sh)\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S
    ):
        if kind == "python":
            exec(compile(code, page, "exec"), names)
        elif code.startswith("distheat "):
            succeed(*shlex.split(code.replace("\\\n", ""))[1:])
    return names


def test_the_tutorial(finished_demo):
    names = follow("docs/tutorial.md")
    auc = names["auc"].query("quantile == 0.9").set_index("method")["auc"]
    station = names["station"].sel(valid_time=slice("2018", None))
    assert names["auc"]["cases"].max() == len(station.valid_time)
    assert min(auc["mine"], auc["power"]) > auc["mean"] > 0.6
    assert (
        distheat.open_results("runs/station-file").summary["test_ri"] == names["results"].summary["test_ri"]
    )


def test_the_page_on_python(finished_demo):
    names = follow("docs/python.md")
    assert names["results"].summary["tuning_lead"] == 2
    expected = loading.load_settings(None, names["as_in_the_shell"])
    for form in ("as_dotted_keys", "as_nested_keys"):
        assert loading.load_settings(None, values=names[form]) == expected


def needs_demo(name):
    return "runs/demo" in getattr(distheat, name).__doc__


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow) if needs_demo(name) else name for name in distheat.__all__],
)
def test_the_example_in_each_docstring(name, request):
    text = getattr(distheat, name).__doc__
    if needs_demo(name):
        request.getfixturevalue("finished_demo")
    names = {"distheat": distheat, "np": np, "pd": pd, "__name__": "__main__"}
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, names, name, None, 0))
    assert outcome.attempted and not outcome.failed


@pytest.mark.slow
def test_the_example_study_finds_a_gain_only_where_the_spread_varies():
    names = runpy.run_path(str(ROOT / "examples/study.py"))
    names["plt"].close(names["figure"])
    low = {name: found.summary["test_ri_interval"]["0.95"][0] for name, found in names["studies"].items()}
    assert low["constant spread"] <= 0 < low["varying spread"]
    assert names["auc"]["dressed"].notna().all() and Path("runs/study/gain.png").exists()
