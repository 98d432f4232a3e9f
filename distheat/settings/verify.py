"""What counts as an extreme, how the exponent is tuned, and what is compared."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, ValidationError, model_validator

from distheat.core import limits
from distheat.core.formats import TABLES_REVISION
from distheat.settings.data import ReadingSettings
from distheat.settings.events import Definition, EventName
from distheat.settings.fields import (
    CodeReference,
    Days,
    Int,
    Listed,
    Powers,
    Quantile,
    Real,
    Section,
    Sources,
    Text,
    ascending,
)
from distheat.settings.methods import FIRST_METHODS


class EventSettings(Section):
    """The section `event`: which tail is extreme, for how many days, and by which thresholds."""

    tail: Literal["hot", "cold"] = "hot"
    spell_days: Int = Field(default=1, ge=1, le=366)
    thresholds: Literal["normal", "empirical"] = "normal"


class TuneSettings(Section):
    """The section `tune`: the lead, the quantiles and the powers over which p is chosen."""

    lead: Days = 7
    quantiles: Annotated[
        tuple[Quantile, ...],
        Listed,
        Field(min_length=1, max_length=limits.QUANTILES),
        AfterValidator(ascending),
    ] = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98)
    powers: Powers | None = None
    debias: Literal[False, True, "running"] = False


class Region(Section):
    """A box in degrees: south to north, and eastward from the first longitude to the second."""

    latitude: tuple[Real, Real] = (-90, 90)
    longitude: tuple[Real, Real] = (0, 360)
    surface: Literal["all", "land", "sea"] = "all"

    @model_validator(mode="after")
    def _on_the_globe(self) -> Self:
        if not -90 <= self.latitude[0] < self.latitude[1] <= 90:
            raise ValueError("latitude is [south, north], within -90 and 90")
        if not all(-180 <= end <= 360 for end in self.longitude) or len(set(self.longitude)) == 1:
            raise ValueError("longitude is [west, east]: two different values within -180 and 360")
        return self


class Reference(ReadingSettings):
    """Another model's forecasts of the target. A bare path or URL stands for `source`."""

    source: Sources

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, value: object) -> object:
        return {"source": value} if isinstance(value, str | list) else value


def _one_or_more(ranges: object) -> object:
    """A single [first, last] stands for a list that holds it."""
    bare = isinstance(ranges, list | tuple) and ranges and not isinstance(ranges[0], list | tuple)
    return [ranges] if bare else ranges


def _as_flag(value: object) -> object:
    """True or false, however it is spelled. Any other value stays as it is."""
    try:
        return TypeAdapter(bool).validate_python(value)
    except ValidationError:
        return value


def _in_order(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] > ends[1]:
        raise ValueError(f"a range of leads is [first, last] in days, so write [{ends[1]:g}, {ends[0]:g}]")
    return ends


LeadRanges = Annotated[
    tuple[Annotated[tuple[Real, Real], AfterValidator(_in_order)], ...],
    BeforeValidator(_one_or_more),
    Field(max_length=100),
]
Months = Annotated[
    tuple[Annotated[Int, Field(ge=1, le=12)], ...],
    Listed,
    Field(min_length=1),
    AfterValidator(lambda months: tuple(sorted(set(months)))),
]
# The settings of `evaluate` that shape only the final tables. A change of them needs no member scored again.
TABLE_SETTINGS = ("lead_ranges", "meaningful_gain", "cost_loss")


class EvaluateSettings(Section):
    """The section `evaluate`: what is compared, where, and how the intervals are made."""

    events: dict[EventName, Definition] = Field(default={}, max_length=limits.EVENTS)
    methods: dict[Text, CodeReference] = {}
    references: dict[Text, Reference] = {}
    regions: dict[Text, Region] = Field(default={}, max_length=limits.REGIONS)
    block_days: Annotated[Int, Field(ge=1)] | None = None
    resamples: Int = Field(default=1000, ge=100, le=limits.RESAMPLES)
    lead_ranges: LeadRanges | None = None
    meaningful_gain: Real = Field(default=0.1, ge=0, le=100)
    compare_with_paper: bool = False
    linear: Annotated[Literal[False, True, "memory"], BeforeValidator(_as_flag)] = False
    observation_delay: Real = Field(default=0, ge=0, le=366)
    months: Months = tuple(range(1, 13))
    cost_loss: Annotated[Real, Field(gt=0, lt=1)] | None = None

    @model_validator(mode="after")
    def _own_names(self) -> Self:
        """A reference may keep a name that a later built-in method took. That method is then left out.

        The names in `methods` are checked when their code is loaded, to give its file and line.
        """
        in_use = {*FIRST_METHODS, *(["linear"] if self.linear else [])}
        if taken := sorted(set(self.references) & in_use):
            raise ValueError(f"{taken[0]!r} is a built-in method; give the reference another name")
        return self


def table_recipe(settings: EvaluateSettings) -> dict[str, Any]:
    """All that decides the final tables besides the stored statistics. Tables made with another are stale."""
    return {"revision": TABLES_REVISION} | settings.model_dump(mode="json", include=set(TABLE_SETTINGS))
