"""A problem's initial state, with a tensor for each cell."""

import math
from dataclasses import replace
from functools import lru_cache

from ctebd.models.cells import cells_of
from ctebd.models.chain import Chain
from ctebd.mps import MPS
from ctebd.mps.grouping import on_cells
from ctebd.mps.particles import Particles
from ctebd.solvers.cost import is_small
from ctebd.solvers.exact import steady_vector
from ctebd.solvers.problem import Problem, Start, uniform_start


def prelude(problem: Problem) -> Problem | None:
    """The problem whose steady state is this one's start, if that is too large for the whole vector."""
    if problem.initial != "steady" or is_small(problem.chain.N, problem.chain.d):
        return None
    chain, initial = _before_start(problem.chain)
    return replace(problem, chain=chain, initial=initial, times=(math.inf,), tilt=None, observables=("density",))


def start_of(problem: Problem) -> MPS:
    """Of a problem that needs no prelude."""
    return _start(problem.chain, problem.initial, problem.merge)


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
