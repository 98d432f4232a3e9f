"""Reads settings from YAML so that text stays as it was typed.

Only decimal numbers, true, false and null are special. Dates, `no`, `010` and `1990:2009` stay text, and the
setting that receives them decides what they mean.

PyYAML parses, and this module builds the values. YAML 1.2 loaders such as ruamel.yaml's are no substitute:
they too turn `010`, dates and keys into other types, and put no limit on how far aliases expand.
"""

import re
from collections.abc import Iterator
from typing import Any, NoReturn

import yaml

from distheat.core import limits
from distheat.core.errors import UserError
from distheat.core.redaction import redact

DEPTH = 20
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,29}")
_REAL = re.compile(r"[-+]?(?:(?:[0-9]+\.[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)$")
_LAYOUT_SPACES = re.compile(r"^[ \xa0]+|(?<=[:,-])\xa0", re.MULTILINE)  # as pasted from a web page
_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = {_TAG + name for name in ("int", "float", "bool", "null", "timestamp", "seq", "map")}


class Spelled(float):
    """A number that keeps its spelling, so that a run named 1.10 is not renamed 1.1."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __str__(self) -> str:
        return self.text


def plain_value(text: str) -> Any:
    """What unquoted text stands for."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _WHOLE.fullmatch(text):
        return int(text)
    return Spelled(text) if _REAL.fullmatch(text) else text


def parse_yaml(text: str, name: str) -> Any:
    """The one document in `text`, which messages call `name`. Keys are always text."""
    text = _LAYOUT_SPACES.sub(lambda match: " " * len(match[0]), text.rstrip("\x1a"))
    try:
        events = yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        return _Builder(events, name).document()
    except yaml.MarkedYAMLError as error:
        raise UserError(redact(_explain(error, text, name))) from None
    except (yaml.YAMLError, UnicodeError) as error:
        reason = getattr(error, "reason", error)
        raise UserError(f"{name} is not valid YAML: {reason}. Save it again as plain UTF-8 text.") from None


def format_yaml(value: Any) -> str:
    """Text that `parse_yaml`, like any YAML reader, turns back into `value`."""
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=1 << 20)


class _Dumper(yaml.SafeDumper):
    """Writes lists on one line, and quotes text that would be read as something else."""

    def represent_list(self, data: Any) -> yaml.SequenceNode:
        return self.represent_sequence(_TAG + "seq", data, flow_style=True)

    def represent_str(self, data: str) -> yaml.ScalarNode:
        style = None if isinstance(plain_value(data), str) else "'"
        return self.represent_scalar(_TAG + "str", data, style=style)


_Dumper.add_representer(list, _Dumper.represent_list)
_Dumper.add_representer(str, _Dumper.represent_str)


class _Builder:
    """Builds values from the parser's events. An alias counts as much as what it stands for."""

    def __init__(self, events: Iterator[Any], name: str) -> None:
        self.events, self.name = events, name
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.size = 0

    def document(self) -> Any:
        """The value of the one document that is not empty."""
        content = None
        for event in self.events:
            if isinstance(event, yaml.NodeEvent):
                value = self._value(event, depth=0)
                if content is not None and value is not None:
                    self._refuse(event, "a second document begins. Remove the `---` above it")
                content = content if value is None else value
        return content

    def _value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                self._refuse(
                    event, f"*{event.anchor} refers to nothing above. Quote text that begins with `*`"
                )
            value, size = self.anchors[str(event.anchor)]
            self._count(size)
            return value
        if depth > DEPTH:
            self._refuse(event, f"values are nested more than {DEPTH} deep. Check the brackets")
        if event.tag not in (None, "!", _TAG + "str", *_PLAIN_TAGS):
            self._refuse(event, f"the tag {event.tag} is not supported. Write a plain value")
        before = self.size
        self._count(1 + len(getattr(event, "value", "")) // 100)
        if isinstance(event, yaml.ScalarEvent):
            is_plain = event.tag in _PLAIN_TAGS or (event.tag is None and not event.style)
            value = plain_value(event.value) if is_plain else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, depth + 1) for item in self._inside()]
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = value, self.size - before
        return value

    def _mapping(self, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key in self._inside():
            if not isinstance(key, yaml.ScalarEvent):
                self._refuse(key, "a key must be a name. Quote text that holds brackets or braces")
            value = self._value(next(self.events), depth)
            if key.value == "<<" and not key.style:
                for other in value if isinstance(value, list) else [value]:
                    if not isinstance(other, dict):
                        self._refuse(key, "`<<` takes a mapping. Give it one, or remove it")
                    merged = other | merged
            elif key.value in own:
                self._refuse(key, f"{key.value!r} appears twice. Keep one, or join the two")
            else:
                own[key.value] = value
        return merged | own

    def _inside(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def _count(self, size: int) -> None:
        self.size += size
        if self.size > limits.SETTINGS_VALUES:
            raise UserError(
                f"{self.name} holds more values than the limit of {limits.SETTINGS_VALUES:,}, "
                "with its aliases written out. Shorten it; a glob can stand for many files."
            )

    def _refuse(self, event: Any, problem: str) -> NoReturn:
        raise UserError(redact(f"{self.name}, line {event.start_mark.line + 1}: {problem}."))


def _explain(error: yaml.MarkedYAMLError, text: str, name: str) -> str:
    lines = text.splitlines() or [""]
    number = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    remedy = "Check the indentation, brackets and quotes there and just above, and put a space after `:`"
    if "\t" in lines[number]:
        remedy = "Use spaces, not tabs"
    elif lines[number].startswith("```"):
        remedy = "Remove the Markdown fence"
    elif "\\" in lines[number] or "*" in lines[number]:
        remedy = "Put text with a backslash or a leading `*` in single quotes"
    return f"{name}, line {number + 1}, is not valid YAML: {error.problem}. {remedy}."
