"""A day at or past a threshold: a value, a local quantile, a departure from the normal, or a file's value."""

from dataclasses import dataclass

import numpy as np

from distheat.cases.batch import LocalClimate
from distheat.cases.weather import Variable, Weather
from distheat.core.errors import UserError
from distheat.core.redaction import redact
from distheat.core.storage import fingerprint
from distheat.events.condition import Condition
from distheat.events.empirical import local_quantile
from distheat.readers.conventions.units import KELVIN, conversion
from distheat.readers.site_values import rows_on
from distheat.settings.events import Level

# Values pass through float32 and perhaps through kelvin, which moves them by up to this share of their size.
_ROUNDING = 4e-7
_FREEZING = 273.15
_MOST_DEGREES = 150  # °C, to either side
_MOST_PACKING = 0.1  # in the variable's units; values that are coarser are taken as they are
_SYMBOLS = {"degC": "°C", "degF": "°F"}


@dataclass(frozen=True)
class Threshold(Condition):
    """A variable at least, or at most, at a level. The margin is in standard deviations of its climate.

    Attributes:
        normals: The file of the user's own normals, for a departure.
    """

    variable: Variable
    level: Level
    at_most: bool = False
    normals: str | None = None

    def __post_init__(self) -> None:
        if self.level.kind != "quantile" and self.variable.is_standardised:
            raise UserError(
                "With --anomalies there are no values, so a threshold must be a quantile such as q0.9. For "
                "others, give raw values and --climatology A:B."
            )
        if self.level.units:
            to_units_of(self.variable, self.level.units)
        if self.level.kind == "value":
            self._require_weather(np.array(self.level.number), self.level.units)

    def _require_weather(self, numbers: np.ndarray, units: str) -> None:
        """Refuses a temperature that no weather has, unless the variable may be a difference in kelvin."""
        way, may_differ = conversion(units, "degC"), conversion(self.variable.units, KELVIN) == (1, 0)
        absurd = np.abs(numbers * way[0] + way[1]) > _MOST_DEGREES if way else np.zeros(numbers.shape, bool)
        if may_differ and not self.variable.kind and conversion(units, KELVIN) == (1, 0):
            absurd &= np.abs(numbers) > _MOST_DEGREES
        if absurd.any():
            where = f" in {redact(self.file)}" if self.file else ""
            raise UserError(
                f"{numbers[absurd][0]:g} {units}{where} is no temperature that weather has. Correct it or "
                "its unit; a departure is written as normal+4.5 K."
            )

    @property
    def variables(self) -> tuple[Variable, ...]:
        """Its one variable."""
        return (self.variable,)

    @property
    def file(self) -> str | None:
        """The file of thresholds or of normals that it reads."""
        return self.level.path or (self.normals if self.level.kind == "departure" else None)

    @property
    def value(self) -> float:
        """A level that is a value, in the variable's units."""
        scale, offset = to_units_of(self.variable, self.level.units)
        return self.level.number * scale + offset

    @property
    def key(self) -> str:
        """The name of its file's values in `Weather.by_site`."""
        return f"file-{fingerprint(redact(self.file), self.variable.name, self.level.kind)}"

    @property
    def words(self) -> str:
        """Such as "tmax at least 4.5 K above its normal"."""
        (kind, number, units, _), name = self.level, (self.file or "").rpartition("/")[2]
        symbols = (symbol for known, symbol in _SYMBOLS.items() if conversion(units, known) == (1, 0))
        units, normal = next(symbols, units), f"the normal in {name}" if name else "its normal"
        side = "above" if number > 0 else "below"
        level = {
            "value": f"{number:.10g} {units}",
            "quantile": f"its local {number:.10g} quantile",
            "departure": f"{abs(number):.10g} {units} {side} {normal}" if number else normal,
            "file": f"the threshold in {name}",
        }[kind]
        if kind == "departure" and number and (number < 0) != self.at_most:
            return f"{self.variable.words} no more than {level}"
        bound = "at most" if self.at_most and not (kind == "departure" and number) else "at least"
        return f"{self.variable.words} {bound} {level}"

    def margins(self, weather: Weather, leads: np.ndarray) -> np.ndarray:
        """The anomaly's excess over that of the threshold. A value that equals the threshold passes."""
        anomalies, climate = weather.at(self.variable, leads)
        onset = self._onset(weather, leads, climate)[..., None]
        return onset - anomalies if self.at_most else anomalies - onset

    def contains(self, other: Condition, weather: Weather, lead: float) -> np.ndarray | bool:
        """Whether the other is a threshold on the same side of the same variable, and no milder."""
        if not isinstance(other, Threshold) or (other.variable, other.at_most) != (
            self.variable,
            self.at_most,
        ):
            return False
        leads = np.array([lead])
        ours, theirs = (
            own._onset(weather, leads, weather.at(own.variable, leads)[1])[0, 0] for own in (self, other)
        )
        return (theirs - ours) * (-1 if self.at_most else 1) >= -1e-5

    def values(self, weather: Weather, leads: np.ndarray) -> np.ndarray:
        """The threshold (starts, leads, sites) in the variable's units."""
        return self._values(weather, leads, weather.at(self.variable, leads)[1])

    def stored(self, table: np.ndarray, units: str) -> np.ndarray:
        """The values of its file in the variable's units, and beside them each one's `_packing`."""
        scale, offset = to_units_of(self.variable, units)
        self._require_weather(table, units)
        slack = _packing(self.variable, table, units) if self.level.path else 0 * table
        return np.array([table * scale + offset, slack])

    def _values(self, weather: Weather, leads: np.ndarray, climate: LocalClimate) -> np.ndarray:
        kind, number, units, _ = self.level
        (low, high), mean = self.variable.bounds, climate.mean.astype(float)
        if kind == "quantile":  # so that a dry day is never a wet extreme
            return np.clip(mean + climate.deviation * local_quantile(number, climate), low.limit, high.limit)
        if kind == "value":
            return np.full(mean.shape, self.value)
        scale = to_units_of(self.variable, units)[0] if units else 0
        base = (
            rows_on(weather.by_site[self.key][0], weather.valid(leads), weather.calendar)
            if self.file
            else mean
        )
        return base + number * scale

    def _onset(self, weather: Weather, leads: np.ndarray, climate: LocalClimate) -> np.ndarray:
        """The anomaly from which it holds, which lies a rounding error on the near side of the threshold."""
        values, slack = self._values(weather, leads, climate), np.zeros(())
        if self.level.kind == "value":
            slack = _packing(self.variable, np.array(self.level.number), self.level.units)
        elif self.level.kind == "file":
            slack = rows_on(weather.by_site[self.key][1], weather.valid(leads), weather.calendar)
        if self.level.kind != "quantile":
            size = (
                np.abs(values)
                + np.abs(climate.mean)
                + _FREEZING * bool(conversion(self.variable.units, KELVIN))
            )
            values = values + (slack + _ROUNDING * size) * (1 if self.at_most else -1)
        return ((values - climate.mean) / climate.deviation).astype(np.float32)


