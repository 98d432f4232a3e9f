"""Sources that are not global, and boxes that are cut out of larger ones."""

import pickle

import numpy as np
import pytest
import xarray as xr
import zarr

from distheat.core.errors import UserError
from distheat.grids.cube import Cube
from distheat.readers.archive.archive import open_archive
from distheat.readers.archive.derived import EARTH_RADIUS, regional_vorticity
from distheat.settings.loading import load_settings
from tests.readers.archive.sources import opened, reviewed, saved, whole, write_grib

GLOBE = np.arange(-90, 91, 5.0), np.arange(0, 360, 5.0)


def known(latitude, longitude):
    """A temperature that tells where it is."""
    return 280 + np.asarray(latitude) / 10 + np.asarray(longitude) % 360 / 1000


def gridded(latitude, longitude, days=3, name="t2m", units="K"):
    latitude, longitude = np.asarray(latitude, float), np.asarray(longitude, float)
    values = known(latitude[:, None], longitude) + np.arange(days)[:, None, None]
    times = np.datetime64("2001-01-01", "ns") + np.arange(days) * np.timedelta64(1, "D")
    coordinates = {"time": times, "latitude": latitude, "longitude": longitude}
    return xr.Dataset({name: (list(coordinates), values, {"units": units})}, coordinates)


def assert_in_place(archive):
    domain = archive.domain
    np.testing.assert_allclose(whole(archive)[1][0], known(domain.latitude, domain.longitude), atol=5e-5)


@pytest.mark.parametrize("order", [1, -1], ids=["northward", "southward"])
@pytest.mark.parametrize(
    ("longitude", "ends"),
    [
        (np.arange(97, 104), (97, 103)),
        (np.arange(-3, 4), (-3, 3)),
        ([0, 1, 2, 3, 357, 358, 359], (-3, 3)),
        ([-180, -179, -178, -177, 177, 178, 179], (177, 183)),
        (np.arange(250, 257), (-110, -104)),
        (np.float32(np.arange(7) / 10 - 0.3), (-0.3, 0.3)),
    ],
)
def test_a_regional_source_keeps_its_grid_from_west_to_east(tmp_path, longitude, ends, order):
    archive = opened(saved(tmp_path, gridded(np.arange(40, 45)[::order], longitude)))
    assert archive.domain.shape == (1, 5, 7)
    assert archive.domain.columns == pytest.approx(np.linspace(*ends, 7), abs=1e-4)
    assert archive.domain.rows == (40, 41, 42, 43, 44)
    assert_in_place(pickle.loads(pickle.dumps(archive)))


@pytest.mark.parametrize("west", [0, -180])
@pytest.mark.parametrize(
    ("box", "columns"),
    [
        ([10, 30, 20, 40], (20, 40, 5)),
        ([8, 32, -12, 12], (-10, 10, 5)),
        ([10, 30, 350, 10], (-10, 10, 5)),
        ([10, 30, 170, -170], (170, 190, 5)),
        ([10, 30, 170, 190], (170, 190, 5)),
        ([10, 30, -180, 180], (0, 355, 72)),
    ],
)
def test_a_box_is_cut_from_a_global_source(tmp_path, west, box, columns):
    archive = opened(saved(tmp_path, gridded(GLOBE[0][::-1], GLOBE[1] + west)), region=box)
    assert archive.domain.rows == (10, 15, 20, 25, 30)
    assert archive.domain.columns == pytest.approx(np.linspace(*columns))
    assert archive.domain.is_ring == (columns[2] == 72)
    assert_in_place(pickle.loads(pickle.dumps(archive)))


def test_a_box_is_cut_from_grib_and_from_a_file_that_stores_longitude_first(tmp_path):
    write_grib(tmp_path / "one.grib", gridded(GLOBE[0][::-1], GLOBE[1]).t2m)
    turned = saved(tmp_path / "turned", gridded(*GLOBE).transpose("time", "longitude", "latitude"))
    first, second = (opened(str(one), region=[60, 90, -10, 10]) for one in (tmp_path / "one.grib", turned))
    assert_in_place(second)
    np.testing.assert_allclose(whole(first)[1], whole(second)[1], atol=1e-3)


def test_only_the_chunks_that_a_box_touches_are_read_and_each_once(tmp_path, monkeypatch):
    gridded(*GLOBE).to_zarr(
        tmp_path / "a.zarr", encoding={"t2m": {"chunks": (3, 10, 12)}}, consolidated=False
    )
    gridded(*GLOBE).to_zarr(
        tmp_path / "b.zarr", encoding={"t2m": {"chunks": (3, 10, 72)}}, consolidated=False
    )
    asked, get = [], zarr.storage.StorePath.get

    def watched(self, *arguments, **options):
        asked.append(self.path)
        return get(self, *arguments, **options)

    monkeypatch.setattr(zarr.storage.StorePath, "get", watched)
    for name, expected in (("a", ["0/2/0", "0/2/5"]), ("b", ["0/2/0"])):
        asked.clear()
        assert_in_place(opened(str(tmp_path / f"{name}.zarr"), region=[10, 30, -10, 10]))
        assert sorted(path.partition("t2m/c/")[2] for path in asked if "t2m/c/" in path) == expected


