"""A whole run on a land-only region across 0°, with a user's network and a global reference."""

import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from sklearn.metrics import roc_auc_score

import distheat
from distheat.core.storage import Folder
from distheat.readers.archive.simulated import simulated_weather
from distheat.tracking.state import store_of
from tests.report.conventions import cf_complaints
from tests.running import TINY, command, succeed
from tests.stages.test_references import as_graphcast

pytestmark = pytest.mark.slow
EXAMPLES = Path(__file__).parents[2] / "examples"
DATE = "2002-05-10"


@pytest.fixture(scope="module")
def folder(ray_running, tmp_path_factory):
    """It holds the run, and the simulated weather of the globe and of the region's land."""
    folder = tmp_path_factory.mktemp("region")
    globe = simulated_weather(2000, 2002)[["2m_temperature", "geopotential", "land_sea_mask"]].sel(
        level=[500]
    )
    as_graphcast(globe["2m_temperature"], 0).to_zarr(folder / "truth.zarr", zarr_format=2)
    globe["2m_temperature"] = globe["2m_temperature"].where(globe.land_sea_mask > 0.5)
    globe.sel(time="2002-05").to_netcdf(folder / "globe.nc")
    turned = globe.assign_coords(longitude=(globe.longitude + 180) % 360 - 180).sortby("longitude")
    turned.sel(latitude=slice(70, 20, -1), longitude=slice(-13, 50)).to_netcdf(folder / "region.nc")
    printed = succeed(
        "run",
        TINY,
        f"data.source={folder}/region.nc",
        f"model.network={EXAMPLES}/network.py:ResidualNetwork",
        "model.options.width=6",
        f"evaluate.references.truth={folder}/truth.zarr",
        "infer.store=all",
        "train.workers=2",
        "--out",
        folder / "run",
    )
    assert "data.face_size is unused" in printed and "Could not log" not in printed
    return folder


def test_the_cube_holds_the_source_on_its_own_grid(folder):
    source = xr.load_dataset(folder / "region.nc")["2m_temperature"].sortby("latitude")
    target = distheat.open_cube(folder / "run").target
    assert target.dims == ("time", "latitude", "longitude") and target.longitude[0] < 0
    xr.testing.assert_allclose(target, source.sel(time=target.time))
    assert 0.1 < target.isnull().mean() < 0.9


def test_scores_are_weighted_by_area_over_the_land(folder):
    ensemble = distheat.open_ensemble(folder / "run", "test").sel(lead=2)
    mean, truth = ensemble.forecast.mean("member").values, ensemble.obs.values
    land = np.isfinite(truth)
    area = np.broadcast_to(np.cos(np.deg2rad(ensemble.latitude.values))[:, None], truth.shape)[land]
    auc = (
        distheat.open_results(folder / "run")
        .tables["auc"]
        .set_index(["split", "method", "quantile", "lead"])
        .auc
    )
    expected = roc_auc_score(truth[land] >= 0, mean[land], sample_weight=area)
    assert auc["test", "mean", 0.5, 2] == pytest.approx(expected, abs=1e-4)
    assert abs(expected - roc_auc_score(truth[land] >= 0, mean[land])) > 5e-4
    assert auc["test:truth", "truth", 0.9, 2] > 1 - 1e-4


def test_a_forecast_lies_on_the_region_whichever_source_covers_it(folder, tmp_path):
    def forecast(name, *more):
        return command("forecast", folder / "run", "--date", DATE, "--out", tmp_path / name, *more)

    assert forecast("own.nc").status == forecast("cut.nc", "--source", folder / "globe.nc").status == 0
    own, cut = (xr.load_dataset(tmp_path / name) for name in ("own.nc", "cut.nc"))
    xr.testing.assert_allclose(own.probability, cut.probability)
    stored = distheat.open_ensemble(folder / "run", "test").sel(time=DATE)
    expected = stored.forecast.mean("member").where(stored.obs.notnull())
    np.testing.assert_allclose(own.mean_anomaly, expected, atol=1e-5)
    np.testing.assert_array_equal(own.longitude, stored.longitude)
    assert np.allclose(np.diff(own.longitude_bounds), 5.625) and not cf_complaints(tmp_path / "own.nc")

    xr.load_dataset(folder / "globe.nc").sel(longitude=slice(0, 90)).to_netcdf(tmp_path / "east.nc")
    status, text = forecast("refused.nc", "--source", tmp_path / "east.nc")
    assert status == 2 and "does not cover the run's region" in text


def test_exported_cases_lie_on_the_same_grid(folder, tmp_path):
    succeed("export", folder / "run", "--out", tmp_path / "cases.nc")
    cases, cube = xr.load_dataset(tmp_path / "cases.nc"), distheat.open_cube(folder / "run")
    np.testing.assert_array_equal(cases.longitude, cube.longitude)
    np.testing.assert_array_equal(cases.event[0, 0, 0].isnull(), cube.target[0].isnull())


def test_the_logged_model_takes_the_region_s_fields(folder, tmp_path, monkeypatch):
    uri, record = store_of(Folder(folder / "run"))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    monkeypatch.setattr(sys, "path", list(sys.path))  # MLflow puts the model's own code first
    import mlflow.pyfunc

    model = mlflow.pyfunc.load_model(f"runs:/{record.run_id}/forecaster", dst_path=str(tmp_path))
    cube = distheat.open_cube(folder / "run").sel(time=slice(None, DATE)).isel(time=slice(-4, None))
    fields = {"2m_temperature": cube["2m_temperature"], "target": cube.target}
    fields["geopotential_500"] = cube.geopotential.sel(level=500)
    days = {"date": np.array([DATE])} | {name: field.values[None] for name, field in fields.items()}
    stored = distheat.open_ensemble(folder / "run", "test").forecast.sel(time=DATE)
    np.testing.assert_allclose(model.predict(days)["anomaly"][0] + 0 * stored, stored, atol=1e-5)