def to_units_of(variable: Variable, units: str) -> tuple[float, float]:
    """The scale and the offset from some units to the variable's. An amount stands for a day's of a rate."""
    if not variable.units:
        raise UserError(
            f"The files give {variable.name!r} no units, so it cannot be compared with a value in {units!r}. "
            f"State them, as in data.units.{variable.name}=degC, or use a quantile such as q0.9."
        )
    pairs = [(units, variable.units), (f"{units}/day", variable.units)]
    if variable.is_daily and conversion(variable.units, "mm") == (1, 0):
        pairs.append((units, "mm/day"))
    if way := next(filter(None, (conversion(*pair) for pair in pairs)), None):
        return way
    raise UserError(
        f"{variable.name!r} is in {variable.units!r}, and {units!r} is no unit of that kind. Give the "
        "threshold in such a unit, or name another `variable`."
    )


def _packing(variable: Variable, numbers: np.ndarray, units: str) -> np.ndarray:
    """By how much packing may have moved a value that equalled each threshold: nearly half a step.

    That is allowed for only if the threshold is a round number, with one decimal at most. Others, such as a
    computed percentile, are compared with the values as they are stored.
    """
    scale, offset = conversion(units, "degC") or (1, 0)
    is_round = [
        np.abs(tenths - np.rint(tenths)) < 1e-3 for tenths in (10 * numbers, 10 * (numbers * scale + offset))
    ]
    return (
        (is_round[0] | is_round[1]) * 0.499 * variable.packing * (variable.packing <= _MOST_PACKING * 1.001)
    )
