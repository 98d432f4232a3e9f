"""Events on weather that is given as plain values."""

import numpy as np

from distheat.cases.batch import LocalClimate
from distheat.cases.weather import Variable, Weather
from distheat.core.calendars import Calendar
from distheat.events.named import define_event
from distheat.settings.events import Definition

MEAN, DEVIATION = 21.3, 4.7


def event(definition, leads=range(1, 15), name="it", **about):
    def find(name):
        return Variable(name or "tmax", name or "tmax", **{"units": "degC"} | about)

    return define_event(
        name, Definition.model_validate(definition), find, {}.__getitem__, tuple(map(float, leads))
    )


def weather(leads=None, mean=MEAN, by_site=(), **values):
    """Each variable's values are (starts, leads, sites, members), or one series."""
    arrays = {name: np.asarray(own, np.float32) for name, own in values.items()}
    arrays = {name: own[None, :, None, None] if own.ndim == 1 else own for name, own in arrays.items()}
    shape = next(iter(arrays.values())).shape[:3]
    climate = LocalClimate(np.full(shape, mean, np.float32), np.full(shape, DEVIATION, np.float32))
    anomalies = {name: (own - np.float32(mean)) / np.float32(DEVIATION) for name, own in arrays.items()}
    leads = np.arange(1.0, shape[1] + 1) if leads is None else np.asarray(leads, float)
    return Weather(
        Calendar(), np.zeros(shape[0]), leads, anomalies, dict.fromkeys(arrays, climate), dict(by_site)
    )


def happens(named, days):
    return named.condition.margins(days, np.array(named.leads)) >= 0


def random_definition(random, depth=3):
    if depth and random.random() < 0.6:
        parts = [random_definition(random, depth - 1) for _ in range(random.integers(1, 4))]
        return {str(random.choice(["all", "any"])): parts} | ({"days": 2} if random.random() < 0.2 else {})
    level = random.choice(
        [f"{random.integers(16, 27)} degC", "q0.7", "q0.4", "normal+1.7 K", "normal-2 degF"]
    )
    return {
        "variable": str(random.choice(["tmax", "tmin"])),
        str(random.choice(["at_least", "at_most"])): str(level),
    }
