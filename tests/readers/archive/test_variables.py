import pickle

import numpy as np
import pytest
import xarray as xr
from scipy.special import roots_legendre

from distheat.core.errors import UserError
from distheat.grids.cube import Cube
from distheat.grids.regrid import conservative
from distheat.readers.archive.simulated import simulated_weather
from distheat.settings.data import PAPER_INPUTS
from tests.readers.archive.sources import LATITUDE, dates, opened, reviewed, saved, uniform, weather, whole

UPPER = ["2m_temperature", "geopotential"]


def height(**options):
    return weather(**{"name": "z", "units": "m2 s-2", "centre": 5e4, "levels": [850, 700, 500]} | options)


def winds(east, north, hours=6):
    return [
        uniform(values, hours, name=name, units="m/s", levels=[500])
        for name, values in (("u", east), ("v", north))
    ]


def test_cmip_heights_in_pascals_equal_geopotential_in_hectopascals(tmp_path):
    z = height()
    cmip = (z.z / 9.80665).assign_attrs(units="m").to_dataset(name="zg").rename(level="plev")
    cmip = cmip.assign_coords(plev=("plev", [85000.0, 70000.00000001, 50000.0], {"units": "Pa"}))
    by_level = [z.sel(level=700), z.sel(level=[500])]
    expected = conservative(z.latitude, z.longitude, Cube(4))(z.z.sel(level=[500, 700]))
    for number, files in enumerate(([z], [cmip], by_level)):
        archive = opened(saved(tmp_path / str(number), weather(), *files), inputs=UPPER)
        assert archive.channels[1:] == (("geopotential", 500, "m2 s-2"), ("geopotential", 700, "m2 s-2"))
        np.testing.assert_allclose(whole(archive)[0][:, 1:], expected, rtol=1e-6)


def test_orography_is_not_taken_for_geopotential(tmp_path):
    surface = xr.merge([weather(), height(levels=None)])
    with pytest.raises(UserError, match="'z' is not taken for geopotential"):
        opened(saved(tmp_path, surface), inputs=UPPER)
    assert whole(opened(saved(tmp_path, surface, height()), inputs=UPPER))[0].shape == (6, 3, 96)


def test_one_unlabelled_level_is_read_when_the_settings_vouch_for_it(tmp_path):
    source = saved(tmp_path, weather(), height(levels=None))
    assert len(opened(source, inputs=UPPER, levels=500, names={"geopotential": "z"}).channels) == 2
    with pytest.raises(UserError, match="no pressure coordinate"):
        opened(source, inputs=UPPER, names={"geopotential": "z"})


def test_speed_is_the_mean_of_each_steps_speed(tmp_path):
    source = saved(tmp_path, weather(1, hours=6), *winds([3, -3, 3, -3], [4, -4, -4, 4]))
    np.testing.assert_allclose(whole(opened(source, inputs="wind_speed", levels=500))[0], 5)


def test_a_stored_speed_is_read(tmp_path):
    stored = uniform([36] * 4, 6, name="ws", units="km/h", levels=[500])
    source = saved(tmp_path, weather(1, hours=6), stored, *winds([3] * 4, [4] * 4))
    np.testing.assert_allclose(whole(opened(source, inputs="wind_speed", levels=500))[0], 10)


def test_vorticity_of_a_rotating_atmosphere_on_a_flipped_grid(tmp_path):
    east, north = winds([1] * 4, [0] * 4)
    east["u"] = (east.u * 30 * np.cos(np.deg2rad(east.latitude))).assign_attrs(units="m/s")
    flipped = [
        wind.isel(latitude=slice(None, None, -1)).transpose("longitude", ...) for wind in (east, north)
    ]
    inputs, _ = whole(opened(saved(tmp_path, weather(1, hours=6), *flipped), inputs="vorticity", levels=500))
    largest = 2 * 30 / 6.371e6
    np.testing.assert_allclose(
        inputs[0, 0], largest * np.sin(np.deg2rad(Cube(4).latitude)), atol=0.05 * largest
    )


