"""How fast the process relaxes: minus the largest real part among the eigenvalues of H, besides the steady state's."""

import math

from ctebd.questions.problem import Problem
from ctebd.questions.question import Moment, Proof, Question, Values
from ctebd.states.observables import Observable


def _answer(moment: Moment, names: list[str]) -> Values:
    return {"gap": moment.rely_on(moment.algorithm.gap(moment.operator, moment.start)).value}


def _proven(problem: Problem) -> Proof:
    """It is infinite if nothing can happen, and 0 if there are several steady states."""
    if problem.classes.frozen:
        return Proof({"gap": math.inf})
    return Proof({"gap": 0.0} if problem.classes.anchor is None else {})


QUESTION = Question(
    {"gap": Observable((), "Slowest rate of relaxation", mean=True, is_rate=True, steady_only=True)},
    _answer,
    proven_at_steady=_proven,
)
