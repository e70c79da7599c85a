"""A rate that depends on numbers of particles, taken apart into events whose rates are products of short tables."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce

import numpy as np

from ctebd.models.changes import Change
from ctebd.models.errors import ModelError
from ctebd.models.expression import Tree, fold, leaves
from ctebd.models.rates import LARGEST_RATE

NUMBERS = ("n1", "n2", "n3", "n4")
MOST_TABULATED = 2**23  # values of the tables of one event
_MOST_TERMS = 16
_ROUND_OFF = 1e-14  # of the largest value of a factor: 1 - 0.1 * n1 is 0 at n1 = 10, and not negative


class _BadValue(ModelError):
    """A factor is negative, or no finite number."""


def separated(
    rate: Tree, steps: tuple[int, ...], capacities: np.ndarray, d: int, what: str, signed: bool = False
) -> list[tuple[Tree, Change]]:
    """Changes whose rates add up to this one, each with the largest rate that it can have, which may depend on t.

    Arrays in the trees, the changes' `kinds` and the rows of `capacities`, shaped (place, column), go over the same
    places. Only a derivative of a rate is `signed`.
    """
    for name in sorted(_names(rate).intersection(NUMBERS[len(steps) :])):
        raise ModelError(f"{what}: it uses {name}, but its change has only {len(steps)} site(s)")
    with np.errstate(all="ignore"):
        terms = _terms(rate)
        constants = [factor for term in terms for factor in term if not _names(factor)]
        if signed or all(np.min(factor) >= 0 for factor in constants):
            with suppress(_BadValue):  # the whole may be in order, although a part is not
                return [own for term in terms if (own := _tabulated(term, steps, capacities, d, what, signed))]
        whole = _tabulated([rate], steps, capacities, d, what, signed)
    return [whole] if whole else []


def _names(tree: Tree) -> set[str]:
    return set(leaves(tree))


def _terms(tree: Tree) -> list[list[Tree]]:
    """A sum of products of factors. A factor has several variables only if no sum or product keeps them apart."""
    if not _names(tree).intersection(NUMBERS):
        return [[tree]]
    if isinstance(tree, str) or tree[0] not in ("Add", "Mult", "Div"):
        return [[tree]]
    if len(_names(tree)) == 1 and tree[0] == "Add":
        return [[tree]]
    left, right = _terms(tree[1]), _terms(tree[2])
    if tree[0] == "Div":
        right = [[fold(("Div", 1.0, factor), str) for factor in (right[0] if len(right) == 1 else [tree[2]])]]
    terms = left + right if tree[0] == "Add" else [one + other for one in left for other in right]
    return terms if len(terms) <= _MOST_TERMS else [[tree]]


def _tabulated(
    term: list[Tree], steps: tuple[int, ...], capacities: np.ndarray, d: int, what: str, signed: bool
) -> tuple[Tree, Change] | None:
    """None if the term is zero for good."""
    of_numbers = [factor for factor in term if _names(factor).intersection(NUMBERS)]
    if any("t" in _names(factor) for factor in of_numbers):
        raise ModelError(
            f"{what}: write it as a sum of terms that cannot be negative, each a function of t times one of the "
            "numbers, as in (1 + sin(t)) * n1 + 2"
        )
    rest = [factor for factor in term if not _names(factor).intersection(NUMBERS)]
    arrays = [leaf for factor in of_numbers for leaf in _arrays(factor)]
    _, examples, kinds = np.unique(np.column_stack([capacities, *arrays]), True, True, axis=0)
    numbers, capacity, step = np.arange(d), capacities[examples, :, None], np.array(steps)[:, None]
    joined = [factor for factor in of_numbers if len(_names(factor)) > 1]
    together = set().union(*map(_names, joined))
    if len(examples) * (d ** len(together) + d * len(steps)) > MOST_TABULATED:
        raise ModelError(
            f"{what}: its table, over {len(examples)} kind(s) of place and the numbers that no sum or product keeps "
            f"apart, would have more than the limit of {MOST_TABULATED:,} values; lower the capacity"
        )
    possible = (numbers <= capacity) & (numbers + step >= 0)  # kind column number
    room = numbers + step <= capacity
    factors, largest = possible.astype(float), np.ones(len(examples))
    joint = np.ones((len(examples),) + (1,) * len(steps))
    # Whatever depends on a number of the joint factor goes into that, so that only their product must be in order.
    groups = [[name] for name in NUMBERS[: len(steps)] if name not in together] + [sorted(together)] * bool(together)
    for names in groups:
        own = [factor for factor in of_numbers if _names(factor) <= set(names)]
        columns = [NUMBERS.index(name) for name in names]
        table = _table(own, columns, examples, possible, room, what, signed)
        size = np.abs(table).reshape(len(table), -1).max(axis=1)
        table, largest = (table.T / np.where(size > 0, size, 1.0)).T, largest * size
        if len(names) > 1:
            joint = table
        else:
            factors[:, columns[0]] = table.reshape(len(table), d)
    if not largest.any():
        return None
    scale = largest[kinds.ravel()] if len(largest) > 1 else float(largest[0])
    return fold(_product([*rest, scale]), str), Change(steps, kinds.ravel(), factors, joint, room)


def _table(
    factors: list[Tree],
    columns: list[int],
    examples: np.ndarray,
    possible: np.ndarray,
    room: np.ndarray,
    what: str,
    signed: bool,
) -> np.ndarray:
    """The product of factors in the numbers on these columns, shaped as `Change.joint`, and 0 where impossible."""
    _, width, d = possible.shape

    def along(column: int, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), *(d if own == column else 1 for own in range(width)))

    def at_examples(tree: Tree) -> Tree:
        if isinstance(tree, tuple):
            return (tree[0], *map(at_examples, tree[1:]))
        return along(-1, tree[examples]) if np.ndim(tree) else tree

    numbers = {NUMBERS[column]: along(column, np.arange(d, dtype=float)[None]) for column in columns}
    values = fold(at_examples(_product(factors)), numbers.__getitem__)
    can_be, fits = (reduce(np.logical_and, [along(own, mask[:, own]) for own in columns]) for mask in (possible, room))
    values = np.where(can_be, values, 0.0)
    sound = np.abs(values) <= LARGEST_RATE
    if not signed:
        sound &= values >= -_ROUND_OFF * np.abs(values[sound]).max(initial=0.0)
    for index in np.argwhere(~sound & fits)[:1]:
        value = values[tuple(index)]
        where = ", ".join(f"{NUMBERS[column]} = {index[1 + column]}" for column in columns)
        cause = "cannot be negative" if -math.inf < value < 0 else f"must be a finite number, at most {LARGEST_RATE:g}"
        raise _BadValue(f"{what}: the rate is {value:g} at {where}, but a rate {cause}")
    return np.where(sound & (signed | (values > 0)), values, 0.0)


def _product(factors: list[Tree]) -> Tree:
    return reduce(lambda one, other: ("Mult", one, other), factors) if factors else 1.0


def _arrays(tree: Tree) -> Iterator[np.ndarray]:
    if isinstance(tree, tuple):
        for argument in tree[1:]:
            yield from _arrays(argument)
    elif np.ndim(tree):
        yield tree
