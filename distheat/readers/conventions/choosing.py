"""Chooses the variable that holds the forecast or the observation, and keeps different quantities apart."""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from distheat.core.errors import UserError, did_you_mean
from distheat.readers.conventions.names import (
    ANY_TEMPERATURE,
    EXTREMES,
    MASK,
    TEMPERATURE,
    Description,
    plain,
    recognise,
    spelled,
)
from distheat.readers.conventions.options import ReadOptions, listing


def is_vague(about: Description) -> bool:
    """Whether a variable is called a temperature, with no word of which."""
    return plain(about.name) in ANY_TEMPERATURE and not about.has_pressure


def quantity(about: Description) -> str:
    """The WeatherBench 2 name of what a variable holds, with daily extremes apart; empty if unknown."""
    name = TEMPERATURE if is_vague(about) else (recognise(about) or [""])[0]
    return EXTREMES.get(about.statistic, name) if name == TEMPERATURE else name


def named_by_user(role: str, present: Sequence[str], options: ReadOptions, file: str) -> list[str]:
    """The variables or columns that `names` gives for a role, by a name, a pattern or a list with commas."""
    patterns = [part.strip() for part in options.names[role].split(",")]
    if found := spelled(options.names[role], present)[:1] * (not any("*" in one for one in patterns)):
        return found
    if found := [name for name in present if any(fnmatchcase(name, one) for one in patterns)]:
        return found
    hint = did_you_mean(options.names[role], present)
    raise UserError(f"{file} has no variable {options.names[role]!r}, only {listing(present)}.{hint}")


def choose(
    found: Sequence[Description], role: str, options: ReadOptions, like: Description | None
) -> list[str]:
    """The names that are equally likely to be the "forecast" or the "obs"; empty if there is no telling.

    `like` is the quantity that they will be compared with, if that lies in other files.
    """
    found = [one for one in found if quantity(one) != MASK and not one.name.endswith(("bnds", "bounds"))]
    if usual := options.find(role, [one.name for one in found]):
        return usual[:1]
    if role == "forecast":
        found = [one for one in found if not options.find("obs", [one.name])]
    wanted = quantity(like) if like else ""
    is_open = not like or wanted == TEMPERATURE or wanted in EXTREMES.values()
    is_open = is_open or bool(like and options.find("forecast", [like.name]))
    same_name = [one for one in found if like and plain(one.name) == plain(like.name)]
    tiers = [
        [one for one in same_name if quantity(one) == wanted],
        [one for one in found if wanted and quantity(one) == wanted],
        same_name,
        [one for one in found if is_open and quantity(replace(one, statistic="")) == TEMPERATURE],
        found * (len(found) == 1),
    ]
    best = next(filter(None, tiers), [])
    ranks = [9 if is_vague(one) else (recognise(one) or (0, 9))[1] for one in best]
    return [one.name for one, rank in zip(best, ranks, strict=True) if rank == min(ranks)]


def check_alike(ours: Description, theirs: Description, whose: str, remedy: str) -> list[str]:
    """Refuses to compare variables whose names say that they are different things. Returns any warning.

    `whose` describes the second, and `remedy` is the setting by which the user can insist on it.
    """
    by_name = [quantity(replace(one, statistic="")) for one in (ours, theirs)]
    if not all(by_name) or len(set(by_name)) == 1 or quantity(ours) == quantity(theirs):
        return []
    text = f"{ours.name!r} is {quantity(ours)}, but {whose} are {theirs.name!r}"
    if is_vague(ours) or is_vague(theirs):
        return [f"{text}. They are compared as they are; check that they are the same quantity."]
    raise UserError(
        f"{text}, which is {quantity(theirs)}. Give files of the same quantity; or, if they are, set "
        f"{remedy}."
    )
