import numpy as np
import pytest
from matplotlib.text import Text

from distheat.report.figures.projections import mollweide
from distheat.report.figures.style import house_style
from distheat.report.forecast.pictures import forecast_sheets
from distheat.settings.verify import EventSettings
from tests.report.made_up import made_up_forecast


def first_sheet(**changes):
    with house_style():
        return next(forecast_sheets(*made_up_forecast(**changes)))[1]


def colour_at(panel, longitude, latitude):
    pixels = panel.images[0].get_array()
    x, y = mollweide(np.array(longitude), np.array(latitude))
    return pixels[int((y + 1) / 2 * pixels.shape[0]), int((x + 2) / 4 * pixels.shape[1]), :3].tolist()


@pytest.mark.parametrize("west", [0, -180])
def test_each_value_is_drawn_at_its_place_in_either_longitude_convention(west):
    longitude, probability = np.arange(72) * 5.0 + west, np.zeros((2, 4, 37, 72))
    probability[0, 0, 28, longitude % 360 == 260] = 1  # 50°N, 100°W
    probability[0, 0, 12, longitude == 0] = np.nan  # 30°S, on the seam of one convention
    today, tomorrow, *_ = first_sheet(longitude=longitude, probability=probability).panels
    assert colour_at(today, -100, 50) == [128, 0, 38]
    assert colour_at(today, -1.5, -30) == colour_at(today, 1.5, -30) == [176, 176, 176]
    for place in ((100, 50), (-100, -50), (-95, 50), (-100, 45)):
        assert colour_at(today, *place) == [255, 255, 255]
    assert colour_at(tomorrow, -100, 50) == [255, 255, 255]


def test_panels_give_the_valid_day_its_skill_and_whether_it_is_out_of_season():
    sheet = first_sheet(simulated=True)
    assert [panel.get_title() for panel in sheet.panels] == [
        "Day 1, 2015-09-01, skill 0.40",
        "Day 2, 2015-09-02, skill 0.10",
        "Day 3, 2015-09-03*, skill 0.00",
        "Day 4, 2015-09-04*",
    ]
    words = " ".join(text.get_text() for text in sheet.figure.findobj(Text))
    assert "unreliable" in words and "Simulated weather" in words and "21.0%" in words


def test_an_invented_planet_gets_its_own_coasts():
    land = np.zeros((37, 72))
    land[20:24, 2:6] = 1  # 10° to 25°, north and east
    x, y = first_sheet(invented_land=land.ravel()).panels[0].lines[0].get_data()
    assert 0 < np.nanmin(x) < np.nanmax(x) < 0.35 and 0 < np.nanmin(y) < np.nanmax(y) < 0.4


def test_a_spell_is_called_a_spell():
    sheet = first_sheet(event=EventSettings(spell_days=3, tail="cold"))
    assert sheet.title == "Probability of a cold spell of 3 days at q = 0.8"
