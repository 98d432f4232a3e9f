"""Which conversions the user has asked for."""

from dataclasses import dataclass, replace

from distheat.core.errors import UserError
from distheat.readers.conventions.dates import DAY
from distheat.readers.conventions.names import Description
from distheat.readers.conventions.units import duration


@dataclass(frozen=True)
class Conversion:
    """By default nothing is converted."""

    daily: str | None = None  # mean, max or min
    day_start: int = 0  # seconds from 00 UTC of a date to the beginning of its day
    interpolate: str | None = None  # bilinear or nearest

    @classmethod
    def of(cls, daily: str | None, day_start: str | None, interpolate: str | None) -> "Conversion":
        """From the settings of those names."""
        if day_start is not None and daily is None:
            raise UserError(
                "data.day_start says when a day begins. Ask for days with data.daily=mean or max."
            )
        try:
            seconds = 60 * round(duration("0h" if day_start is None else day_start) / 60)
        except UserError:
            seconds = DAY
        if abs(seconds) >= DAY:
            raise UserError(
                f"data.day_start is {day_start!r}. Give the hours from 00 UTC to the beginning of the day, "
                "such as 5h for midnight in New York, or -9h for midnight in Tokyo."
            )
        return cls(daily, seconds, interpolate)

    def described(self, about: Description) -> Description:
        """What a variable is once it has been converted."""
        return replace(about, statistic=self.daily) if self.daily else about


AS_STORED = Conversion()
