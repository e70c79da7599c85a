"""What is asked for: `observables`, and the keys that only some of them use."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctebd.errors import StudyError
from ctebd.models.chain import Chain
from ctebd.models.errors import show
from ctebd.models.expression import Expression, evaluate, parse_in
from ctebd.models.model import target_of
from ctebd.models.placement import Where
from ctebd.models.reaction import ANY
from ctebd.models.target import Target
from ctebd.questions.catalogue import OBSERVABLES
from ctebd.study.reading import limits
from ctebd.study.reading.initial import spell
from ctebd.study.reading.reactions import read_run, read_where, spell_where
from ctebd.study.reading.values import about, check_keys, choice, listed, read_times, whole

# An observable is asked for by any of its keys, and needs them all. Each has an example.
_KEYS_OF = {
    "pattern": {"patterns": '["11", "101"]'},
    "two_time": {"origin": "1", "lags": "[0, 1, 10]"},
    "trajectory": {"lags": "{start: 0, stop: 100, count: 201}"},
    "survival": {"until": "empty"},
    "passage_time": {"until": "empty"},
    "scgf": {"tilt": "0.1"},
}
_NAMED = [name for name in OBSERVABLES if name != "log_norm"]
_ONLY_IF_NAMED = ("passage_time", "trajectory", "scgf")


@dataclass(frozen=True, eq=False)
class Until:
    label: str
    pattern: tuple[int, ...] = ()  # none if it asks the same of every site
    at: Where = ("all",)
    absent: tuple[int, ...] | None = None  # the states that no site is in; by default all but the empty one

    def target(self, chain: Chain) -> Target:
        if chain.capacities and max(self.pattern, default=0) > min(chain.capacities):
            raise StudyError(f"pattern: {max(self.pattern)} is more than the smallest capacity; use a threshold")
        if self.pattern:
            return target_of(self.pattern, self.at, chain.N, chain.lattice)
        if self.absent is None:
            return Target.empty(chain.N)
        if 0 in self.absent and chain.footprint > 1:
            raise StudyError("particles with a footprint leave sites empty, so the lattice is never full")
        return Target.everywhere(tuple(state for state in range(chain.d) if state not in self.absent), chain.N)


@dataclass(frozen=True, eq=False, kw_only=True)
class Threshold(Until):
    site: int | Expression
    bound: int
    from_below: bool

    def target(self, chain: Chain) -> Target:
        site = origin_at(self.site, chain.N, "site") - 1
        capacity = chain.capacities[site]
        if not self.from_below <= self.bound < capacity + self.from_below:
            raise StudyError(f"{self.label}: with a capacity of {capacity}, that is always so or never")
        numbers = range(self.bound, capacity + 1) if self.from_below else range(self.bound + 1)
        return Target((tuple(numbers),), np.array([[site]]))


def read_observables(given: dict[str, Any]) -> tuple[str, ...]:
    """`given` has only those keys that are not the model's."""
    with about("observables"):
        names = given.get("observables", ["density", "current"])
        names = names.replace(",", " ").split() if isinstance(names, str) else names
        observables = dict.fromkeys(choice(name, _NAMED) for name in listed(names))
    asking = given.keys() - ({"lags"} if "trajectory" in observables else set())
    if list(observables) == ["trajectory"] and "tolerance" in given:  # which needs a mean to hold for
        observables["density"] = None
    for name, keys in _KEYS_OF.items():
        if name in observables or (name not in _ONLY_IF_NAMED and keys.keys() & asking):
            observables[name] = None
            for key in (key for key in keys if key not in given):
                raise StudyError(f"{key}: it is missing, and the observable {name} needs it, as in {key}: {keys[key]}")
    return tuple(observables)


