"""Files and pictures of made-up probabilities, for each way in which sites can lie."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from distheat.core.calendars import Calendar
from distheat.report.figures.style import house_style
from distheat.report.site_forecast import pictures, table
from distheat.report.site_forecast.chart import station_chart
from distheat.report.site_forecast.fields import Fields, Places, Product
from distheat.report.site_forecast.netcdf import write_netcdf
from distheat.settings.verify import EventSettings
from tests.report.conventions import cf_complaints

NOON = 11_500 * 86_400 + 43_200  # of 2001-06-27
MESH = np.stack(np.meshgrid([50.0, 51, 52], [0.0, 1, 2, -2, -1], indexing="ij"), axis=-1).reshape(-1, 2)
LAND = MESH[MESH[:, 1] != 1][1:]
SCATTERED = np.random.default_rng(0).uniform([40, -10], [55, 20], (200, 2))


def made(places, leads=(0.125, 1.125), starts=1, **changes):
    shape = (2, starts, len(leads), places.count)
    values = np.random.default_rng(1).uniform(size=shape).astype(np.float32)
    skill = np.full((2, len(leads)), 0.2)
    product = Product(
        Calendar(),
        (0.8, 0.9),
        np.array(leads),
        places,
        "emos",
        skill,
        skill,
        "t2m",
        "degC",
        EventSettings(),
        9,
        True,
        "run",
        "source",
        has_hours=True,
        late=-9 * 3600,
    )
    fields = Fields(NOON + 86_400 * np.arange(starts), values, values, 20 + values, values[0])
    return replace(product, **changes), fields


def test_the_land_of_a_grid_keeps_its_places_and_its_days_their_dates(tmp_path):
    product, fields = made(Places(len(LAND), points=LAND, on_axes=True))
    write_netcdf(tmp_path / "f.nc", product, [fields], is_test_period=False)
    file = xr.load_dataset(tmp_path / "f.nc")
    assert cf_complaints(tmp_path / "f.nc") == [] and file.longitude.values.tolist() == [-2, -1, 0, 1, 2]
    at = {name: xr.DataArray(axis) for name, axis in zip(("latitude", "longitude"), LAND.T, strict=True)}
    np.testing.assert_array_equal(file.probability.sel(at), fields.probability[:, 0])
    assert file.probability.count() == fields.probability.size
    assert file.time[0] == np.datetime64("2001-06-27T15") and file.date[0] == np.datetime64("2001-06-28")


@pytest.mark.parametrize(
    ("places", "leads", "dims"),
    [
        (Places(1, np.array(["Zürich"], object), MESH[:1], has_dimension=False), [np.nan], ()),
        (Places(3, points=MESH[:3], weights=np.array([1.0, 2, 3])), [1, 2], ("site",)),
    ],
)
def test_a_test_period_is_written_in_pieces_and_both_formats_agree(
    tmp_path, monkeypatch, places, leads, dims
):
    product, whole = made(places, leads, starts=5, calendar=Calendar("360_day"))
    event = np.where(whole.probability < 0.2, np.nan, whole.probability > 0.6)
    pieces = [
        Fields(
            whole.starts[some],
            *(one[..., some, :, :] for one in list(vars(whole).values())[1:5]),
            event[:, some],
        )
        for some in (slice(2), slice(2, 5))
    ]
    monkeypatch.setattr(table, "_ROWS_AT_ONCE", 7)
    write_netcdf(tmp_path / "f.nc", product, pieces, is_test_period=True)
    table.write_table(tmp_path / "f.csv", product, pieces)
    file, rows = xr.load_dataset(tmp_path / "f.nc"), pd.read_csv(tmp_path / "f.csv")
    assert file.probability.dims == ("start", "quantile", "lead", *dims)
    np.testing.assert_array_equal(file.event.transpose("quantile", ...).values.ravel(), event.ravel())
    known = np.isfinite(np.moveaxis(event, 0, -1).ravel())
    for name in ("probability", "threshold", "event"):
        np.testing.assert_allclose(
            rows[name], file[name].transpose(..., "quantile").values.ravel()[known], rtol=1e-6
        )
    assert set(rows.valid) <= {time.strftime("%Y-%m-%dT%H:%M") for time in file.time.values.ravel()}
    assert rows.start.isna().all() == rows.lead.isna().all() == ("lead" not in file.coords) == (not dims)
    assert table.is_table((tmp_path / "f.csv").read_bytes())


def test_the_chart_shows_the_likeliest_stations_under_their_own_names():
    names = np.array([f"$s_{number}$" for number in range(26)], object)
    product, fields = made(Places(26, names), brier_skill=np.array([[0.3, -0.1], [0.3, 0.1]]))
    fields.probability[..., 3], fields.probability[..., 7] = 0, np.nan
    with house_style():
        sheet = station_chart(product, fields)
    assert [panel.get_title() for panel in sheet.panels] == list(np.delete(names, [3, 7]))
    _, line, hollow = sheet.panels[3].lines[:3]
    np.testing.assert_allclose(line.get_ydata(), 100 * fields.probability[0, 0, :, 4])
    assert list(hollow.get_xdata()) == [1.125]


@pytest.mark.parametrize("points", [LAND, SCATTERED])
def test_maps_show_each_value_at_its_place(monkeypatch, points):
    monkeypatch.setattr(pictures, "draw_forecast", lambda *arguments: arguments)
    product, fields = made(Places(len(points), points=points, on_axes=points is LAND))
    forecast, headings = pictures.draw_pictures(product, fields)
    assert headings == ("from 2001-06-27 12:00", ["Day 0.125, 2001-06-28", "Day 1.125, 2001-06-29"])
    row = np.abs(forecast.latitude[:, None] - points[:, 0]).argmin(axis=0)
    column = np.abs((forecast.longitude[:, None] - points[:, 1] + 180) % 360 - 180).argmin(axis=0)
    assert (forecast.probability[..., row, column] == fields.probability[:, 0]).mean() > 0.98
