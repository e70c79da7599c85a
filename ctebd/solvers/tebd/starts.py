"""States to start from, with a tensor for each cell: a problem's own, and those that check or probe it."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ctebd.models.cells import cells_of
from ctebd.models.chain import Chain
from ctebd.mps import MPS
from ctebd.mps.grouping import on_cells
from ctebd.mps.marginals import Marginals
from ctebd.mps.particles import Particles
from ctebd.mps.state import normalised
from ctebd.solvers.classes.fate import fate_of
from ctebd.solvers.classes.subset import confined
from ctebd.solvers.cost import is_small
from ctebd.solvers.exact import steady_vector
from ctebd.solvers.problem import Problem, Start, uniform_start

_CONTRAST = 8  # the power of 1 - p that weights each state of the opposite start
_LEAST_WEIGHT = 1e-3  # of a state in it, so that some of it lies in any closed class
_DISORDER = 0.5  # the spread of the logarithm of a state's weight, in a generic start


def prelude(problem: Problem) -> Problem | None:
    """The problem whose steady state is this one's start, if that is too large for the whole vector."""
    if problem.initial != "steady" or is_small(problem.chain.N, problem.chain.d):
        return None
    chain, initial = _before_start(problem.chain)
    return replace(problem, chain=chain, initial=initial, times=(math.inf,), tilt=None, observables=("density",))


def start_of(problem: Problem) -> MPS:
    """Of a problem that needs no prelude."""
    return _start(problem.chain, problem.initial, problem.merge)


def opposite_start(problem: Problem, state: MPS, inside: list[np.ndarray] | None) -> MPS:
    """Every site in the state that is least likely in `state`, as far as the set `inside` allows."""
    occupation = Marginals(state, cells_of(problem.chain, problem.merge)).occupation
    weights = np.clip(1 - np.nan_to_num(occupation), 0, 1) ** _CONTRAST
    return _product(problem, np.maximum(weights / weights.sum(axis=1, keepdims=True), _LEAST_WEIGHT), inside)


def generic_start(problem: Problem, inside: list[np.ndarray] | None) -> MPS:
    """Independent sites with no symmetry, and no state rare. Every scale of length has its share of the disorder."""
    N, rng = problem.chain.N, np.random.default_rng(0)
    lengths = 2 ** np.arange(N.bit_length() + 1)
    logs = sum(rng.normal(size=(N // length + 1, problem.chain.d))[np.arange(N) // length] for length in lengths)
    weights = np.exp(_DISORDER * logs / math.sqrt(len(lengths)))
    return _product(problem, weights / weights.sum(axis=1, keepdims=True), inside)


def _product(problem: Problem, weights: np.ndarray, inside: list[np.ndarray] | None) -> MPS:
    start = on_cells(MPS.product(weights), cells_of(problem.chain, problem.merge))
    return normalised(confined(start, inside, max(map(len, inside))) if inside else start)


def spared(problem: Problem, start: MPS) -> MPS:
    """What is left of a start once `until` has taken the part that is in its target already."""
    if not problem.chain.until:
        return start
    outside = fate_of(problem).spared.tensors(cells_of(problem.chain, problem.merge))
    return confined(start, outside, start.bond_dimension * max(map(len, outside)))


def any_start(problem: Problem) -> MPS:
    """Its own, unless that needs a prelude. Then it is one for a run whose end does not depend on it."""
    return (
        _start(problem.chain, _before_start(problem.chain)[1], problem.merge) if prelude(problem) else start_of(problem)
    )


@lru_cache(maxsize=1)
def _before_start(chain: Chain) -> tuple[Chain, MPS]:
    return chain.before_start(), uniform_start(chain)


@lru_cache(maxsize=2)
def _start(chain: Chain, initial: Start, merge: int) -> MPS:
    cells = cells_of(chain, merge)
    if isinstance(initial, Particles):
        return initial.on_cells(chain, cells)
    return on_cells(initial if isinstance(initial, MPS) else MPS.from_dense(steady_vector(chain), chain.d), cells)