def test_insolation_follows_the_season(tmp_path):
    archive = opened(saved(tmp_path, weather(1, first="2001-06-21")), inputs="toa_incident_solar_radiation")
    sunlight, latitude = whole(archive)[0][0, 0], Cube(4).latitude
    assert np.all(sunlight[latitude < -70] == 0)
    assert np.all(sunlight[latitude > 70] > 480)


def test_the_target_need_not_be_an_input(tmp_path):
    upper = weather(name="t", levels=[850, 500], seed=1)
    source = saved(tmp_path, weather(), upper)
    archive = opened(source, target="temperature", target_level=850)
    inputs, target = whole(archive)
    assert (archive.targets[0], inputs.shape) == (("temperature", 850, "K"), (6, 1, 96))
    np.testing.assert_allclose(
        target, conservative(LATITUDE, upper.longitude, Cube(4))(upper.t[:, 0]), rtol=1e-6
    )
    with pytest.raises(UserError, match=r"in data\.target_level"):
        opened(source, target="temperature")
    with pytest.raises(UserError, match=r"Remove data\.target_level"):
        opened(source, target_level=850)


def test_any_variable_can_be_used_by_its_own_name(tmp_path):
    archive = opened(
        saved(tmp_path, uniform([20, 21], name="WBGT", units="degC")), inputs="wbgt", target="wbgt"
    )
    assert archive.targets[0] == ("wbgt", None, "K")
    np.testing.assert_allclose(whole(archive)[1][:, 0], [293.15, 294.15])


def test_variables_may_have_different_grids_and_gaussian_ones(tmp_path):
    gaussian = np.rad2deg(np.arcsin(roots_legendre(13)[0]))
    smooth = height().assign_coords(latitude=gaussian)
    smooth.z.values[:] = 1000 * np.sin(np.deg2rad(gaussian))[:, None]
    archive = opened(saved(tmp_path, weather(), smooth), inputs=UPPER)
    np.testing.assert_array_equal(archive.latitude, LATITUDE)
    np.testing.assert_allclose(whole(archive)[0][0, 1], 1000 * np.sin(np.deg2rad(Cube(4).latitude)), atol=40)


def test_a_member_must_be_chosen_by_its_label(tmp_path):
    members = xr.concat([uniform([280]), uniform([290])], "number").assign_coords(number=[7, 0])
    source = saved(tmp_path, members)
    assert whole(opened(source, select={"number": 0}))[1][0, 0] == 290
    for select, message in (
        ({}, r"data\.select\.number"),
        ({"number": 1}, "'7', '0'"),
        ({"numbr": 0}, "mean"),
    ):
        with pytest.raises(UserError, match=message):
            opened(source, select=select)


def test_coordinates_can_be_named_outright(tmp_path):
    source = saved(tmp_path, weather().rename(latitude="j", longitude="i"))
    with pytest.raises(UserError, match=r"data\.names\.latitude"):
        opened(source)
    assert len(opened(source, names={"latitude": "j", "longitude": "i"}).latitude) == 13


def test_a_mask_in_percent_on_its_own_grid(tmp_path):
    mask = weather(name="sftlf", units="%").isel(time=0, longitude=slice(None, None, 2), drop=True)
    mask.sftlf.values[:] = np.where(LATITUDE > 0, 100, np.nan)[:, None]
    land, latitude = opened(saved(tmp_path, weather(), mask)).land_mask(), Cube(4).latitude
    assert np.all(land[latitude > 25] == 1)
    assert np.all(land[latitude < 0] == 0)


def described(name, **attributes):
    dataset = weather(name=name)
    dataset[name].attrs |= attributes
    return dataset


