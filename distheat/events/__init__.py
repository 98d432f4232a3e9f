"""What counts as an extreme: the interface of an event, and one file for each kind."""

from distheat.cases.bounds import Bounds
from distheat.events.bounded import Bounded
from distheat.events.empirical import EmpiricalExtreme
from distheat.events.event import Event
from distheat.events.extreme import Extreme
from distheat.events.spell import Spell
from distheat.settings.verify import EventSettings


def event_of(
    settings: EventSettings, bounds: Bounds | None = None, quantiles: tuple[float, ...] = ()
) -> Event:
    """The event that the settings' section `event` describes. Tied `bounds` need the study's `quantiles`."""
    day: Event = (EmpiricalExtreme if settings.thresholds == "empirical" else Extreme)(settings.tail)
    if bounds and bounds.has_ties:
        day = Bounded(day, bounds, quantiles)
    return Spell(day, settings.spell_days) if settings.spell_days > 1 else day
