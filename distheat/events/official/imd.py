"""A heat-wave day by the criteria of the India Meteorological Department.

The department declares a wave once two stations of a subdivision meet them on two days. This is one site and
one day: add `days: 2` for the rest. The normals are the study's own, unless the user gives the
department's as `normals`.
"""

from functools import partial

from distheat.events.combined import all_of, any_of
from distheat.events.condition import Condition
from distheat.events.terms import Terms


def heat_wave_day(terms: Terms, floor: int, departure: float = 4.5, outright: int = 45) -> Condition:
    """A maximum of at least `floor` °C that lies `departure` K over the normal, or of `outright` °C."""
    unusual = all_of(terms.at_least(f"{floor} degC", "tmax"), terms.at_least(f"normal+{departure} K", "tmax"))
    return any_of(unusual, terms.at_least(f"{outright} degC", "tmax"))


DEFINITIONS = {
    "imd": ("IMD's heat wave on the plains", partial(heat_wave_day, floor=40)),
    "imd_coast": ("IMD's heat wave on the coast", partial(heat_wave_day, floor=37)),
    "imd_hills": ("IMD's heat wave in the hills", partial(heat_wave_day, floor=30)),
    # "Over 6.4 K" is said of values in tenths, which 6.45 divides as the department does.
    "imd_severe": (
        "IMD's severe heat wave on the plains",
        partial(heat_wave_day, floor=40, departure=6.45, outright=47),
    ),
}