@pytest.mark.parametrize(
    ("files", "settings", "message"),
    [
        ([xr.merge([weather(), weather(name="tas")])], {}, "Both 't2m' and 'tas'"),
        ([described("t", standard_name="air_temperature")], {}, "lacks 2m_temperature; it has t"),
        ([described("x", standard_name="air_temperature").assign_coords(height=100.0)], {}, "lacks 2m_temp"),
        (
            [described("x", standard_name="air_temperature", cell_methods="time: maximum")],
            {},
            "lacks 2m_temp",
        ),
        ([described("x", long_name="2 metre dewpoint temperature")], {}, "lacks 2m_temperature"),
        ([weather(units="m")], {}, "is in 'm', which cannot be converted to 'K'"),
        ([weather(), height(units=None)], {"inputs": UPPER}, "has no units"),
        (
            [weather(), height()],
            {"inputs": UPPER, "levels": 300},
            "no level at 300 hPa: it has 500, 700, 850",
        ),
        ([weather()], {"inputs": "2m_temperatur"}, "Did you mean '2m_temperature'"),
        ([weather()], {"names": {"2m_temperature": "t2"}}, "Did you mean 't2m'"),
        ([weather()], {"names": {"2m_temprature": "t2m"}}, "Did you mean '2m_temperature'"),
        ([weather()], {"target": "toa_incident_solar_radiation"}, "no anomalies"),
        (
            [weather(), weather(first="2002-01-01").isel(longitude=slice(None, None, 2))],
            {},
            "different grids",
        ),
        ([weather(), height(first="2002-01-01")], {"inputs": UPPER}, "no day in common"),
        ([weather().assign_attrs(source_id=model) for model in "AB"], {}, "different models"),
    ],
)
def test_doubt_is_refused_and_not_guessed_away(tmp_path, files, settings, message):
    with pytest.raises(UserError, match=message):
        opened(saved(tmp_path, *files), **settings)


def test_plasim_gives_the_papers_fifteen_channels(shared_data):
    archive = opened(str(shared_data / "plasim" / "plasim_2010.nc"), inputs=PAPER_INPUTS)
    assert (len(archive.channels), dates(archive)[0], archive.simulated) == (15, "2010-01-08", True)
    with xr.open_dataset(archive.local_paths[0]) as file:
        regrid = conservative(file.latitude, file.longitude, Cube(4))
        piece = pickle.loads(pickle.dumps(archive)).read(archive.days[[3, 40]])
        place = archive.channels.index(("specific_humidity", 700, "kg kg-1"))
        np.testing.assert_allclose(
            piece.inputs[:, place], regrid(file.specific_humidity[[3, 40], 1]), rtol=1e-5
        )
        np.testing.assert_allclose(archive.land_mask(), regrid(file.land_sea_mask), atol=1e-6)


def test_simulated_weather_is_read_a_year_at_a_time():
    archive = opened("simulated")
    assert (dates(archive)[0], dates(archive)[-1]) == ("2000-01-01", "2009-12-31")
    assert (archive.simulated, archive.local_paths) == (True, [])
    pieces = archive.pieces(archive.days)
    assert [set(archive.calendar.years(days)) for days in pieces] == [{year} for year in range(2000, 2010)]
    year = simulated_weather(2001, 2001)
    expected = conservative(year.latitude, year.longitude, Cube(4))(year["2m_temperature"][:5])
    np.testing.assert_array_equal(archive.read(pieces[1][:5]).targets[:, 0], expected)


def test_extremes_among_several_targets_are_made_from_shorter_steps(tmp_path):
    source = saved(tmp_path / "hourly", uniform([280.0, 290, 300, 286, 281, 279, 295, 285], hours=6))
    archive = opened(source, target=["tmax", "minimum_2m_temperature", "2m_temperature"])
    assert [target.name for target in archive.targets] == ["tmax", "minimum_2m_temperature", "2m_temperature"]
    np.testing.assert_allclose(archive.read(archive.days).targets[..., 0], [[300, 280, 289], [295, 279, 285]])
    with pytest.raises(UserError, match=r"lacks the target tmax.*one value a day"):
        opened(saved(tmp_path / "daily", weather()), target=["tmax", "tmin"])


def test_a_target_called_tmin_is_screened_as_a_temperature(tmp_path):
    night = weather(name="mn2t")
    night["mn2t"][2, 3, 4] = 0
    archive = opened(
        saved(tmp_path, xr.merge([weather(), weather(name="mx2t"), night])), target=["tmax", "tmin"]
    )
    usable, warnings = reviewed(archive)
    assert (
        usable.tolist() == [True, True, False, True, True, True] and "tmin has values outside" in warnings[0]
    )
