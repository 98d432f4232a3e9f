"""A user's own function as a condition. Its parameters are named after the variables that it wants."""

import inspect
from dataclasses import dataclass

import numpy as np

from distheat.cases.weather import Variable, Weather
from distheat.core.plugins.user_code import UserCode
from distheat.events.condition import Condition
from distheat.readers.conventions.units import conversion

_GIVEN_IN = ("degC", "mm", "mm d-1", "m s-1", "hPa")  # whatever the files' units are; others stay as they are
_MOST_DAYS = 366
_SUBJECT = "The event's function"
_DECIMALS = 3  # to which values are rounded, so that one that equals a threshold still does


def parameters_of(code: UserCode) -> tuple[list[str], int]:
    """The names of the variables that a function takes, and its attribute `days`, or 0 if it has none."""
    function = code.load()
    with code.running(_SUBJECT):
        parameters = inspect.signature(function).parameters.values()
    names = [
        own.name
        for own in parameters
        if own.default is own.empty and own.kind in (own.POSITIONAL_OR_KEYWORD, own.KEYWORD_ONLY)
    ]
    days = getattr(function, "days", None)
    if not names or isinstance(function, type):
        raise code.error(_SUBJECT, "takes no variable. Write it as in `def muggy(tmax, dewpoint): ...`.")
    if days is not None and (type(days) is not int or not 1 <= days <= _MOST_DAYS):
        raise code.error(_SUBJECT, f"has days = {days!r}. Use a whole number from 1 to {_MOST_DAYS}.")
    return names, days or 0


@dataclass(frozen=True)
class Function(Condition):
    """A function of some variables that gives a margin, or True and False, for each case.

    Attributes:
        arguments: Each parameter's name, with its variable.
        days: How many days in a row it takes of each, as a second axis. With 0, it takes one and has no axis.
    """

    code: UserCode
    arguments: tuple[tuple[str, Variable], ...]
    days: int

    @property
    def variables(self) -> tuple[Variable, ...]:
        """Those of its parameters."""
        return tuple(dict.fromkeys(variable for _, variable in self.arguments))

    @property
    def offsets(self) -> tuple[float, ...]:
        """Its days."""
        return tuple(range(self.days or 1))

    @property
    def words(self) -> str:
        """The first line of its docstring, or else its name."""
        function = self.code.load()
        lines = (inspect.getdoc(function) or "").splitlines() if inspect.isfunction(function) else []
        return (
            lines[0].rstrip(".")[:200]
            if lines
            else f"the function {getattr(function, '__name__', 'of your own')}"
        )

    def margins(self, weather: Weather, leads: np.ndarray) -> np.ndarray:
        """What it returns, with 1 and −1 for True and False. It is not asked about cases with a gap."""
        given = {}
        for name, variable in self.arguments:
            scale, offset = next(filter(None, (conversion(variable.units, to) for to in _GIVEN_IN)), (1, 0))
            days = np.stack(
                [weather.values(variable, leads + day) for day in self.offsets], axis=-1, dtype=float
            )
            given[name] = days if variable.is_standardised else (days * scale + offset).round(_DECIMALS)
        whole = np.all([np.isfinite(values).all(axis=-1) for values in given.values()], axis=0)
        margins = np.full(whole.shape, np.nan, np.float32)
        if whole.any():
            margins[whole] = self._call(
                {name: own[whole] if self.days else own[whole, 0] for name, own in given.items()}
            )
        return margins

    def _call(self, arguments: dict[str, np.ndarray]) -> np.ndarray:
        cases = len(next(iter(arguments.values())))
        with self.code.running(_SUBJECT):
            result = np.asarray(self.code.load()(**arguments))
        if result.dtype.kind not in "bif" or result.shape != (cases,):
            raise self.code.error(
                _SUBJECT,
                f"returned {result.dtype} of shape {result.shape} for {cases} cases. Return a number "
                "for each case that is at least 0 when the event happens, or True and False.",
            )
        if result.dtype.kind == "b":
            return np.where(result, 1, -1)
        if np.isnan(result).any():
            raise self.code.error(_SUBJECT, "returned NaN, though it was given none. Return a number.")
        return np.where(
            result < 0, result.clip(-1e4, -1e-30), result.clip(0, 1e4)
        )  # float32 must keep the sign
