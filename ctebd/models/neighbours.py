"""A reaction of one site whose rate counts the site's neighbours, written out as plain events on several sites.

If the rate is linear in the counts, each neighbour adds its share: an event of two sites. Any other rate needs an event
for each way in which the neighbours can be filled.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ctebd.models.errors import ModelError
from ctebd.models.expression import Tree, fold, leaves
from ctebd.models.lattice import Lattice
from ctebd.models.rates import DrivenRate, Places, at_places, rates_from

MOST_PATTERNS = 1024  # of one site's neighbours
MOST_MOVES = 2_000_000  # patterns, summed over the sites


class Part(NamedTuple):
    """The reaction where some neighbours are in these states. A row of `sites` has the site itself, and then them."""

    needs: tuple[int, ...]
    sites: np.ndarray
    rates: np.ndarray | DrivenRate


class _Rate:
    """A rate at some sites that all have the same number of neighbours."""

    def __init__(self, tree: Tree, counted: dict[str, int], d: int, around: np.ndarray, places: Places, what: str):
        self.tree, self.counted, self.d, self.around, self.places, self.what = tree, counted, d, around, places, what
        self.degree = around.shape[1]

    def given(self, counts: np.ndarray, tree: Tree = None) -> Tree:
        """Itself, or a part of it, with so many neighbours in each state."""
        numbers = {leaf: float(counts[state]) for leaf, state in self.counted.items()}
        with np.errstate(all="ignore"):
            return fold(self.tree if tree is None else tree, lambda leaf: numbers.get(leaf, leaf))

    def rates(self, counts: np.ndarray) -> np.ndarray | DrivenRate | None:
        named = " and ".join(f"{leaf} = {counts[state]}" for leaf, state in self.counted.items())
        return rates_from(self.given(counts), self.places, f"{self.what}, with {named}")

    @property
    def corners(self) -> np.ndarray:
        """The counts with all neighbours in one state. A linear rate has its extremes there."""
        return self.degree * np.eye(self.d, dtype=int)

    def order(self, tree: Tree) -> int:
        """0 if the counts do not matter, 1 if it is linear in them, and otherwise 2."""
        if not isinstance(tree, tuple):
            return int(isinstance(tree, str) and tree in self.counted)
        name, orders = tree[0], [self.order(argument) for argument in tree[1:]]
        if name in ("Add", "Sub", "USub", "UAdd"):
            order = max(orders)
        elif name == "Mult":
            order = min(2, sum(orders))
        elif (name == "Div" and not orders[1]) or (name == "where" and not orders[0]):
            order = max(orders)
        else:
            order = 2 if any(orders) else 0
        if order == 1 and "t" not in leaves(tree):  # the counts of all states add up to a constant
            first, *others = (self.given(corner, tree) for corner in self.corners)
            return int(any(np.any(other != first) for other in others))
        return order

    @property
    def is_linear(self) -> bool:
        return self.degree > 0 and self.order(self.tree) < 2

    def shares(self) -> Iterator[Part]:
        """At a corner, each neighbour has an equal share of the rate. No share is ever negative."""
        sites = self.places.runs[:, 0]
        pairs = np.column_stack([np.repeat(sites, self.degree), self.around.ravel()])
        corners = [self.rates(corner) for corner in self.corners]
        least = np.zeros(len(sites))
        if all(isinstance(rates, np.ndarray) for rates in corners):
            least = np.min(np.array(corners), axis=0)
        if least.any():
            yield Part((), sites[:, None], least)
        for state, rates in enumerate(corners):
            if isinstance(rates, DrivenRate):
                tree = ("Div", at_places(rates.tree, np.repeat(np.arange(len(sites)), self.degree)), float(self.degree))
                yield Part((state,), pairs, replace(rates, tree=tree, places=Places.listing(pairs, "pair of sites")))
            elif rates is not None and (rates > least).any():
                yield Part((state,), pairs, np.repeat((rates - least) / self.degree, self.degree))

    def patterns(self) -> Iterator[Part]:
        rows, known = np.column_stack([self.places.runs, self.around]), {}
        for pattern in product(range(self.d), repeat=self.degree):
            counts = tuple(map(pattern.count, range(self.d)))
            if counts not in known:
                known[counts] = self.rates(np.array(counts))
            if (rates := known[counts]) is not None:
                yield Part(pattern, rows, rates)


def parts_of(
    tree: Tree, counted: dict[str, int], d: int, places: Places, N: int, lattice: Lattice, what: str
) -> Iterator[Part]:
    """`counted` gives the state that each leaf of the tree counts."""
    adjacency, sites = lattice.adjacency(N), places.own
    degrees, moves = np.diff(adjacency.indptr)[sites], 0
    for degree in np.unique(degrees).tolist():
        chosen = np.flatnonzero(degrees == degree)
        around = adjacency.indices[adjacency.indptr[sites[chosen], None] + np.arange(degree)].astype(int)
        rate = _Rate(at_places(tree, chosen), counted, d, around, Places.listing(sites[chosen, None], "site"), what)
        if rate.is_linear:
            yield from rate.shares()
            continue
        not_linear = f"{what}: it is not linear in its counts of neighbours, so each pattern of them is an event"
        if d**degree > MOST_PATTERNS:
            most = max(count for count in range(MOST_PATTERNS.bit_length()) if d**count <= MOST_PATTERNS)
            raise ModelError(
                f"{not_linear}; site {sites[chosen[0]] + 1} has {degree} neighbours, "
                f"and with {d} states the limit is {most}"
            )
        moves += len(chosen) * d**degree
        if moves > MOST_MOVES:
            raise ModelError(f"{not_linear}, and all sites together have more than the limit of {MOST_MOVES:,}")
        yield from rate.patterns()
