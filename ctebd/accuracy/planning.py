"""Before TEBD runs: whether it can, what it will cost, and whether a given dt suits the rates."""

from ctebd.algorithms import cost
from ctebd.algorithms.cost import Cost, GateSeconds
from ctebd.algorithms.tebd.driving import missed_rates
from ctebd.algorithms.tebd.intervals import equal
from ctebd.models.cells import TooWide
from ctebd.questions.problem import Problem
from ctebd.states.grouping import can_group
from ctebd.states.mps import MPS
from ctebd.states.particles import Particles

_LARGEST_START = 10**8
_ORDINARY_CORE = 2  # times slower than the one that the gates were timed on
_TYPICAL_CHI, _TYPICAL_DT, _TYPICAL_RUNS = 16, 0.1, 4  # of a tolerance


def refusal(problem: Problem) -> str | None:
    chain, initial, merge = problem.chain, problem.initial, problem.settings.merge
    try:
        cells = problem.operator.cells(merge)
    except TooWide as error:
        advice = "lower merge" if merge > 1 else "use method: gillespie, or method: auto with a tolerance"
        return f"the lattice is too wide for TEBD: {error}; {advice}"
    if isinstance(initial, Particles) and initial.entries(chain, cells) > _LARGEST_START:
        return f"initial: {initial.count} particles take more than the limit of {_LARGEST_START:,} numbers to place"
    if isinstance(initial, MPS) and not can_group(initial, cells) and not cost.is_small(chain.N, chain.d):
        return "initial: on a long ring or graph, an MPS must be a product, with bonds of size 1"
    return None


def duration(problem: Problem, finds_start: bool = True) -> float:
    """The time to evolve for. A steady state typically takes ten passages through the chain, and a gap twice that."""
    relaxations = 1 if problem.steady else 0
    if "gap" in problem.observables:
        relaxations += 2
    if finds_start and problem.initial == "steady":
        relaxations += 1
    lagged = len(problem.times) * problem.longest_lag
    return problem.last_finite_time + lagged + relaxations * (10 * problem.chain.N + 300) / problem.chain.rate_range[1]


def cost_of(gate: GateSeconds, problem: Problem) -> Cost:
    chain, settings = problem.chain, problem.settings
    cells = problem.operator.cells(settings.merge)
    sites, d = len(cells), cells.d
    # On a small chain, a steady start comes from the whole vector and takes no steps.
    evolved = duration(problem, finds_start=not cost.is_small(chain.N, chain.d))
    steps = evolved / (settings.dt or _TYPICAL_DT / chain.rate_range[1])
    seconds = _ORDINARY_CORE * steps * cost.step_seconds(sites, d, settings.chi or _TYPICAL_CHI, gate)
    if settings.tolerance is not None:
        seconds = min(_TYPICAL_RUNS * seconds, settings.budget)
    chi = cost.reachable(sites // 2, d, settings.chi or 4 * _TYPICAL_CHI)
    return Cost(seconds, 4 * sites * d * chi**2 + 16 * (d * chi) ** 2 + 4 * sites * d**4)


def warnings(problem: Problem) -> list[str]:
    assert problem.settings.dt
    times = [*problem.finite_times, problem.last_finite_time + problem.longest_lag]
    return missed_rates(problem.chain, equal(0.0, times, problem.settings.dt))
