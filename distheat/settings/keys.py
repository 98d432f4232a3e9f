"""Resolves dotted keys such as `tune.lead`, and words the errors for a wrong key or value."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args, get_origin

from pydantic import ValidationError

from distheat.core.errors import UserError, did_you_mean
from distheat.core.redaction import redact
from distheat.settings.events import Definition
from distheat.settings.fields import Section
from distheat.settings.model import Range
from distheat.settings.schema import Settings
from distheat.settings.verify import Reference

Key = tuple[str, ...]

_WORDING = {
    "int_parsing": "should be a whole number",
    "int_type": "should be a whole number",
    "int_from_float": "should be a whole number",
    "float_parsing": "should be a number",
    "float_type": "should be a number",
    "bool_parsing": "should be true or false",
    "bool_type": "should be true or false",
    "string_type": "should be text (quotes make it so)",
    "string_too_short": "should not be empty",
    "tuple_type": "should be a list in brackets",
    "list_type": "should be a list in brackets",
    "too_short": "should hold at least {min_length}",
    "too_long": "should hold at most {max_length}",
    "less_than_equal": "should be at most {le:,.10g}",
    "greater_than_equal": "should be at least {ge:,.10g}",
}


def setting_keys(section: type[Section] = Settings, above: str = "") -> Iterator[str]:
    """Every dotted key. A mapping with names of the user's choice counts as one."""
    for name, field in section.model_fields.items():
        if inner := _section(field.annotation):
            yield from setting_keys(inner, f"{above}{name}.")
        else:
            yield above + name


def assignments(
    values: Mapping[str, Any], origin: str, section: type[Section] = Settings, above: Key = ()
) -> Iterator[tuple[Key, Any]]:
    """Nested or dotted keys as a flat series of changes. A value of None removes a named entry."""
    for dotted, value in values.items():
        name, _, rest = dotted.strip().partition(".")
        if name not in section.model_fields:
            raise UserError(_unknown(above, dotted.strip(), section, origin))
        key, kind = (*above, name), section.model_fields[name].annotation
        if inner := _section(kind):
            yield from assignments(
                {rest: value} if rest else _mapping(key, value, origin), origin, inner, key
            )
        elif get_origin(kind) is dict and rest:
            entry = _section(get_args(kind)[1])
            name, _, rest = rest.partition(".") if entry else (rest, "", "")
            if entry and rest:
                yield from assignments({rest: value}, origin, entry, (*key, name))
            else:
                yield from _entry((*key, name), value, entry, origin)
        elif get_origin(kind) is dict:
            yield key, {}
            for name, item in _mapping(key, value, origin).items():
                yield from _entry((*key, name), item, _section(get_args(kind)[1]), origin, given=True)
        elif rest:
            raise UserError(f"{'.'.join(key)} has no part {rest!r} ({origin}). Give it a whole value.")
        else:
            yield key, value


def explain(error: ValidationError, values: dict[str, Any], origins: Mapping[Key, str]) -> str:
    """A message for the first problem that pydantic found, with its dotted key and where it was set."""
    problems = [(_key(problem["loc"], values), problem) for problem in error.errors(include_url=False)]
    key, problem = problems[0]
    if key[:2] == ("search", "space") and problem["type"] == "model_type":  # not a range, so a list
        key, problem = problems[1]
    kind, given, context = problem["type"], problem["input"], problem.get("ctx", {})
    where = f" ({origins[key]})" if key in origins else ""
    name = ".".join(key)
    if kind == "missing":
        part = problem["loc"][-1]
        return f"{name}{where} " + ("needs two values." if isinstance(part, int) else f"needs a {part!r}.")
    if kind == "extra_forbidden":  # within a list of conditions, which `assignments` does not look into
        unknown = str(problem["loc"][-1])
        return f"{name}{where} has no part {shown(unknown)}.{did_you_mean(unknown, Definition.model_fields)}"
    if kind == "value_error":
        reason = str(context["error"]).rstrip(".")
        return redact(f"{name}{where}: {reason}." if name else f"{reason}.")
    rule = _WORDING[kind].format(**context) if kind in _WORDING else problem["msg"].removeprefix("Input ")
    if kind in ("too_short", "too_long"):
        return f"{name}{where} {rule}, but holds {len(given)}."
    hint = ""
    if kind == "literal_error":
        hint = did_you_mean(str(given).lower(), context["expected"].split("'")[1::2])
    elif kind.endswith("_parsing") and "," in str(given):
        hint = " Write decimals with a point, thousands with no comma, and a list in brackets: [0.8, 0.9]."
    return f"{name}{where} {rule}, but is {shown(given)}.{hint}"


def shown(value: object) -> str:
    """A user's value for a message: short, and with no credential."""
    if value is None or isinstance(value, bool):
        return {None: "empty", True: "true", False: "false"}[value]
    text = str(value) if isinstance(value, float) else repr(redact(value))
    return text if len(text) <= 80 else text[:77] + "..."


def _section(kind: Any) -> type[Section] | None:
    is_class = get_origin(kind) is None and isinstance(kind, type)
    return kind if is_class and issubclass(kind, Section) else None


def _mapping(key: Key, value: Any, origin: str) -> Mapping[str, Any]:
    if value is None or isinstance(value, Mapping):
        return value or {}
    raise UserError(
        f"{'.'.join(key)} ({origin}) should hold `key: value` pairs, with a space after each colon, "
        f"but is {shown(value)}."
    )


def _entry(
    key: Key, value: Any, section: type[Section] | None, origin: str, given: bool = False
) -> Iterator[tuple[Key, Any]]:
    """The changes for one named entry of a mapping, such as a region.

    `given` says that the whole mapping was written out. An empty entry is then a mistake, and not a removal.
    """
    if value is None and given:
        raise UserError(f"{'.'.join(key)} ({origin}) is empty. Give it a value, or remove it.")
    if section is Reference and isinstance(value, str | list):
        value = {"source": value}
    if section is Definition and (isinstance(value, str) or callable(value)):
        value = {"definition": value}
    if key[:2] == ("search", "space") and isinstance(value, Mapping):
        section = Range
    if section is None or value is None:
        yield key, value
    else:
        yield key, {}
        yield from assignments(_mapping(key, value, origin), origin, section, key)


def _unknown(above: Key, dotted: str, section: type[Section], origin: str) -> str:
    """The message for a key that does not exist, with the key that was probably meant."""
    name, last = dotted.partition(".")[0], dotted.rpartition(".")[2].lower().replace("-", "_")
    prefix = "".join(f"{part}." for part in above)
    known = list(setting_keys())
    elsewhere = [key for key in (*known, *Settings.model_fields) if key.rpartition(".")[2] == last]
    near = did_you_mean(name.lower(), section.model_fields)
    if elsewhere and not (near and len(above) > 1):
        meant = [key for key in elsewhere if near and key.startswith(prefix + near.split("'")[1])]
        hint = f" Did you mean {' or '.join(map(repr, dict.fromkeys(meant or elsewhere)))}?"
    else:
        hint = near.replace("'", f"'{prefix}", 1)
    hint = hint or f" The choices are {', '.join(section.model_fields)}."
    return f"There is no setting {shown(prefix + dotted)} ({origin}).{hint}"


def _key(location: tuple[int | str, ...], values: Any) -> Key:
    """A location of pydantic's, without list positions and the names of a union's branches."""
    key = []
    for part in location:
        if isinstance(values, dict) and part in values:
            key.append(str(part))
            values = values[part]
    return tuple(key)