def test_coarsening_averages_by_area_over_the_cells_that_have_values(tmp_path):
    dataset = gridded(np.arange(50, 77, 3), np.arange(-5, 6))
    dataset.t2m[:, :2, :2] = np.nan
    dataset.t2m[:, 2, 2] = np.nan
    archive = opened(saved(tmp_path, dataset), coarsen=2)
    area = np.cos(np.deg2rad(dataset.latitude)) * dataset.t2m.notnull()
    blocks = {"latitude": 2, "longitude": 2, "boundary": "trim"}
    expected = (dataset.t2m * area).coarsen(**blocks).sum() / area.coarsen(**blocks).sum().where(
        lambda a: a > 0
    )
    assert archive.domain.rows == pytest.approx(expected.latitude.values)
    assert archive.domain.columns == pytest.approx(expected.longitude.values)
    np.testing.assert_allclose(whole(archive)[1].reshape(3, 4, 5), expected, atol=5e-5)
    assert any("1 row in the north and 1 column in the east" in note for note in archive.notes)


def test_the_sea_of_a_land_only_source_stays_missing_though_coordinates_are_rounded(tmp_path):
    latitude, longitude = 40 + np.arange(6) / 10, 250.1 + np.arange(7) / 10
    land, soil = gridded(latitude, longitude), gridded(np.float32(latitude), np.float32(longitude))
    soil = (soil / 1000).rename(t2m="swvl1")
    soil.swvl1.attrs["units"] = "m3 m-3"
    land.t2m[:, :, :3] = soil.swvl1[:, :, :3] = np.nan
    archive = opened(saved(tmp_path, land, soil), inputs=["2m_temperature", "volumetric_soil_water_layer_1"])
    missing = np.isnan(whole(archive)[0]).reshape(3, 2, 6, 7)
    assert missing[..., :3].all() and not missing[..., 3:].any()
    assert reviewed(archive).usable.all()


def test_a_variable_on_a_larger_and_coarser_grid_is_regridded_to_the_target(tmp_path):
    fine = gridded(np.arange(8, 13), np.arange(-2, 3))
    source = saved(tmp_path, fine, gridded(*GLOBE, name="sst"))
    archive = opened(source, inputs=["2m_temperature", "sea_surface_temperature"])
    np.testing.assert_allclose(whole(archive)[0][0, 1], known(10, 0), atol=5e-5)
    assert any("sea_surface_temperature is on another grid" in note for note in archive.notes)


def test_regional_vorticity_is_that_of_solid_rotation_and_of_shear_across_greenwich():
    latitude, longitude = np.arange(30, 50, 0.5), np.r_[0:5.0, 355:360.0]
    north, east = np.deg2rad(latitude)[:, None], np.deg2rad((longitude + 180) % 360 - 180)
    found = regional_vorticity(np.cos(north) + 0 * east, east + 0 * north, latitude, longitude)
    np.testing.assert_allclose(
        found * EARTH_RADIUS, 2 * np.sin(north) + 1 / np.cos(north) + 0 * east, rtol=6e-3
    )


def rotated(names=("rlat", "rlon")):
    dataset = gridded(np.arange(5), np.arange(6)).rename(latitude=names[0], longitude=names[1])
    dataset.t2m.attrs["grid_mapping"] = "pole"
    return dataset.assign(pole=((), 0, {"grid_mapping_name": "rotated_latitude_longitude"}))


def curvilinear():
    dataset = gridded(np.arange(5), np.arange(6)).rename(latitude="y", longitude="x")
    return dataset.assign_coords(lat=dataset.y + 0.1 * dataset.x, lon=dataset.x - 0.1 * dataset.y)


