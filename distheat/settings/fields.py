"""The kinds of value that settings take, and the base class of every group of settings."""

from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
)

from distheat.core import limits
from distheat.core.periods import Period
from distheat.core.plugins.user_code import split_reference


def _not_bool(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    return value


def _listed(value: object) -> object:
    return [value] if isinstance(value, str | int | float) else value


def distinct(values: tuple) -> tuple:
    """The values without repeats, in the order given."""
    return tuple(dict.fromkeys(values))


def ascending(values: tuple) -> tuple:
    """The values without repeats, sorted."""
    return tuple(sorted(set(values)))


def _quantile(value: float) -> float:
    if not 0 < value < 1:
        hint = f"; for {value:g}% write {value / 100:g}" if 1 < value < 100 else ""
        raise ValueError(f"a quantile lies between 0 and 1, and {value:g} does not{hint}")
    return value


def _int_if_whole(days: float) -> float:
    return int(days) if days == int(days) else days


def _code_reference(value: str) -> str:
    split_reference(value)
    return value


Int = Annotated[int, BeforeValidator(_not_bool)]
Real = Annotated[float, BeforeValidator(_not_bool)]
# Whole days are stored as 7, and not as 7.0, which would be another fingerprint.
Days = Annotated[Real, Field(ge=0), AfterValidator(_int_if_whole), PlainSerializer(_int_if_whole, Any)]
Text = Annotated[str, Field(min_length=1)]
CodeReference = Annotated[Text, AfterValidator(_code_reference)]
Listed = BeforeValidator(_listed)
# For a setting that took one value before it took a list. A list of one would be another fingerprint.
BareIfOne = PlainSerializer(lambda values: values[0] if len(values) == 1 else list(values), Any)
Sources = Annotated[tuple[Text, ...], Listed, Field(min_length=1)]
Span = Annotated[Period, PlainValidator(Period.parse), PlainSerializer(Period.ends)]
Quantile = Annotated[Real, AfterValidator(_quantile)]
Power = Annotated[Real, Field(ge=1, le=limits.LARGEST_POWER)]
Powers = Annotated[
    tuple[Power, ...], Listed, Field(min_length=1, max_length=limits.POWERS), AfterValidator(ascending)
]
Frequency = Annotated[Int, Field(ge=1, le=limits.NOISE_FREQUENCY)]


class Section(BaseModel):
    """A group of settings. It is immutable, and refuses keys that it does not know."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )

    def changed(self, *without: str) -> dict[str, Any]:
        """The values that differ from the defaults, less the keys in `without`.

        Fingerprints are made from these, so adding an option changes no fingerprint.
        """
        return self.model_dump(mode="json", exclude_defaults=True, exclude=set(without))
