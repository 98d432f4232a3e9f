"""Folders that a release's `score` wrote still open, can be scored again, and issue what they issued then."""

import tarfile

import pandas as pd
import pytest
import xarray as xr

import distheat
from distheat.report import figures
from distheat.report.forecast import pictures
from tests.released.scored.make import HERE, ISSUED, METHOD, SCORE, SETTINGS
from tests.released.tables import FITTED, assert_tables_are_kept
from tests.running import succeed


@pytest.fixture(params=sorted(HERE.glob("*.tar.xz")), ids=lambda path: path.name)
def old(request, tmp_path, monkeypatch):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(figures, "draw_figures", lambda results, example=None: {})
    monkeypatch.setattr(pictures, "draw_pictures", lambda product, forecast: {})
    return tmp_path


def assert_issues_the_same(folder, name):
    """The file has every variable or column that it had, with the same values."""
    succeed(*ISSUED[name].split(), "--source", "forecast.nc", "--obs", "obs.nc", "--out", name)
    if name.endswith(".csv"):
        then, now = pd.read_csv(folder / "issued" / name), pd.read_csv(name)
        assert list(now.columns[: len(then.columns)]) == list(then.columns)
        pd.testing.assert_frame_equal(now[then.columns], then, atol=1e-5)
    else:
        then, now = xr.load_dataset(folder / "issued" / name), xr.load_dataset(name)
        assert set(then.attrs) <= set(now.attrs) and now.method == then.method
        for variable in then.variables:
            xr.testing.assert_allclose(now[variable].variable, then[variable].variable, atol=1e-5)


@pytest.mark.parametrize("name", ISSUED)
def test_it_issues_the_same(old, name):
    assert_issues_the_same(old, name)


@pytest.mark.slow
def test_scored_again_it_has_the_same_tables_and_its_own_method_can_forecast(old):
    before = distheat.open_results("run").tables
    succeed(*f"{SCORE} {SETTINGS} {METHOD}".split())
    revised = (*FITTED, "persistence", "damped_persistence")  # those two took an unfinished observation
    assert_tables_are_kept(before, distheat.open_results("run").tables, revised)
    assert_issues_the_same(old, "power.nc")
    assert distheat.forecast("run", method="ideas.py:Unbiased").method == "unbiased"
