"""Inclusive periods as users write them, independent of any calendar."""

import re
from dataclasses import dataclass

from distheat.core.errors import UserError

Date = tuple[int, int, int]
# The most days that a month has in any supported calendar.
_MONTH_LENGTHS = (31, 30, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)


def parse_date(text: str) -> Date:
    """The year, month and day of an ISO date that exists in some supported calendar."""
    match = re.fullmatch(r"(\d{4})-(\d{1,2})-(\d{1,2})", text.strip())
    if match:
        year, month, day = map(int, match.groups())
        if year >= 1 and 1 <= month <= 12 and 1 <= day <= _MONTH_LENGTHS[month - 1]:
            return year, month, day
    raise UserError(f"{text!r} is not a date. Write it as year-month-day, such as 2015-06-30.")


def _bound(value: object, month: int, day: int) -> Date:
    text = str(value).strip()
    if re.fullmatch(r"\d{1,4}", text) and int(text) >= 1:
        return int(text), month, day
    try:
        return parse_date(text)
    except UserError:
        raise UserError(f"{text!r} is neither a year nor a date such as 2015-06-30.") from None


@dataclass(frozen=True)
class Period:
    """The dates from `first` to `last`, both included."""

    first: Date
    last: Date

    @classmethod
    def parse(cls, value: object) -> "Period":
        """The period of ``[first, last]``, ``"first:last"`` or one year; each end a year or an ISO date."""
        if isinstance(value, Period):
            return value
        ends = list(value) if isinstance(value, list | tuple) else str(value).split(":")
        if len(ends) not in (1, 2):
            raise UserError(
                f"A period is its first and last year or date, but {value!r} has {len(ends)} parts."
            )
        period = cls(_bound(ends[0], 1, 1), _bound(ends[-1], 12, 31))
        if period.first > period.last:
            raise UserError(f"The period {period} ends before it starts.")
        return period

    def overlaps(self, other: "Period") -> bool:
        """Whether the two periods share a date."""
        return self.first <= other.last and other.first <= self.last

    def ends(self) -> list[str]:
        """The first and last dates, as year-month-day."""
        return ["{:04d}-{:02d}-{:02d}".format(*date) for date in (self.first, self.last)]

    def __str__(self) -> str:
        return " to ".join(self.ends())
