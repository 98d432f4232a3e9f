"""What counts as an extreme: the interface of an event, and one file for each kind."""

from distheat.events.empirical import EmpiricalExtreme
from distheat.events.event import Event
from distheat.events.extreme import Extreme
from distheat.events.spell import Spell
from distheat.settings.verify import EventSettings


def event_of(settings: EventSettings) -> Event:
    """The event that the `event` section of the settings describes."""
    day = (EmpiricalExtreme if settings.thresholds == "empirical" else Extreme)(settings.tail)
    return Spell(day, settings.spell_days) if settings.spell_days > 1 else day
