"""A model is local states and reactions. With N and its parameters' values it becomes a chain."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from ctebd.models.chain import Chain
from ctebd.models.errors import ModelError, show, suggest
from ctebd.models.expression import Expression, leaves
from ctebd.models.footprint import extended
from ctebd.models.lattice import OPEN, Lattice
from ctebd.models.placement import Where, places_of
from ctebd.models.rates import VARIABLES, Places, Rate, Table, worked_out
from ctebd.models.reaction import ANY, Placed, Reaction
from ctebd.models.separation import NUMBERS
from ctebd.models.target import Target
from ctebd.models.undirected import both_ways

MOST_CAPACITY = 2000
_MOST_SITE_STATES = 10**7  # over all sites of a model with capacities
NUMBERED = tuple(map(str, range(MOST_CAPACITY + 1)))  # the states of such a model, of which a chain has the first

_HOPS: dict[tuple, float] = {((1, 0), (0, 1)): 1.0, ((0, 1), (1, 0)): -1.0}


@dataclass(frozen=True, eq=False)
class Model:
    name: str
    states: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    defaults: Mapping[str, float] = field(default_factory=dict)
    # A hop rate and an exit rate. Given N values, the first has the second as its last.
    hop_and_exit: tuple[str, str] | None = None
    built_in: bool = False
    extensible: bool = False  # whether its particles can have a footprint
    capacity: Rate | None = None  # the most particles on each site, if its states are numbers of them
    bounded: bool = False  # whether the capacity is part of the model, and no mere limit of the computation

    @property
    def variables(self) -> tuple[str, ...]:
        """The names in its rates that are no parameters."""
        return VARIABLES if self.capacity is None else VARIABLES + NUMBERS

    @property
    def parameters(self) -> list[str]:
        written = [*(reaction.rate for reaction in self.reactions), self.capacity]
        names = (name for rate in written if isinstance(rate, Expression) for name in rate.names)
        return list(dict.fromkeys(name for name in names if name not in self.variables))

    @lru_cache(maxsize=64)  # noqa: B019  the built-in models live for good anyway
    def on(self, lattice: Lattice, N: int) -> "Model":
        """A built-in model loses what happens at ends that the lattice does not have."""
        if lattice.is_open or not self.built_in:
            return self
        lattice.check(N)
        missing = {(name,) for name, sites in zip(("first", "last"), lattice.ends(N), strict=True) if not sites.any()}
        reactions = tuple(reaction for reaction in self.reactions if reaction.at not in missing)
        if self.counts_hops(lattice):
            reactions = tuple(replace(own, count=_HOPS.get((own.source, own.target), own.count)) for own in reactions)
        return replace(self, reactions=reactions, hop_and_exit=None, built_in=False)

    def counts_hops(self, lattice: Lattice) -> bool:
        """Whether it counts net hops to the right, since it is built in and a ring has no entries to count."""
        hops = any((reaction.source, reaction.target) in _HOPS for reaction in self.reactions)
        return hops and self.built_in and lattice.periodic and not lattice.edges

    def chain(self, N: int, parameters: Mapping[str, Rate], lattice: Lattice = OPEN, footprint: int = 1) -> Chain:
        placed = self.placed(N, parameters, lattice)
        if self.capacity is None:
            chain = Chain(N, self.states, tuple(event for own in placed for event in own.events(self.states)), lattice)
        else:
            held = self.capacities(N, parameters)
            events = tuple(event for own in placed for event in own.changes(held))
            states, capacities = self.states[: held.max() + 1], tuple(held.tolist())
            chain = Chain(N, states, events, lattice, capacities=capacities, bounded=self.bounded)
        if footprint > 1 and not self.extensible:
            raise ModelError(f"footprint: only the particles of tasep have one, not those of {self.name}")
        return extended(chain, footprint) if footprint > 1 else chain

    def capacities(self, N: int, parameters: Mapping[str, Rate]) -> np.ndarray:
        """That of each site."""
        assert self.capacity is not None
        values = dict.fromkeys(NUMBERS, math.nan) | {**self.defaults, **parameters}
        tree = worked_out(self.capacity, values, N, Places.listing(np.arange(N)[:, None], "site"), "capacity")
        if leaves(tree):
            raise ModelError(f"capacity: it may depend on the site i, but not on {leaves(tree)[0]}")
        held = np.broadcast_to(tree, N)
        for value in held[~((held >= 1) & (held <= MOST_CAPACITY) & (held == np.floor(held)))][:1]:
            raise ModelError(
                f"capacity: it must be a whole number from 1 to the limit of {MOST_CAPACITY:,}, not {value:g}"
            )
        if N * held.max() > _MOST_SITE_STATES:
            raise ModelError(f"capacity: N times the largest is more than the limit of {_MOST_SITE_STATES:,}")
        return held.astype(int)

    def placed(self, N: int, parameters: Mapping[str, Rate], lattice: Lattice) -> list[Placed]:
        lattice.check(N)
        placed = [
            Placed(reaction, values, places, N, lattice)
            for reaction, values in self.on(lattice, N)._with_values(N, {**self.defaults, **parameters})
            for places in places_of(reaction.label, len(reaction.source), reaction.at, N, lattice)
        ]
        return list(both_ways(placed)) if lattice.undirected else placed

    def _with_values(self, N: int, values: dict[str, Rate]) -> Iterator[tuple[Reaction, dict[str, Rate]]]:
        """Each reaction, with the parameters as it sees them."""
        hop, of_hop = None, values
        if self.hop_and_exit:
            hop, leave = self.hop_and_exit
            values, of_hop = _with_exit(N, values, hop, leave)
        for reaction in self.reactions:
            yield reaction, of_hop if isinstance(reaction.rate, Expression) and reaction.rate.text == hop else values


def _with_exit(N: int, values: dict[str, Rate], hop: str, leave: str) -> tuple[dict[str, Rate], dict[str, Rate]]:
    """The parameters with the exit rate among them, and those of the hops, which have one value fewer."""
    names = [hop]
    for name in names:
        if isinstance(value := values.get(name), Expression):
            names += [used for used in value.names if used not in names]
    tables = {name: table for name in names if isinstance(table := values.get(name), Table)}
    for name, table in tables.items():
        size = len(table.values)
        has = f"{name}: {table.label} has {size} values"
        if size not in (N - 1, N):
            raise ModelError(f"{has}, but N = {N} needs {N - 1}, or {N} with the last in place of {leave}")
        if size == N - 1 and leave not in values:
            raise ModelError(f"{has}, so at N = {N} {leave} is needed too; at N = {size} the last is the exit rate")
        if size == N and leave in values and (name != hop or values[leave] != table.values[-1]):
            raise ModelError(f"{has}, so at N = {N} the last takes the place of {leave}; leave {leave} out")
    if not tables and leave not in values:
        raise ModelError(f"{leave}: it is missing, and the model needs it")
    shorter = {name: Table(table.values[: N - 1], table.label) for name, table in tables.items()}
    return {leave: values[hop]} | values, values | shorter


def read_states(text: str, states: Sequence[str], wildcard: bool = False) -> tuple[int, ...]:
    """A run of sites, as names apart ("I S") or as single characters together ("IS", "0110")."""
    index = ({"_": ANY} if wildcard else {}) | {name: number for number, name in enumerate(states)}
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


def target_of(pattern: tuple[int, ...], at: Where, N: int, lattice: Lattice) -> Target:
    """A pattern is placed as a reaction is."""
    if not (groups := places_of("pattern", len(pattern), at, N, lattice)):
        raise ModelError(f"pattern: at: there is no bulk when N = {N}")
    runs = groups[0].runs[np.unique(np.concatenate([group.own for group in groups]))]
    if lattice.undirected and groups[0].kind == "bond" and pattern != pattern[::-1]:
        runs = np.concatenate([runs, runs[:, ::-1]])
    named = [offset for offset, state in enumerate(pattern) if state != ANY]
    return Target(tuple(pattern[offset] for offset in named), runs[:, named])
