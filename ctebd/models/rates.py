"""A rate as it was written, turned into numbers for each place, or into a function of time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ctebd.models.enclosure import Enclosure, enclose
from ctebd.models.errors import ModelError
from ctebd.models.expression import Expression, Tree, counted_state, fold

VARIABLES = ("N", "i", "t")
OF_PLACES = ("j", "weight")  # unless the sweep has a key of that name
LARGEST_RATE = 1e50  # far above any physical rate, and its cube still fits a double
DEEPEST_PARAMETERS = 6  # parameters that are defined by one another
_MOST_LOOKUPS = 1000
_ROUND_OFF = 1e-14  # 1 - 0.9 - 0.1 is a rate of 0, not a negative one
_JUST_BEFORE = -(2.0**-40)  # a time that still shows when it is added to an ordinary one
_LEAST_JUMP = 1e-9  # a smaller relative change since then is drift


@dataclass(frozen=True, eq=False)
class Table:
    """A rate for each site or bond, from a list or a file."""

    values: np.ndarray
    label: str


@dataclass(frozen=True, eq=False)
class ByPlace:
    """A number for each place, in whichever reaction it is used. Derivatives and fits change a parameter by it."""

    values: np.ndarray


Rate = float | Expression | Table | ByPlace


@dataclass(frozen=True, eq=False)
class Places:
    """Where an event happens. Places are sites or bonds, counted from 0."""

    runs: np.ndarray  # (place, column): the sites of every place that there is
    kind: str  # what a place is called
    reaction: np.ndarray  # all the places of its reaction, in the order written
    own: np.ndarray
    boundary: str | None = None
    weights: np.ndarray | None = None  # of every place, if they are weighted edges
    is_listed: bool = False  # otherwise they are the lattice's own runs

    @classmethod
    def listing(cls, rows: np.ndarray, kind: str) -> "Places":
        every = np.arange(len(rows))
        return cls(rows, kind, every, every, is_listed=True)

    @property
    def total(self) -> int:
        return len(self.runs)

    def name(self, index: int) -> str:
        """Of one of the event's own places, for a message."""
        if not self.is_listed:
            return f"site {self.own[index] + 1}"
        sites = self.runs[self.own[index]] + 1
        return f"site {sites[0]}" if len(sites) == 1 else f"sites {sites.tolist()}"

    def spread(self, values: np.ndarray | float, *leading: int) -> np.ndarray:
        """From values at the event's own places to values at every place."""
        everywhere = np.zeros((*leading, self.total))
        everywhere[..., slice(None) if len(self.own) == self.total else self.own] = values
        return everywhere


@dataclass(frozen=True, eq=False)
class DrivenRate:
    """A rate that depends on time. All that does not is already worked out."""

    tree: Tree
    places: Places
    what: str

    def __call__(self, times: np.ndarray) -> np.ndarray:
        column = np.asarray(times, dtype=float)[:, None]
        with np.errstate(all="ignore"):
            values = fold(self.tree, lambda _: column)
        return self.places.spread(_checked(values, self.places, self.what, column), len(column))

    def enclose(self, start: np.ndarray, end: np.ndarray) -> Enclosure:
        """Over each span of time, shaped (span, own place)."""
        with np.errstate(all="ignore"):
            found = enclose(self.tree, start[:, None], end[:, None])
        return Enclosure(*(np.broadcast_to(part, (len(start), len(self.places.own))) for part in found))

    @cached_property
    def active(self) -> np.ndarray:
        """The places where it is not zero for good."""
        return self.places.own[self.enclose(np.array([-1.0]), np.array([LARGEST_RATE])).size[0] > 0]

    def only(self, inside: np.ndarray) -> "DrivenRate":
        """Over as many places as `inside` has, and only where it is true."""
        kept = np.isin(self.places.own, np.flatnonzero(inside))
        places = replace(self.places, runs=np.arange(len(inside))[:, None], own=self.places.own[kept])
        return DrivenRate(at_places(self.tree, kept), places, self.what)

    def before_start(self) -> np.ndarray:
        """Its limit as time comes up to 0, or its value at 0 if it has none before."""
        at_start = self(np.zeros(1))[0]
        try:
            before = self(np.array([_JUST_BEFORE]))[0]
            earlier = self(np.array([2 * _JUST_BEFORE]))[0]
        except ModelError:
            return at_start
        limit = np.where(earlier > 1.5 * before, 0.0, before)  # it may be on its way to 0
        return np.where(np.abs(limit - at_start) > _LEAST_JUMP * at_start, limit, at_start)


