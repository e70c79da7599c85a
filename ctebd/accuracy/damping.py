"""The one decision on whether to damp.

Damping neglects correlations among many sites. It pays where the dynamics forgets those, and nobody asks for them.
"""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from ctebd.algorithms.settings import DEFAULT_DAMPING
from ctebd.algorithms.variational.in_time.ending import surely_freezes
from ctebd.classes.classes import moves_of
from ctebd.classes.destination import destination_of
from ctebd.classes.diagram import reversed_moves
from ctebd.models.chain import Chain
from ctebd.questions.catalogue import OBSERVABLES
from ctebd.questions.problem import Problem

# Where whole regions come to share one fate, their correlations among many sites would crowd out all else.
_STRONG, _MILD = 0.1, 0.7
# A correlation among all N sites and no fewer, such as a parity, moves a density by up to about this to the power N.
_FELT_BY_ALL = 0.6
_FEW_NUMBERS = 6  # sites with a capacity


def damping_of(problem: Problem) -> float:
    """The problem's own damping, or 1 where that would do harm.

    With chi and dt it is asked only for a study that gives no damping. The runs of a tolerance are checked against the
    weighted norm, so they can afford to be bolder.
    """
    if problem.chain.capacities:
        return _STRONG if _has_many_numbers(problem) else problem.settings.damping
    if problem.settings.tolerance is None:
        harmful = _goes_one_way(problem.chain)
    else:
        harmful = _needs_many_sites(problem) or (problem.steady and _end_remembers(problem))
    return 1.0 if harmful else problem.settings.damping


def swept_dampings(problem: Problem) -> tuple[float, ...]:
    """For the variational method's steps in time: the one that suits best, and one to fall back on."""
    own = problem.settings.damping
    if _needs_many_sites(problem):
        usual = 1.0, _MILD
    elif _has_many_numbers(problem):
        usual = _STRONG, DEFAULT_DAMPING
    elif problem.settings.tolerance and problem.settings.tolerance < _FELT_BY_ALL**problem.chain.N:
        usual = (DEFAULT_DAMPING, _STRONG) if surely_freezes(problem.chain) else (_MILD, DEFAULT_DAMPING)
    elif surely_freezes(problem.chain):
        usual = _STRONG, DEFAULT_DAMPING
    else:
        usual = DEFAULT_DAMPING, _STRONG
    return usual if own == DEFAULT_DAMPING else tuple(dict.fromkeys([own, usual[0]]))


def _has_many_numbers(problem: Problem) -> bool:
    """The rare particles that run ahead of a front are correlated with all sites behind them."""
    return bool(problem.chain.capacities) and problem.chain.N > _FEW_NUMBERS


def _needs_many_sites(problem: Problem) -> bool:
    target = problem.operator.target  # to be in one that is not local is a correlation among all sites
    return asks_for_many_sites(problem.observables) or bool(target and not target.local)


def asks_for_many_sites(observables: Iterable[str]) -> bool:
    return any(OBSERVABLES[name].many_sites for name in observables)


def _end_remembers(problem: Problem) -> bool:
    """A conserved number is a correlation among all sites, and an end that depends on the path reads such out."""
    end = destination_of(problem.classes, problem.operator.cells(problem.settings.merge), True)
    conserves_a_number = bool(end.confinement and max(map(len, end.confinement)) > 1)
    return end.absorbs or conserves_a_number or not end.forgets


@lru_cache(maxsize=1)
def _goes_one_way(chain: Chain) -> bool:
    """Whether particles only come or only go, or else keep their number and are driven against an end.

    Where the last ones are then depends on how many there were, along the whole chain. Even a damping of 0.9 can
    multiply the error by twenty.
    """
    events = [event for event in chain.events if len(event.places)]
    changes = {np.sign(np.count_nonzero(event.target) - np.count_nonzero(event.source)) for event in events} - {0}
    if changes:
        return len(changes) == 1
    moves = moves_of(chain, np.arange(chain.N))
    return not chain.lattice.periodic and set(moves) != set(reversed_moves(moves))
