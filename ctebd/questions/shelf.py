"""How a state reaches a caller who wants it back.

Each run leaves its state on the problem's `shelf`. The variable SHELVED says where, and travels with the run's other
variables, so the state that a search ends with is that of the values that it reports.
"""

import numpy as np

from ctebd.questions.question import Moment
from ctebd.states.products import multiplied
from ctebd.states.signed import summed
from ctebd.states.state import OnCells, State

SHELVED = "shelved"  # shaped (time, term, 2): the place on the shelf and the weight of each term of a sum


def shelved(moment: Moment, shelf: list[State]) -> np.ndarray:
    state = moment.distribution.normalised()
    shelf.append(multiplied(moment.dual, state) if moment.steady and moment.problem.in_the_middle else state)
    return np.array([[len(shelf) - 1, 1.0]])


def combined(of_runs: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """SHELVED for a weighted sum of runs."""
    return np.concatenate([own * [1, weight] for own, weight in zip(of_runs, weights, strict=True)], axis=1)


def taken(terms: np.ndarray, shelf: list[State]) -> OnCells:
    """The state that one time's SHELVED stands for."""
    places, weights = terms[~np.isnan(terms[:, 0])].T
    first, *others = (shelf[int(place)].factorised() for place in places)
    if not others:
        return first
    return OnCells(summed([first.mps, *(own.on(first.cells).mps for own in others)], list(weights)), first.cells)
