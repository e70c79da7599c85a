"""The `model` key."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ctebd.errors import StudyError
from ctebd.models.builtin import MODELS
from ctebd.models.errors import show, suggest
from ctebd.models.expression import Expression, parse, parse_in
from ctebd.models.model import NUMBERED, Model, read_states
from ctebd.models.placement import PAIRS, REGIONS, Where
from ctebd.models.rates import Rate
from ctebd.models.reaction import ANY, Reaction
from ctebd.study.reading import limits
from ctebd.study.reading.changes import read_capacity, read_change
from ctebd.study.reading.rates import read_rate
from ctebd.study.reading.values import about, check_keys, choice, listed, number, whole


def read_run(value: Any, states: tuple[str, ...], wildcard: bool = False) -> tuple[int, ...]:
    """The states of neighbouring sites, from text or a list."""
    return read_states(" ".join(map(_name, listed(value))), states, wildcard)


def read_model(value: Any, folder: Path) -> Model:
    if not isinstance(value, dict):
        return MODELS[choice(value, MODELS)]
    check_keys(value, ("states", "capacity", "bounded", "reactions", "name"), required=("reactions",))
    if ("states" in value) == ("capacity" in value):
        raise StudyError("give either states, which names them, or capacity, the most particles on a site")
    with about("bounded"):
        if not isinstance(bounded := value.get("bounded", False), bool) or (bounded and "states" in value):
            raise StudyError("it is true or false, and is about a capacity")
    with about("capacity"):
        capacity = read_capacity(value["capacity"], folder) if "capacity" in value else None
    with about("states"):
        states = _read_state_names(value["states"]) if "states" in value else NUMBERED
    with about("reactions"):
        given = listed(value["reactions"])
        if len(given) > limits.REACTIONS:
            raise StudyError(f"there are more than the limit of {limits.REACTIONS:,}")
    reactions = tuple(
        _read_reaction(index, item, states, folder) if capacity is None else _read_change(index, item, folder)
        for index, item in enumerate(given, 1)
    )
    return Model(_name(value.get("name", "custom"))[:100], states, reactions, capacity=capacity, bounded=bounded)


def _name(value: Any) -> str:
    if not isinstance(value, str | int):
        raise StudyError(f"{show(value)} is not a name")
    return (show(value) if isinstance(value, int) else value).strip()


def _read_state_names(given: Any) -> tuple[str, ...]:
    states = tuple(map(_name, given.replace(",", " ").split() if isinstance(given, str) else listed(given)))
    if not 2 <= len(states) <= limits.STATES:
        raise StudyError(f"a model has from 2 to the limit of {limits.STATES} states, not {len(states)}")
    for name in states:
        if not 0 < len(name) <= 100 or not name.isprintable() or " " in name or "," in name:
            raise StudyError(f"{show(name)} cannot name a state: use 1 to 100 characters, with no space or comma")
        if states.count(name) > 1:
            raise StudyError(f"{show(name)} is repeated")
    return states


def _read_reaction(index: int, given: Any, states: tuple[str, ...], folder: Path) -> Reaction:
    with about(f"reaction {index}"):
        if not isinstance(given, dict):
            raise StudyError(f"write it as {{from: ..., to: ..., rate: ...}}, not {show(given)}")
        if "change" in given:
            raise StudyError("change: it adds to numbers of particles, so the model needs a capacity and no states")
        check_keys(given, ("from", "to", "rate", "at", "count", "flow"), required=("from", "to", "rate"))
        sides = [" ".join(map(_name, listed(given[side])))[:60] for side in ("from", "to")]
    label = f"reaction {index} ({sides[0]} -> {sides[1]})"
    with about(label):
        source, target = (_read_side(side, given[side], states) for side in ("from", "to"))
        reaction = Reaction(label, source, target, **_read_rest(given, len(source), folder))
        _check_sense(reaction)
    return reaction


def _read_side(key: str, value: Any, states: tuple[str, ...]) -> tuple[int, ...]:
    with about(key):
        return read_run(value, states, wildcard=True)


def _read_change(index: int, given: Any, folder: Path) -> Reaction:
    with about(f"reaction {index}"):
        if not isinstance(given, dict) or given.keys() & {"from", "to"}:
            raise StudyError(f"with a capacity, write it as in {{change: -1 +1, rate: n1}}, not {show(given)}")
        check_keys(given, ("change", "rate", "at", "count", "flow"), required=("change", "rate"))
        with about("change"):
            steps = read_change(given["change"])
    label = f"reaction {index} ({' '.join(f'{step:+}' if step else '0' for step in steps)})"
    with about(label):
        reaction = Reaction.adding(label, steps, **_read_rest(given, len(steps), folder))
        _check_sense(reaction)
    return reaction


def _read_rest(given: dict[str, Any], width: int, folder: Path) -> dict[str, Any]:
    """What a reaction of so many sites has besides what it does to them."""
    readers: dict[str, Callable[[Any], Any]] = {
        "rate": lambda value: _read_own_rate(value, folder),
        "at": lambda value: read_where(value, width),
        "count": number,
        "flow": whole,
    }
    read = {}
    for key in (key for key in readers if key in given):
        with about(key):
            read[key] = readers[key](given[key])
    return read


def _read_own_rate(value: Any, folder: Path) -> Rate:
    if isinstance(value, list):
        raise StudyError("for an axis, name the rate and list its values in the sweep; for sites, write {sites: [...]}")
    return read_rate(value, folder)


def read_where(value: Any, width: int) -> Where:
    """The `at` of a reaction or a pattern of so many sites."""
    entries = listed(value)
    rows = [entry for entry in entries if isinstance(entry, list)]
    for row in rows:
        if len(row) != width:
            raise StudyError(f"{show(row)} has {len(row)} site(s), but there are states for {width}")
    if rows and width > 1:
        if len(rows) < len(entries):
            raise StudyError("list the sites of every place, as in [[1, 7], [3, 20]], or of none")
        return tuple(tuple(map(_read_number, row)) for row in rows)
    at = tuple(_read_number(entry[0]) if isinstance(entry, list) else _read_place(entry) for entry in entries)
    if PAIRS in at and (width != 2 or len(at) > 1):
        raise StudyError("pairs stands alone, and is for the states of two sites")
    return at


def spell_where(at: Where) -> str:
    def spelt(entry: str | Expression | tuple) -> str:
        if isinstance(entry, tuple):
            return f"[{spell_where(entry)}]"
        return entry.text if isinstance(entry, Expression) else entry

    return ", ".join(map(spelt, at))


def _read_place(value: Any) -> str | Expression:
    words = (*REGIONS, PAIRS)
    if isinstance(value, str) and value.strip().lower() in words:
        return value.strip().lower()
    if isinstance(value, str) and value.isalpha() and value != "N":
        raise StudyError(f"{show(value)} is neither a site's number nor a region; {suggest(value, words)}")
    return _read_number(value)


def _read_number(value: Any) -> Expression:
    return parse_in(value, "N") if isinstance(value, str) else parse(show(whole(value)))


def _check_sense(reaction: Reaction) -> None:
    if len(reaction.source) != len(reaction.target):
        raise StudyError(f"from has {len(reaction.source)} site(s), but to has {len(reaction.target)}")
    if len(reaction.source) > limits.SPAN:
        raise StudyError(f"it spans {len(reaction.source)} sites, more than the limit of {limits.SPAN}")
    if any((before == ANY) != (after == ANY) for before, after in zip(reaction.source, reaction.target, strict=True)):
        raise StudyError("_ leaves a site alone, so it must stand at the same place in from and to")
    if reaction.source == reaction.target:
        raise StudyError("from and to are the same, so it changes nothing")
    if reaction.flow and abs(reaction.flow) > 10**6:
        raise StudyError("flow: it must be at most 1,000,000 in size")
    if reaction.flow and len(reaction.source) == 1 and not set(reaction.at) <= {"first", "last"}:
        raise StudyError("flow: a reaction on one site crosses a bond only with at: first or at: last")
