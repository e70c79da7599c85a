"""Sample a problem, with standard errors.

The modules that compile are imported on first use, so that a study is checked without loading numba.
"""

import math
import time
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ctebd.algorithms.journal import Checkpoints, Journal
from ctebd.algorithms.status import DONE, NotConverged, not_converged
from ctebd.models.chain import Chain, Event
from ctebd.models.pieces import Unresolved
from ctebd.operators.configurations import MOST_CONFIGURATIONS
from ctebd.questions.catalogue import OBSERVABLES
from ctebd.questions.crowding import CROWDING
from ctebd.questions.problem import Problem, Solution
from ctebd.questions.rows import Row, stack
from ctebd.sampling.progress import OutOfWork, Progress
from ctebd.states.initial import uniform
from ctebd.states.observables import OF_A_TILT

_MOST_STATES = 256  # a site is one byte
_TALLIED = (
    *("density", "occupation", "coverage", "current", "triple"),
    *("correlation", "pattern", "particle_number", "probabilities"),
    *("two_time", "survival", "passage_time", "overflow"),
    *("mean_density", "count_rate", "cumulants", "trajectory"),
)


def refusal(problem: Problem) -> str | None:
    """Why this problem cannot be sampled, or None."""
    chain = problem.chain
    if problem.shelf is not None:
        return "gillespie has no vector to give back"
    if chain.time_dependent and problem.steady and not problem.operator.period:
        return "rates that depend on time have no steady state"
    if problem.operator.period and problem.steady and "correlation" in problem.observables:
        return "gillespie cannot sample the mean of correlation over a period, since its samples mix the phases"
    if problem.operator.tilt:
        return "gillespie takes no tilt: a tilted mean is ruled by trajectories too rare to sample"
    if chain.d > _MOST_STATES and not chain.capacities:
        return f"gillespie takes at most {_MOST_STATES} local states"
    for name in problem.observables:
        if name not in (*_TALLIED, *OF_A_TILT):
            return f"gillespie cannot sample {name}; it gives {', '.join(_TALLIED)}"
        if (OBSERVABLES[name].compute or name == "trajectory") and problem.operator.target and problem.steady:
            return (
                f"gillespie cannot sample {name} in the quasi-stationary state, to which no trajectory survives; "
                "with until at steady, set observables to passage_time or survival"
            )
        if OBSERVABLES[name].along_runs and chain.lattice.edges:
            return f"gillespie cannot sample {name} on a graph, which has no runs of sites"
        if OBSERVABLES[name].dense and chain.d ** min(chain.N, 64) > MOST_CONFIGURATIONS:
            return f"gillespie gives {name} for at most {MOST_CONFIGURATIONS:,} configurations"
    return None


@cache
def compile() -> None:
    """Compile the loops, or load them from the cache."""
    from ctebd.sampling.sampler import Sampler

    chain = Chain(2, ("0", "1"), (Event((1, 0), (0, 1), np.ones(1), flow=1),))
    problem = Problem.of(chain, uniform(chain), (1.0,), trajectories=2)
    Sampler(problem, Progress(problem, Journal(Checkpoints()))).estimates()


def sample(problem: Problem, journal: Journal, most_seconds: float = math.inf) -> Solution:
    """Of finite times, or of the steady state alone. Each `<observable>_error` is one standard error."""
    if reason := refusal(problem):
        raise ValueError(reason)
    compile()
    deadline, solution = journal.spent + most_seconds, Solution({})
    tallied = [name for name in problem.observables if name not in (*OF_A_TILT, "cumulants", "trajectory")]
    for names in tallied, problem.of_the_count:  # counts have trajectories of their own
        if names:
            part = replace(problem, observables=tuple(names))
            solution = _beside(solution, journal.entry(partial(_sampled, part, journal, deadline - journal.spent)))
    if set(OF_A_TILT) & set(problem.observables):  # the tilt is 0
        zeros = np.zeros(len(problem.times))
        growth = {"log_norm": np.nan * zeros if problem.steady else zeros, "scgf": zeros}
        solution = replace(solution, variables=solution.variables | growth)
    return solution


