"""What the reactions and the start decide by themselves. No run could show that a time is infinite, or a gap zero."""

import math
from contextlib import suppress

from ctebd.solvers.classes import Undecided, classes_of
from ctebd.solvers.classes.fate import fate_of
from ctebd.solvers.problem import Problem


def stops_at_once(problem: Problem) -> bool:
    with suppress(Undecided):
        return bool(problem.chain.until) and fate_of(problem).at_once
    return False


def proven_at_steady(problem: Problem) -> dict[str, float]:
    proven: dict[str, float] = {}
    with suppress(Undecided):
        if problem.chain.until and math.isinf(problem.times[-1]):
            proven = {"survival": 0.0} if fate_of(problem).certain else {"passage_time": math.inf}
        if "gap" in problem.observables:
            classes = classes_of(problem.chain, problem.initial, problem.merge)
            proven = {"gap": math.inf} if classes.frozen else {"gap": 0.0} if classes.anchor is None else {}
    return {name: value for name, value in proven.items() if name in problem.observables}
