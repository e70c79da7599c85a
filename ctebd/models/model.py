"""A model is local states and reactions. With N and its parameters' values it becomes a chain."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import accumulate

import numpy as np

from ctebd.models.chain import Chain, Event
from ctebd.models.errors import ModelError, show, suggest
from ctebd.models.expression import Expression, evaluate
from ctebd.models.footprint import extended
from ctebd.models.lattice import OPEN, Lattice
from ctebd.models.rates import VARIABLES, DrivenRate, Places, Rate, Table, resolve
from ctebd.models.target import Target

REGIONS = ("all", "first", "last", "bulk")
ANY = -1  # in a reaction: a site in any state, which is left alone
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

    def event(self, rates: np.ndarray | DrivenRate, boundary: str | None) -> Event:
        offsets = [offset for offset, state in enumerate(self.source) if state != ANY]
        source, target = (tuple(side[offset] for offset in offsets) for side in (self.source, self.target))
        gaps = tuple(offsets) if ANY in self.source else None
        return Event(source, target, rates, self.count, self._flow_at(boundary), boundary, gaps, len(self.source))

    def _flow_at(self, boundary: str | None) -> int | tuple[int, ...]:
        gains = [(after > 0) - (before > 0) for before, after in zip(self.source, self.target, strict=True)]
        if len(gains) == 1:
            if boundary is None or self.flow is not None:
                return self.flow if boundary and self.flow else 0
            return -gains[0] if boundary == "right" else gains[0]
        flows = [-gained * (sum(gains) == 0) if self.flow is None else self.flow for gained in accumulate(gains[:-1])]
        return flows[0] if len(flows) == 1 else tuple(flows)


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

    @property
    def parameters(self) -> list[str]:
        rates = [reaction.rate for reaction in self.reactions if isinstance(reaction.rate, Expression)]
        return list(dict.fromkeys(name for rate in rates for name in rate.names if name not in VARIABLES))

    @lru_cache(maxsize=64)  # noqa: B019  the built-in models live for good anyway
    def on(self, lattice: Lattice, N: int) -> "Model":
        """A built-in model loses what happens at ends that the lattice does not have."""
        if lattice.is_open or not self.built_in:
            return self
        lattice.check(N)
        missing = {(name,) for name, sites in zip(("first", "last"), lattice.ends(N), strict=True) if not sites.any()}
        reactions = tuple(reaction for reaction in self.reactions if reaction.at not in missing)
        return replace(self, reactions=reactions, hop_and_exit=None, built_in=False)

    def chain(self, N: int, parameters: Mapping[str, Rate], lattice: Lattice = OPEN, footprint: int = 1) -> Chain:
        lattice.check(N)
        model = self.on(lattice, N)
        events = []
        for reaction, values in model._with_values(N, {**self.defaults, **parameters}):
            for places in _places(reaction.label, len(reaction.source), reaction.at, N, lattice):
                rates = resolve(reaction.rate, values, N, places, reaction.rate_name)
                if rates is not None:
                    event = reaction.event(rates, places.boundary)
                    events.append(reaction.event(rates, "ends") if _at_ends_alone(event, N, lattice) else event)
        chain = Chain(N, self.states, tuple(events), lattice)
        if footprint > 1 and not self.extensible:
            raise ModelError(f"footprint: only the particles of tasep have one, not those of {self.name}")
        return extended(chain, footprint) if footprint > 1 else chain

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


def _at_ends_alone(event: Event, N: int, lattice: Lattice) -> bool:
    """Whether a one-site event's rate confines it to the ends, as `at` might have."""
    if event.span > 1 or event.boundary or not lattice.is_open:
        return False
    return len(event.places) < min(N, 3) and set(event.places.tolist()) <= {0, N - 1}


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
    if not (groups := _places("pattern", len(pattern), at, N, lattice)):
        raise ModelError(f"pattern: at: there is no bulk when N = {N}")
    places = np.unique(np.concatenate([group.own for group in groups]))
    named = [offset for offset, state in enumerate(pattern) if state != ANY]
    return Target(tuple(pattern[offset] for offset in named), lattice.runs(N, len(pattern))[places][:, named])


@lru_cache(maxsize=64)
def _places(label: str, width: int, at: Where, N: int, lattice: Lattice) -> list[Places]:
    """A one-site reaction that is placed at an end exchanges with a reservoir, so it is an event of its own there."""
    if width > (2 if lattice.edges else N):
        room = "on a graph a reaction acts on one site or one edge" if lattice.edges else f"N = {N}"
        raise ModelError(f"{label}: it spans {width} sites, but {room}")
    runs, (first, last) = lattice.runs(N, width), lattice.ends(N)
    total, kind = len(runs), "site" if width == 1 else "bond" if width == 2 else f"run of {width} sites"
    regions = {"all": np.ones(total, dtype=bool), "first": first[runs[:, 0]], "last": last[runs[:, -1]]}
    regions["bulk"] = ~(regions["first"] | regions["last"])
    written, ends = [], {}
    for entry in at:
        if isinstance(entry, Expression):
            place = evaluate(entry, N=float(N))
            if not 1 <= place <= total or place % 1:
                raise ModelError(f"{label}: at: there is no {kind} {place:g} when N = {N}")
            written.append(np.array([int(place) - 1]))
        else:
            written.append(np.flatnonzero(regions[entry]))
            if entry != "bulk" and not written[-1].size:
                raise ModelError(f"{label}: at: this lattice has no {entry} site; give a number")
        if width == 1 and lattice.is_open and entry not in ("all", "bulk") and written[-1][0] in (0, N - 1):
            ends[int(written[-1][0])] = "right" if written[-1][0] else "left"
    ascending, seen = np.unique(np.concatenate(written), return_index=True)
    everywhere, rest = ascending[np.argsort(seen)], np.setdiff1d(ascending, list(ends))
    groups = [Places(runs[:, 0], kind, everywhere, np.array([place]), side) for place, side in sorted(ends.items())]
    return [*groups, Places(runs[:, 0], kind, everywhere, rest)] if rest.size else groups
