"""How the limit of the whole vector changes with the generator: a singular linear system, made regular."""

from collections.abc import Sequence

import numpy as np

from ctebd.algorithms.algorithm import IllConditioned
from ctebd.algorithms.exact import iteration
from ctebd.algorithms.exact.elimination import Elimination, Ordering, Wide, eliminated_or_iterated
from ctebd.algorithms.exact.work import Work
from ctebd.algorithms.status import NotConverged
from ctebd.operators.generator import Generator
from ctebd.operators.summands import Summand
from ctebd.states.products import Index
from ctebd.states.state import Listed

SEVERAL_ENDS = "the start can end in several closed classes, whose shares depend on the rates"
_ROUND_OFF = 1e-15


def applied(change: Sequence[Summand], vector: Listed, is_function: bool) -> np.ndarray:
    """The change times the vector. A function, which the transpose acts on, is needed only on the list."""
    index, result = Index(vector.table, vector.d), np.zeros(len(vector.table))
    for summand in change:
        for target, source, values in index.moves(summand):
            if is_function:
                np.add.at(result, source[target >= 0], (values * vector.values[target])[target >= 0])
                continue
            if vector.values[source[target < 0]].any():
                raise NotConverged("the change leads to configurations that the start cannot reach")
            np.add.at(result, target, values * vector.values[source])
    return result


def response_of(
    generator: Generator, source: np.ndarray, limit: np.ndarray, dual: np.ndarray, transposed: bool, work: Work
) -> tuple[np.ndarray, float]:
    """The x with (H - growth) x = -(source less its part along the limit) and dual . x = 0, and its error.

    If `transposed`, H is the generator's transpose. The error is that of the worst entry of a function, and the L1
    norm for a distribution. Each closed class that the start reaches has a limit of its own.
    """
    classes, middle = generator.classes, limit * dual
    leading = np.unique(classes.labels[middle > 0])
    if len(leading) > 1 and (classes.between.nnz or not generator.conserves):
        raise NotConverged(SEVERAL_ENDS)
    labels = classes.labels if len(leading) > 1 else np.zeros(len(limit), dtype=int)
    shares = np.bincount(labels, middle)
    right = dual if transposed else limit
    growth = float(generator.growth @ right / right.sum())

    def beside_limit(vector: np.ndarray) -> np.ndarray:
        return vector - limit * (np.bincount(labels, dual * vector) / np.where(shares > 0, shares, 1.0))[labels]

    # Without its likeliest configuration a class decays, and the equation left out follows from the others.
    others = np.ones(len(limit), dtype=bool)
    by_weight = np.lexsort((-middle, labels))
    others[by_weight[np.unique(labels[by_weight], return_index=True)[1]]] = False
    sizes, source = np.abs(source) + np.abs(source - beside_limit(source)), beside_limit(source)
    if not (others.any() and source.any()):
        return np.zeros(len(limit)), 0.0
    rest = generator.among(others)
    ordering = Ordering(rest)

    def eliminate() -> tuple[np.ndarray, float]:
        factors = Elimination(rest, ordering, work, growth)
        if not factors.regular:
            raise IllConditioned("a second eigenvalue lies within round-off of the leading one")
        if transposed:
            factors = factors.transposed()

        def solve(wanted: np.ndarray) -> np.ndarray:
            solution = np.zeros(len(wanted))
            solution[others] = factors.solve(Wide.of(wanted[others])).plain()
            return solution

        # The factors have no signs, so only those of the source can cancel. A growth is itself rounded.
        solution = beside_limit(solve(source))
        rounded = sizes + (abs(growth) + np.abs(generator.growth)) * np.abs(solution)
        return solution, _ROUND_OFF * _size(solve(rounded), transposed)

    def iterate() -> tuple[np.ndarray, float] | None:
        own = generator.transposed() if transposed else generator
        found = [iteration.singular(own, growth, source, start, work) for start in iteration.unlike_starts(len(limit))]
        if found[0] is None or found[1] is None:
            return None
        one, other = beside_limit(found[0]), beside_limit(found[1])
        error = iteration.TOLERANCE * _size(one, transposed)
        return (one, error) if _size(one - other, transposed) <= error else None

    return eliminated_or_iterated(ordering, eliminate, iterate, "the response")


def _size(vector: np.ndarray, is_function: bool) -> float:
    return float(np.abs(vector).max() if is_function else np.abs(vector).sum())
