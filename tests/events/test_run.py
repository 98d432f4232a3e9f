"""Named events in `run`, on simulated weather."""

import shutil

import numpy as np
import pytest

import distheat
from distheat.report import figures
from tests.running import TINY, command, succeed

EVENTS = {
    "hot": {"at_least": "normal+1 K"},
    "wave": {"at_least": "q0.8", "days": 2, "within": [1, 5]},
    "swiss": {"definition": "meteoswiss", "variable": "2m_temperature"},
}


def test_events_are_added_to_a_finished_run_and_forecast(finished_run, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "_FROM_TABLES", ())
    out = shutil.copytree(finished_run, tmp_path / "run")
    assert succeed("run", TINY, f"evaluate.events={EVENTS}", "--out", out).count("already done") == 5
    tables = distheat.open_results(out).tables
    assert tables["event_tuning"]["event"].tolist() == list(EVENTS)
    cases = distheat.export(out, event="swiss")
    rows = tables["skill"].query("event == 'swiss' and method == 'best' and subset == 'all'")
    assert rows["events"].tolist() == (cases["event"] == 1).groupby("lead").sum(...).values.tolist()
    squares = (cases["probability"] - cases["event"]) ** 2
    brier = squares.mean([name for name in squares.dims if name != "lead"])
    assert rows["brier"].values == pytest.approx(brier.values, abs=1e-5)

    forecast = distheat.forecast(out, "2003-05-10", members=3)
    assert forecast["event_probability"].dims == ("event", "lead", "latitude", "longitude")
    assert forecast["event_probability"].notnull().all(["latitude", "longitude"]).sum(
        "lead"
    ).values.tolist() == [12, 1, 10]
    assert (forecast["temperature_2m_percentiles"].diff("percentile") > 0).all()
    assert np.isfinite(forecast["temperature_2m_members"]).all()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("evaluate.events.it={variable: tmin, at_least: 20 degC}", "tmin"),
        ("evaluate.events.it={at_least: q0.9, within: [1, 13]}", "past the last lead"),
        ("data.daily=sum", "an amount"),
    ],
)
def test_what_a_run_cannot_give_is_refused_before_any_work(tmp_path, setting, message):
    status, text = command("run", TINY, setting, "--out", tmp_path / "run")
    assert status == 2 and message in " ".join(text.split()) and not (tmp_path / "run/prepare").exists()
