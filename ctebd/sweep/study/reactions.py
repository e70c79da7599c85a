"""The `model` key, and rates in all their forms."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ctebd.errors import StudyError
from ctebd.models.builtin import MODELS
from ctebd.models.errors import show, suggest
from ctebd.models.expression import Expression, parse, parse_in
from ctebd.models.model import REGIONS, Model, Reaction, read_states
from ctebd.models.rates import Rate, Table
from ctebd.sweep.study import limits
from ctebd.sweep.study.rate_file import parse_rates
from ctebd.sweep.study.text import read_text
from ctebd.sweep.study.values import about, check_keys, choice, listed, literal, number, whole


def read_rate(value: Any, folder: Path) -> Rate:
    """A number may be negative here: it may be an energy or a phase inside another rate."""
    if isinstance(value, dict):
        check_keys(value, ("sites", "file"))
        if len(value) != 1:
            raise StudyError("give either sites or file")
        return _read_sites(value["sites"]) if "sites" in value else _read_file(value["file"], folder)
    if isinstance(value, str) and literal(value) is None and re.search(r"[^\W\d]", value):
        expression = parse(value)
        if expression.names:
            return expression
    return number(value)


def _read_sites(given: Any) -> Table:
    with about("sites"):
        values = [number(value) for value in listed(given)]
    return Table(np.array(values), f"[{', '.join(f'{value:g}' for value in values[:6])}{', ...' * (len(values) > 6)}]")


def _read_file(name: Any, folder: Path) -> Table:
    if not isinstance(name, str):
        raise StudyError(f"file: {show(name)} is not the name of a file")
    path = folder / name
    if "\\" in name and not path.exists():  # written on Windows
        path = folder / name.replace("\\", "/")
    with about(f"file {name[-200:]!r}"):
        return Table(parse_rates(read_text(path)), name)


def read_run(value: Any, states: tuple[str, ...]) -> tuple[int, ...]:
    """The states of neighbouring sites, from text or a list."""
    return read_states(" ".join(map(_name, listed(value))), states)


def read_model(value: Any, folder: Path) -> Model:
    if not isinstance(value, dict):
        return MODELS[choice(value, MODELS)]
    check_keys(value, ("states", "reactions", "name"), required=("states", "reactions"))
    with about("states"):
        states = _read_state_names(value["states"])
    with about("reactions"):
        given = listed(value["reactions"])
        if len(given) > limits.REACTIONS:
            raise StudyError(f"there are more than the limit of {limits.REACTIONS:,}")
    reactions = tuple(_read_reaction(index, item, states, folder) for index, item in enumerate(given, 1))
    return Model(_name(value.get("name", "custom"))[:100], states, reactions)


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
        check_keys(given, ("from", "to", "rate", "at", "count", "flow"), required=("from", "to", "rate"))
        sides = [" ".join(map(_name, listed(given[side])))[:60] for side in ("from", "to")]
    label = f"reaction {index} ({sides[0]} -> {sides[1]})"
    readers = {
        "from": lambda value: read_run(value, states),
        "to": lambda value: read_run(value, states),
        "rate": lambda value: _read_own_rate(value, folder),
        "at": lambda value: tuple(map(_read_place, listed(value))),
        "count": number,
        "flow": whole,
    }
    read: dict[str, Any] = {}
    with about(label):
        for key, value in given.items():
            with about(key):
                read[key] = readers[key](value)
        reaction = Reaction(label, read.pop("from"), read.pop("to"), **read)
        _check_sense(reaction)
    return reaction


def _read_own_rate(value: Any, folder: Path) -> Rate:
    if isinstance(value, list):
        raise StudyError("for an axis, name the rate and list its values in the sweep; for sites, write {sites: [...]}")
    return read_rate(value, folder)


def _read_place(value: Any) -> str | Expression:
    if not isinstance(value, str):
        return parse(show(whole(value)))
    if value.strip().lower() in REGIONS:
        return value.strip().lower()
    if value.isalpha() and value != "N":
        raise StudyError(f"{show(value)} is neither a site's number nor a region; {suggest(value, REGIONS)}")
    return parse_in(value, "N")


def _check_sense(reaction: Reaction) -> None:
    if len(reaction.source) != len(reaction.target):
        raise StudyError(f"from has {len(reaction.source)} site(s), but to has {len(reaction.target)}")
    if len(reaction.source) > 2:
        raise StudyError(f"it spans {len(reaction.source)} sites, but a reaction acts on one site or two neighbours")
    if reaction.source == reaction.target:
        raise StudyError("from and to are the same, so it changes nothing")
    if reaction.flow and abs(reaction.flow) > 10**6:
        raise StudyError("flow: it must be at most 1,000,000 in size")
    if reaction.flow and len(reaction.source) == 1 and not set(reaction.at) <= {"first", "last"}:
        raise StudyError("flow: a reaction on one site crosses a bond only with at: first or at: last")
