"""A model is local states and reactions. With N and its parameters' values it becomes a chain."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from ctebd.models.chain import Chain, Event
from ctebd.models.errors import ModelError, show, suggest
from ctebd.models.expression import Expression, evaluate
from ctebd.models.rates import VARIABLES, Places, Rate, Table, resolve

REGIONS = ("all", "first", "last", "bulk")
Where = tuple[str | Expression, ...]  # regions, and numbers of sites as expressions in N


@dataclass(frozen=True, eq=False)
class Reaction:
    label: str
    source: tuple[int, ...]
    target: tuple[int, ...]
    rate: Rate
    at: Where = ("all",)
    count: float = 0.0
    flow: int | None = None  # particles carried to the right, where the change of occupation does not tell

    @property
    def rate_name(self) -> str:
        """What the user would have to change if the rate is wrong."""
        if not isinstance(self.rate, Expression):
            return self.label
        return self.rate.text if self.rate.text in self.rate.names else f"{show(self.rate.text)} in {self.label}"

    def flow_at(self, boundary: str | None) -> int:
        if len(self.source) == 1 and boundary is None:
            return 0
        if self.flow is not None:
            return self.flow
        gains = [(after > 0) - (before > 0) for before, after in zip(self.source, self.target, strict=True)]
        if len(gains) == 2:
            return gains[1] if sum(gains) == 0 else 0
        return gains[0] if boundary == "left" else -gains[0]


@dataclass(frozen=True, eq=False)
class Model:
    name: str
    states: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    defaults: Mapping[str, float] = field(default_factory=dict)
    # A hop rate and an exit rate. Given N values, the first has the second as its last.
    hop_and_exit: tuple[str, str] | None = None

    @property
    def parameters(self) -> list[str]:
        rates = [reaction.rate for reaction in self.reactions if isinstance(reaction.rate, Expression)]
        return list(dict.fromkeys(name for rate in rates for name in rate.names if name not in VARIABLES))

    def chain(self, N: int, parameters: Mapping[str, Rate]) -> Chain:
        values = self._with_exit(N, {**self.defaults, **parameters})
        events = []
        for reaction in self.reactions:
            for places in _places(reaction, N):
                rates = resolve(reaction.rate, values, N, places, reaction.rate_name)
                if rates is not None:
                    flow = reaction.flow_at(places.boundary)
                    events.append(Event(reaction.source, reaction.target, rates, reaction.count, flow, places.boundary))
        return Chain(N, self.states, tuple(events))

    def _with_exit(self, N: int, values: dict[str, Rate]) -> dict[str, Rate]:
        if self.hop_and_exit is None:
            return values
        hop, leave = self.hop_and_exit
        table = values[hop]
        if not isinstance(table, Table):
            if leave not in values:
                raise ModelError(f"{leave}: it is missing, and {self.name} needs it")
            return values
        size, last = len(table.values), float(table.values[-1])
        has = f"{hop}: {table.label} has {size} values"
        if size not in (N - 1, N):
            raise ModelError(f"{has}, but N = {N} needs {N - 1}, or {N} with the last in place of {leave}")
        if size == N - 1:
            if leave not in values:
                raise ModelError(f"{has}, so at N = {N} {leave} is needed too; at N = {size} the last is the exit rate")
            return values
        if values.get(leave, last) != last:
            raise ModelError(f"{has}, so at N = {N} the last takes the place of {leave}; leave {leave} out")
        return values | {hop: Table(table.values[:-1], table.label), leave: last}


def read_states(text: str, states: Sequence[str]) -> tuple[int, ...]:
    """A run of sites, as names apart ("I S") or as single characters together ("IS", "0110")."""
    index = {name: number for number, name in enumerate(states)}
    if not any(name.isdigit() for name in states):
        index |= {str(number): number for number in range(len(states))}
    words = re.findall(r"[^\s,]+", text)
    if not words:
        raise ModelError("it names no state")
    run: list[int] = []
    for word in words:
        if word not in index and not index.keys() >= set(word):
            unknown = next(letter for letter in word if letter not in index) if max(map(len, states)) == 1 else word
            raise ModelError(f"{show(unknown)} is not one of the model's states; {suggest(unknown, states)}")
        run += [index[word]] if word in index else [index[letter] for letter in word]
    return tuple(run)


@lru_cache(maxsize=64)
def _places(reaction: Reaction, N: int) -> list[Places]:
    """A one-site reaction that is placed at an end exchanges with a reservoir, so it is an event of its own there."""
    total = N + 1 - len(reaction.source)
    chosen, ends = np.zeros(total, dtype=bool), {}
    for entry in reaction.at:
        if entry in ("all", "bulk"):
            chosen[slice(None) if entry == "all" else slice(1, -1)] = True
            continue
        place = evaluate(entry, N=float(N)) if isinstance(entry, Expression) else 1 if entry == "first" else total
        if not 1 <= place <= total or place % 1:
            kind = "site" if total == N else "bond"
            raise ModelError(f"{reaction.label}: at: there is no {kind} {place:g} when N = {N}")
        chosen[int(place) - 1] = True
        if total == N and place in (1, N):
            ends[int(place) - 1] = "left" if place == 1 else "right"
    everywhere = np.flatnonzero(chosen)
    chosen[list(ends)] = False
    groups = [Places(total, everywhere, np.array([place]), side) for place, side in sorted(ends.items())]
    return [*groups, Places(total, everywhere, np.flatnonzero(chosen))] if chosen.any() else groups
