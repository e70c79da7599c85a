"""Whether the whole vector, or variational sweeps, may stand in for a problem's own method."""

from ctebd.accuracy.methods import METHODS
from ctebd.accuracy.whole import Whole
from ctebd.algorithms.journal import Checkpoints, Journal
from ctebd.algorithms.variational.solver import SteadySolver
from ctebd.questions.problem import Problem

_QUICK = 0.3  # seconds for one solve of the whole vector
_MOST_STATES = 9  # of a cell. Beyond, as for ribosomes, the sweeps are erratic at any chi that is quick.


def takes_whole_vector(problem: Problem) -> bool:
    settings = problem.settings
    if METHODS[settings.method].exact:
        return True
    return settings.chooses and Whole(problem, Journal(Checkpoints())).seconds <= _QUICK


def takes_sweeps(problem: Problem) -> bool:
    """A tolerance may take them in place of TEBD, as it does for the values."""
    settings, method = problem.settings, METHODS[problem.settings.method]
    if method is not METHODS["variational"]:
        if settings.tolerance is None or method.sampled or not settings.accelerate:
            return False
        if METHODS["variational"].refusal(problem) or problem.operator.row(settings.merge).d > _MOST_STATES:
            return False
    if problem.steady and problem.operator.conserves:
        return SteadySolver(problem.classes, settings.merge, Journal(Checkpoints())).applies
    return True
