"""On an undirected lattice, a reaction of two sites acts along each link in both directions, once in each."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ctebd.models.errors import ModelError
from ctebd.models.expression import Tree, fold, leaves
from ctebd.models.reaction import Placed, Reaction
from ctebd.models.separation import NUMBERS

_SOME = np.array([0.0, 1, 2, 3, 5, 8, 20, 50, 200, 1000])
_EXAMPLES = {"n1": _SOME[:, None], "n2": _SOME[:, None, None], "t": _SOME[:, None, None, None] * np.pi / 7}


def both_ways(placed: list[Placed]) -> Iterator[Placed]:
    """The way back is the reaction's mirror image. If the model has that too, it gives the way back only its count."""
    on_links = [own for own in placed if own.places.kind == "bond"]
    partners: dict[Placed, Placed] = {}
    for own in placed:
        if own not in on_links:
            yield own
        elif own in partners:
            yield replace(partners[own].backwards(), reaction=own.reaction)
        elif _mirrors(own.reaction, own.reaction):
            if not _alike(own.tree, own.backwards().tree):
                raise ModelError(
                    f"{own.reaction.label}: it is its own mirror image, so on an undirected lattice its rate must "
                    f"stay the same when {'n1 and n2' if own.reaction.numbers else 'i and j'} are swapped"
                )
            yield own
        else:
            yield own
            if partner := _partner(own, on_links, partners):
                partners[partner] = own
            else:
                yield own.backwards()


def _partner(own: Placed, others: list[Placed], taken: dict[Placed, Placed]) -> Placed | None:
    mirrors = [other for other in others if _mirrors(own.reaction, other.reaction)]
    for other in mirrors:
        free = other not in taken and other not in taken.values()
        same_links = np.array_equal(own.places.own, other.places.own)
        as_written = not own.reaction.numbers and _alike(other.tree, own.tree)
        if free and same_links and (as_written or _alike(other.tree, own.backwards().tree)):
            return other
    for other in mirrors:
        if np.isin(own.places.own, other.places.own).any():
            raise ModelError(
                f"{own.reaction.label} and its mirror image, {other.reaction.label}, differ in their rates or places, "
                "but an undirected lattice has no direction that tells them apart; make them equal, or give the "
                "lattice undirected: false"
            )
    return None


def _mirrors(reaction: Reaction, other: Reaction) -> bool:
    return (reaction.source, reaction.target) == (other.source[::-1], other.target[::-1])


def _alike(tree: Tree, other: Tree) -> bool:
    if {*leaves(tree), *leaves(other)}.intersection(NUMBERS):  # n1 * n2 is n2 * n1, which only values show
        with np.errstate(all="ignore"):
            tree, other = (fold(own, lambda name: _EXAMPLES.get(name, name)) for own in (tree, other))
    if isinstance(tree, tuple) and isinstance(other, tuple):
        return len(tree) == len(other) and all(map(_alike, tree, other))
    if isinstance(tree, str | tuple) or isinstance(other, str | tuple):
        return isinstance(tree, str) and isinstance(other, str) and tree == other
    return np.allclose(tree, other, rtol=1e-12, atol=0, equal_nan=True)