SMALL = gridded(np.arange(40, 50), np.arange(10, 20))
REFUSED = {
    "three rows": ([SMALL.isel(latitude=slice(3))], {}, "too small.*3 × 10 cells.*4 × 4.*larger source"),
    "one point": ([SMALL.isel(latitude=[0], longitude=[0])], {}, "too small.*1 × 1"),
    "a small box": ([SMALL], {"region": [41, 42, 11, 18]}, "too small.*Widen data.region"),
    "a box between points": ([SMALL], {"region": [41.2, 41.4, 11, 18]}, "too small.*holds no point"),
    "too coarse": ([SMALL], {"coarsen": 3}, "too small.*makes 3 × 3.*lower data.coarsen"),
    "a box elsewhere": ([SMALL], {"region": [0, 10, 10, 19]}, "lies outside the source.*latitude 40 to 49"),
    "a box half out": ([SMALL], {"region": [40, 49, 0, 15]}, "partly outside the source"),
    "west and east swapped": ([SMALL], {"region": [40, 49, 18, 11]}, "outside the source"),
    "a row left out": ([SMALL.drop_isel(latitude=4)], {}, "gap between the latitudes 43 and 45"),
    "a globe without its pole": (
        [gridded(GLOBE[0][2:], GLOBE[1])],
        {},
        "nearly global.*south of latitude -80",
    ),
    "a globe without a column": (
        [gridded(GLOBE[0], GLOBE[1][1:])],
        {},
        "nearly global.*columns.*data.region",
    ),
    "a rotated grid": ([rotated()], {}, "rotated grid.*remapbil"),
    "one that says lat and lon": ([rotated(("lat", "lon"))], {}, "rotated grid"),
    "a curvilinear grid": ([curvilinear()], {}, "curvilinear grid.*remapbil"),
    "an input on half the region": (
        [SMALL, SMALL.isel(longitude=slice(5)).rename(t2m="sst")],
        {"inputs": ["2m_temperature", "sea_surface_temperature"]},
        "'sst'.*does not cover the run's region.*data.region",
    ),
    "a regional input beside a global target": (
        [gridded(*GLOBE), SMALL.rename(t2m="sst")],
        {"inputs": ["2m_temperature", "sea_surface_temperature"]},
        "'sst'.*is regional.*data.region",
    ),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_cannot_be_a_region_is_refused_with_the_cause(tmp_path, case):
    datasets, settings, message = REFUSED[case]
    with pytest.raises(UserError, match=message):
        opened(saved(tmp_path, *datasets), **settings)


@pytest.mark.parametrize("box", ["[21,97,5,106]", "[5,21,97]", "[5,21,97,97]", "[5,21,0,400]", "Thailand"])
def test_a_box_that_is_no_box_is_refused_in_the_settings(box):
    with pytest.raises(UserError, match=r"data.region.*(south, north, west, east|give 0 and 360)"):
        load_settings(None, [f"data.region={box}"])


def test_a_globe_with_a_row_left_out_stays_a_globe_and_says_so(tmp_path):
    archive = opened(saved(tmp_path, gridded(*GLOBE).drop_sel(latitude=20)))
    assert archive.domain == Cube(4)
    assert any("gap between the latitudes 15 and 25" in warning for warning in archive.warnings)


def test_half_a_step_at_the_poles_and_a_stretched_grid_are_no_gaps(tmp_path):
    assert not opened(
        saved(tmp_path / "poles", gridded([-90, *np.arange(-87.5, 90, 5), 90], GLOBE[1]))
    ).warnings
    assert_in_place(
        opened(saved(tmp_path / "stretched", gridded(np.cumsum(1.3 ** np.arange(9)), np.arange(5))))
    )


def test_a_nearly_global_grid_is_a_region_on_request(tmp_path):
    archive = opened(saved(tmp_path, gridded(GLOBE[0][2:], GLOBE[1])), region=[-80, 90, 0, 360])
    assert archive.domain.shape == (1, 35, 72)


def test_settings_of_the_other_kind_of_domain_are_named_as_unused(tmp_path):
    region = opened(saved(tmp_path / "region", SMALL), regrid="nearest", weights="absent.nc")
    assert [text.split()[0] for text in region.warnings] == ["data.face_size", "data.regrid", "data.weights"]
    (warning,) = opened(saved(tmp_path / "globe", gridded(*GLOBE)), coarsen=2).warnings
    assert warning.startswith("data.coarsen is unused")


def test_a_later_source_is_read_on_the_region_of_the_run_or_refused(tmp_path):
    trained = opened(saved(tmp_path / "own", gridded(GLOBE[0][20:25], GLOBE[1][2:9])))

    def later(name, dataset):
        data = trained.data.model_copy(update={"source": (saved(tmp_path / name, dataset),)})
        return open_archive(data, trained.domain)

    np.testing.assert_array_equal(whole(later("globe", gridded(*GLOBE)))[1], whole(trained)[1])
    with pytest.raises(UserError, match=r"does not cover the run's region.*--source"):
        later("short", gridded(GLOBE[0][21:25], GLOBE[1][2:9]))


@pytest.mark.parametrize(
    ("hour", "attributes", "said"),
    [
        (12, {"GRIB_stepType": "instant"}, "are 12 UTC snapshots, not daily means"),
        (6, {"cell_methods": "time: point"}, "are 06 UTC snapshots"),
        (12, {}, "may be snapshots"),
        (12, {"cell_methods": "time: mean"}, None),
        (0, {"GRIB_stepType": "instant"}, "either 00 UTC snapshots or daily"),
        (0, {}, None),
    ],
)
def test_one_snapshot_a_day_is_not_passed_off_as_a_daily_mean(tmp_path, hour, attributes, said):
    dataset = SMALL.assign_coords(time=SMALL.time + np.timedelta64(hour, "h")).copy(deep=True)
    dataset.t2m.attrs.update(attributes)
    notes = [note for note in opened(saved(tmp_path, dataset)).notes if "snapshots" in note]
    assert [said in note for note in notes] == ([True] if said else [])
