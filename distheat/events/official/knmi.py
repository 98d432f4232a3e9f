"""KNMI's heat wave: five or more summer days in a row, of which three are tropical.

The national wave is that of De Bilt. At any other site, the same rule gives what KNMI calls a regional one.
"""

from distheat.events.condition import Condition, Wave
from distheat.events.in_wave import InWave
from distheat.events.terms import Terms


def heat_wave_day(terms: Terms) -> Condition:
    """A day in a run of 5 or more with a maximum of at least 25 °C, 3 of them at least 30 °C."""
    return InWave(Wave(terms.at_least("25 degC", "tmax"), 5, terms.at_least("30 degC", "tmax"), 3))


DEFINITIONS = {"knmi": ("KNMI's heat wave", heat_wave_day)}
