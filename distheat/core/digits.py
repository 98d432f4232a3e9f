"""Numbers as text, with the digits that their uncertainty supports."""

import math
from typing import Any

_MOST_DECIMALS = 6


def is_number(value: Any) -> bool:
    """Whether a value is finite. Summaries mark what is undefined with None, and tables with NaN."""
    return value is not None and math.isfinite(value)


def written(value: float, form: str) -> str:
    """A number in the format `form`, with no sign if it rounds to zero."""
    text = format(value, form)
    return text if text.strip("+-0.,% ") else text.lstrip("+-")


def decimals(value: float, low: float | None = None, high: float | None = None) -> int:
    """The decimals that give two significant digits of an interval's half-width, or else of the value.

    Up to two more are added where an interval excludes zero but an end would round to it.
    """
    ends = [end for end in (low, high) if end is not None and math.isfinite(end)]
    scale = (ends[1] - ends[0]) / 2 if len(ends) == 2 and ends[1] > ends[0] else abs(value)
    if not scale:
        return 0
    places = min(max(1 - math.floor(math.log10(scale)), 0), _MOST_DECIMALS)
    if math.prod(ends) <= 0:
        return places
    enough = (more for more in range(places, places + 3) if all(round(end, more) for end in ends))
    return next(enough, places)


def rounded(value: Any, low: Any = None, high: Any = None, sign: str = "+") -> list[str | None]:
    """A number and the ends of its interval, all with the same decimals. None for each that is undefined."""
    form = f"{sign}.{decimals(value if is_number(value) else 0, low, high)}f"
    return [written(number, form) if is_number(number) else None for number in (value, low, high)]


def with_interval(value: Any, low: Any = None, high: Any = None, unit: str = "", sign: str = "+") -> str:
    """A number and its interval, as "+0.35% (+0.10 to +0.60)", or "(at least +0.10)" if one end is open."""
    middle, first, last = rounded(value, low, high, sign)
    text = "undefined" if middle is None else middle + unit
    if first and last:
        return f"{text} ({first} to {last})"
    return f"{text} (at least {first})" if first else f"{text} (at most {last})" if last else text