def at_places(tree: Tree, chosen: np.ndarray) -> Tree:
    """With each of its arrays over places indexed by `chosen`."""
    if isinstance(tree, tuple):
        return tuple(at_places(part, chosen) for part in tree)
    return tree[chosen] if np.ndim(tree) else tree


def worked_out(rate: Rate, parameters: Mapping[str, Rate], N: int, places: Places, what: str) -> Tree:
    """With numbers for all but the time and the counts of neighbours. `what` names it in messages."""
    with np.errstate(all="ignore"):
        return _Scope(parameters, N, places).value(rate, what)


def rates_from(tree: Tree, places: Places, what: str) -> np.ndarray | DrivenRate | None:
    """The rate at every place, or None if it is zero for good."""
    if isinstance(tree, str | tuple):
        return DrivenRate(tree, places, what)
    if isinstance(tree, float) and 0 < tree <= LARGEST_RATE:
        return places.spread(tree)
    values = _checked(np.atleast_1d(tree), places, what)
    return places.spread(values) if values.any() else None


class _Scope:
    def __init__(self, parameters: Mapping[str, Rate], N: int, places: Places) -> None:
        self.parameters, self.N, self.places = parameters, N, places
        self.open: list[str] = []
        self.lookups = 0

    def value(self, rate: Rate, what: str) -> Tree:
        if isinstance(rate, Expression):
            return fold(rate.tree, self._lookup)
        if isinstance(rate, ByPlace):
            return rate.values[self.places.own]
        return self._pick(rate, what) if isinstance(rate, Table) else rate

    def _lookup(self, name: str) -> Tree:
        self.lookups += 1
        if self.lookups > _MOST_LOOKUPS or len(self.open) > DEEPEST_PARAMETERS:
            raise ModelError(f"{self.open[0] if self.open else name}: its parameters expand to too long an expression")
        if name == "t" or counted_state(name):
            return name
        if name == "N":
            return float(self.N)
        if name == "i" or (name in OF_PLACES and name not in self.parameters):
            return self._of_places(name)[self.places.own]
        if name in self.open:
            raise ModelError(f"{name}: it is defined by itself ({' -> '.join([*self.open, name])})")
        self.open.append(name)
        value = self.value(self.parameters[name], name)
        self.open.pop()
        return value

    def _of_places(self, name: str) -> np.ndarray:
        places = self.places
        if name == "i":
            return places.runs[:, 0] + 1.0
        if name == "j" and places.runs.shape[1] > 1:
            return places.runs[:, 1] + 1.0
        if name == "weight" and places.weights is not None:
            for edge in places.own[np.isnan(places.weights[places.own])]:
                raise ModelError(f"weight: that of edge {edge + 1} is no number, or it is listed with several")
            return places.weights
        meaning = "the second site of a reaction" if name == "j" else "that of a reaction's edge on a weighted graph"
        raise ModelError(f"{name}: it is missing, and the rates of the model need it; by itself it is only {meaning}")

    def _pick(self, table: Table, what: str) -> np.ndarray:
        places, size = self.places, len(table.values)
        if size == len(places.reaction):
            order = np.argsort(places.reaction)
            return table.values[order[np.searchsorted(places.reaction[order], places.own)]]
        if size == places.total:
            return table.values[places.own]
        raise ModelError(
            f"{what}: {table.label} has {size} values, but N = {self.N} needs {places.total}, "
            f"one for each {places.kind}"
        )


def _checked(values: np.ndarray, places: Places, what: str, times: np.ndarray | None = None) -> np.ndarray:
    if values.size == 0 or (values.min() >= -_ROUND_OFF and values.max() <= LARGEST_RATE):
        return np.maximum(values, 0.0)
    index = tuple(np.argwhere(~((values >= -_ROUND_OFF) & (values <= LARGEST_RATE)))[0])
    value = values[index]
    is_local = values.shape[-1] > 1 or places.is_listed
    where = f" at {places.name(index[-1])}" if is_local else ""
    when = "" if times is None else f" at t = {times[index[0], 0]:g}"
    cause = "cannot be negative" if value < 0 else f"must be a finite number, at most {LARGEST_RATE:g}"
    raise ModelError(f"{what}: the rate is {value:g}{where}{when}, but a rate {cause}")