def read_patterns(given: Any, states: tuple[str, ...]) -> dict[str, tuple[int, ...]]:
    with about("patterns"):
        if len(listed(given)) > limits.PATTERNS:
            raise StudyError(f"there are more than the limit of {limits.PATTERNS:,}")
        runs = [read_run(item, states) for item in listed(given)]
    return {spell(run, states): run for run in runs}


def read_until(value: Any, states: tuple[str, ...], are_numbers: bool = False) -> Until:
    if isinstance(value, dict) and value.keys() & {"site", "at_least", "at_most"}:
        if not are_numbers:
            raise StudyError("a threshold is about a number of particles, so it needs a model with a capacity")
        return _read_threshold(value)
    if isinstance(value, str) and value.strip().lower() == "empty":
        return Until("empty")
    if isinstance(value, str) and value.strip().lower() == "full":
        return Until("full", absent=(0,))
    if not isinstance(value, dict):
        raise StudyError(
            f"{show(value)} is not known; write empty, full, {{absent: {states[-1]}}}, "
            'or a pattern as in {pattern: "11", at: last}'
        )
    check_keys(value, ("pattern", "at", "absent"), required=() if "absent" in value else ("pattern",))
    if "absent" in value:
        return _read_absent(value, states)
    with about("pattern"):
        pattern = read_run(value["pattern"], states, wildcard=True)
        if isinstance(value["pattern"], list) and len(value["pattern"]) != len(pattern):
            raise StudyError("it is one run of states; for an axis, write until as a list")
        if len(pattern) > limits.SPAN:
            raise StudyError(f"it spans {len(pattern)} sites, more than the limit of {limits.SPAN}")
        if set(pattern) == {ANY}:
            raise StudyError("it names no state")
    with about("at"):
        at = read_where(value.get("at", "all"), len(pattern))
    return Until(f"{spell(pattern, (*states, '_'))} at {spell_where(at)}", pattern, at)


def _read_threshold(value: dict[str, Any]) -> Threshold:
    check_keys(value, ("site", "at_least", "at_most"), required=("site",))
    if len(value) != 2:
        raise StudyError("give either at_least or at_most, as in {site: 1, at_least: 40}")
    key = "at_least" if "at_least" in value else "at_most"
    with about("site"):
        site = read_origin(value["site"])
    with about(key):
        bound = whole(value[key])
    label = f"site {site.text if isinstance(site, Expression) else show(site)} {key.replace('_', ' ')} {show(bound)}"
    return Threshold(label, site=site, bound=bound, from_below=key == "at_least")


def _read_absent(value: dict[str, Any], states: tuple[str, ...]) -> Until:
    with about("absent"):
        if len(value) > 1:
            raise StudyError("it is about all sites, so it takes no pattern and no at")
        absent = tuple(sorted(set(read_run(value["absent"], states))))
        if len(absent) == len(states):
            raise StudyError("it names every state, and a site is always in one")
    return Until("no " + " or ".join(states[state] for state in absent), absent=absent)


def read_origin(value: Any) -> int | Expression:
    return expression if isinstance(value, str) and (expression := parse_in(value, "N")).names else whole(value)


def origin_at(origin: int | Expression, N: int, key: str = "origin") -> int:
    site = float(evaluate(origin, N=float(N))) if isinstance(origin, Expression) else origin
    if not 1 <= site <= N or site % 1:
        raise StudyError(f"{key}: there is no site {show(site).removesuffix('.0')} when N = {N}")
    return int(site)


def read_all_times(key: str, given: Any, sizes: list[int]) -> dict[int, tuple[float, ...]]:
    """Times or lags, for each N."""
    with about(key):
        first = read_times(given, sizes[0])
        if len(first) * len(sizes) > 4 * limits.TIMES:
            raise StudyError(f"over all N there are more than the limit of {4 * limits.TIMES:,}")
        if key == "lags" and math.isinf(first[-1]):
            raise StudyError("a lag must be finite; for the steady state, write steady among the times")
        return {sizes[0]: first} | {N: read_times(given, N) for N in sizes[1:]}
