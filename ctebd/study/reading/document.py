"""YAML into plain values. Unlike `yaml.safe_load`, it reads 1e-3 as a number and `on` and 0110 as text,
refuses a repeated key, and stops at limits on nesting and size.
"""

import re
from itertools import pairwise
from typing import Any

import yaml

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.study.reading import limits

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_DECIMAL = re.compile(r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?")
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None, ".inf": float("inf"), ".nan": float("nan")}
_NAMES = {"states", "state", "from", "to", "configuration", "patterns", "file", "name"}  # their values stay text
_COMMA = "this looks like a decimal comma; write decimals with a point, and put a space after each comma of a list"
_UNCLOSED = "has a ( without its ); inside { } or [ ] YAML cuts at every comma, so put the expression in quotes"


def parse_yaml(text: str) -> Any:
    try:
        return _Builder(text).document()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = mark.line if mark else 0
        source = "".join(text.split("\n")[line : line + 1])
        hint = "; indent with spaces, not tabs" if "\t" in source else ""
        raise StudyError(f"line {line + 1} is not valid YAML: {error.problem}{hint}: {show(source.strip())}") from None
    except yaml.YAMLError as error:
        raise StudyError(f"it is not valid YAML: {str(error).splitlines()[0]}") from None


class _Builder:
    def __init__(self, text: str) -> None:
        self.events = yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        self.anchors: dict[str, tuple[Any, int, int]] = {}  # a value, its size and its depth
        self.size = self.deepest = 0

    def document(self) -> Any:
        found = None
        for event in self.events:
            if isinstance(event, yaml.NodeEvent):
                value = self._value(event, ())
                if found is not None and value is not None:
                    raise _error(event, (), "a second document starts here, but a study is one document")
                found = found if value is None else value
        return found

    def _value(self, event: Any, path: tuple[str, ...], depth: int = 0, inline: bool = False) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise _error(event, path, f"the alias {show(event.anchor)} has no finished anchor before it")
            value, size, height = self.anchors[event.anchor]
            self._count(event, path, size, depth + height)
            return value
        if event.tag and event.tag.removeprefix("tag:yaml.org,2002:") not in ("str", "int", "float", "seq", "map"):
            raise _error(event, path, f"the tag {show(event.tag)} has no meaning in a study")
        size, deepest, self.deepest = self.size, self.deepest, 0
        self._count(event, path, 1, depth)
        if isinstance(event, yaml.ScalarEvent):
            is_name = len(path) > 2 and path[-1] in _NAMES
            value = event.value if event.style or is_name else _scalar(event.value)
            if inline and not (event.style or is_name) and _is_cut_short(event.value):
                raise _error(event, path, f"{show(event.value)} {_UNCLOSED}")
        else:
            read = self._sequence if isinstance(event, yaml.SequenceStartEvent) else self._mapping
            value = read(path, depth + 1, bool(event.flow_style))
        if event.anchor:
            self.anchors[event.anchor] = value, self.size - size, self.deepest - depth
        self.deepest = max(self.deepest, deepest)
        return value

    def _count(self, event: Any, path: tuple[str, ...], size: int, depth: int) -> None:
        self.size, self.deepest = self.size + size, max(self.deepest, depth)
        if depth > limits.NESTING:
            raise _error(event, path, f"it is nested deeper than the limit of {limits.NESTING}")
        if self.size > limits.VALUES:
            raise _error(event, path, f"with its aliases written out, the study has more than {limits.VALUES:,} values")

    def _sequence(self, path: tuple[str, ...], depth: int, inline: bool) -> list[Any]:
        items, events = [], []
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            items.append(self._value(event, path, depth, inline))
            events.append(event)
        if not (path and path[-1] in _NAMES) and (split := _split_decimal(events)):
            raise _error(split, path, _COMMA)
        return items

    def _mapping(self, path: tuple[str, ...], depth: int, inline: bool) -> dict[str, Any]:
        own: dict[str, Any] = {}
        lines: dict[str, int] = {}
        last = None
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise _error(event, path, "a key must be a plain name")
            if last is not None and _touch(last, event):
                raise _error(event, (*path, list(own)[-1]), _COMMA)
            key = event.value.strip()
            if key in own:
                raise _error(event, path, f"the key {show(key)} is repeated; it is also on line {lines[key]}")
            lines[key], last = event.start_mark.line + 1, next(self.events)  # type: ignore[union-attr]
            own[key] = self._value(last, (*path, key), depth, inline)
        merged = own.pop("<<", [])
        inherited: dict[str, Any] = {}
        for base in merged if isinstance(merged, list) else [merged]:
            if not isinstance(base, dict):
                raise _error(event, path, "<< takes a mapping, or a list of them")
            inherited |= {key: value for key, value in base.items() if key not in inherited}
        return inherited | own


def _scalar(text: str) -> Any:
    if _INTEGER.fullmatch(text):
        return int(text)
    if len(text) < 100 and _DECIMAL.fullmatch(text):
        return float(text)
    return _WORDS.get(text.lower(), text)


def _is_cut_short(text: str) -> bool:
    return text.count("(") > text.count(")")


def _touch(left: Any, right: Any) -> bool:
    """Whether two scalars are digits with nothing but a comma between them."""
    return (
        all(isinstance(event, yaml.ScalarEvent) and not event.style for event in (left, right))
        and left.end_mark.index + 1 == right.start_mark.index
        and left.value.lstrip("-").isdigit()
        and re.fullmatch(r"\d+([eE][-+]?\d+|N)?", right.value) is not None
    )


def _split_decimal(events: list[Any]) -> Any:
    """Where a list such as [0,25, 0,5] or [0,05] was cut inside a number. [4,8,16] is a list as it stands."""
    touching = [_touch(left, right) for left, right in pairwise(events)]
    in_pairs = not all(touching) and not any(a and b for a, b in pairwise(touching))
    spaced = any(right.start_mark.index > left.end_mark.index + 1 for left, right in pairwise(events))
    for event, touches in zip(events[1:], touching, strict=True):
        if touches and ((in_pairs and spaced) or re.match(r"0\d", event.value)):
            return event
    return None


def _error(event: Any, path: tuple[str, ...], cause: str) -> StudyError:
    parts = [f"sweep {show(path[1])}", *path[2:5]] if len(path) > 1 and path[0] == "sweeps" else list(path[:3])
    return StudyError(": ".join([f"line {event.start_mark.line + 1}", *(part[:80] for part in parts), cause]))