def _beside(first: Solution, second: Solution) -> Solution:
    """Other observables at the same times, as of one run."""
    if not first.notes:
        return second
    notes = first.notes | second.notes | {"grain": first.notes["grain"] | second.notes["grain"]}
    notes |= {key: first.notes[key] + second.notes[key] for key in ("work", "seconds")}
    notes["independent"] = list(map(min, first.notes["independent"], second.notes["independent"]))
    status = second.status if first.status == DONE else first.status
    return Solution(second.variables | first.variables, status, first.warnings + second.warnings, notes)


def with_history(problem: Problem, solution: Solution, journal: Journal) -> Solution:
    """With a whole `trajectory`, from the first configurations that a vector gave, or else that are sampled."""
    firsts = solution.variables.get("trajectory")
    if "trajectory" not in problem.observables or problem.in_the_middle or (firsts is None and solution.status != DONE):
        return solution
    from ctebd.sampling import history

    plain = replace(problem, operator=replace(problem.operator, tilt=0.0))

    def run() -> Solution:
        progress = journal.keep(Progress(plain, journal))
        try:
            states = history.sampled_firsts(plain, progress) if firsts is None else firsts[:, 0]
            return Solution({"trajectory": history.followed(plain, states, progress)})
        except (OutOfWork, NotConverged, Unresolved) as error:
            return Solution({}, not_converged(f"trajectory: {error}"))
        finally:
            journal.charge(progress.work)

    found, others = journal.entry(run), {name: own for name, own in solution.variables.items() if name != "trajectory"}
    status = found.status if solution.status == DONE else solution.status
    return replace(solution, variables=others | found.variables, status=status)


def joined_notes(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    """Those of the finite times and of the steady state, as of one run."""
    if not ("grain" in first and "grain" in second):
        return first | second
    sums = {key: first[key] + second[key] for key in ("independent", "work", "seconds")}
    grain: dict[str, list[float]] = {name: [] for name in first["grain"] | second["grain"]}
    for notes in first, second:
        for name in grain:
            grain[name] += notes["grain"].get(name, [0.0] * len(notes["independent"]))
    return first | second | sums | {"grain": grain}


def _sampled(problem: Problem, journal: Journal, most_seconds: float) -> Solution:
    from ctebd.sampling.counts import CountSampler
    from ctebd.sampling.sampler import Sampler
    from ctebd.sampling.stopping import StoppedSampler

    started, progress = time.thread_time(), journal.keep(Progress(problem, journal, most_seconds))
    notes: dict[str, Any] = {"grain": {name: [] for name in problem.observables}, "independent": []}
    try:
        kind = CountSampler if problem.of_the_count else StoppedSampler if problem.operator.target else Sampler
        sampler = kind(problem, progress)
        estimates, rows = sampler.estimates(), list[Row]()
        for at in range(len(problem.times)):
            row = {name: found.mean[at] for name, found in estimates.items()}
            if problem.chain.may_overflow:
                row[CROWDING] = sampler.blocked / problem.settings.trajectories
            rows.append(row | {f"{name}_error": found.error[at] for name, found in estimates.items()})
            counts = (np.broadcast_to(found.independent, len(found.mean))[at] for found in estimates.values())
            notes["independent"].append(float(min(counts, default=0)))
            for name in problem.observables:
                notes["grain"][name].append(float(estimates[name].grain[at]) if name in estimates else 0.0)
        status = not_converged(sampler.objection) if sampler.objection else DONE
        solution = Solution(stack(rows), status, sampler.warnings, notes | sampler.notes)
    except (OutOfWork, NotConverged, Unresolved) as error:
        solution = Solution({}, not_converged(str(error)), notes=notes)
    solution.notes |= {"work": progress.work, "seconds": time.thread_time() - started}
    journal.charge(progress.work)
    return solution
