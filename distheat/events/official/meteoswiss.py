"""The levels of MeteoSwiss's heat warnings, which go by the daily mean temperature (natural-hazards.ch).

Each name here stands for its level or a higher one.
"""

from functools import partial

from distheat.events.condition import Condition, Wave
from distheat.events.in_wave import InWave
from distheat.events.terms import Terms


def warning_day(terms: Terms, degrees: int, days: int) -> Condition:
    """A day in a run of at least so many `days` whose mean reaches `degrees` °C."""
    day = terms.at_least(f"{degrees} degC", "tmean")
    return InWave(Wave(day, days)) if days > 1 else day


DEFINITIONS = {
    "meteoswiss": ("MeteoSwiss's heat wave, level 3", partial(warning_day, degrees=25, days=3)),
    "meteoswiss_2": ("MeteoSwiss's heat warning, level 2", partial(warning_day, degrees=25, days=1)),
    "meteoswiss_4": ("MeteoSwiss's heat wave, level 4", partial(warning_day, degrees=27, days=3)),
}
