"""Kinetic Monte Carlo on a chain's events, with standard errors.

The modules that compile are imported on first use, so that a study is checked without loading numba.
"""

import math
import time
from functools import cache
from typing import Any

import numpy as np

from ctebd.models.chain import Chain, Event
from ctebd.models.pieces import Unresolved
from ctebd.mps.observables import OBSERVABLES
from ctebd.solvers.exact import LARGEST_STATE_SPACE, NotConverged
from ctebd.solvers.gillespie.pricing import cost
from ctebd.solvers.gillespie.progress import OutOfWork, Progress
from ctebd.solvers.gillespie.widths import growth_for, half_widths
from ctebd.solvers.observe import Row, stack, views_of
from ctebd.solvers.problem import Checkpoints, Problem, Solution, uniform_start
from ctebd.solvers.status import DONE, not_converged

__all__ = ["compile", "cost", "growth_for", "half_widths", "refusal", "solve"]

_MOST_STATES = 256  # a site is one byte
_TALLIED = (
    *("density", "occupation", "coverage", "current", "triple"),
    *("correlation", "pattern", "particle_number", "probabilities"),
    *("two_time", "survival", "passage_time"),
)


def refusal(problem: Problem) -> str | None:
    """Why this problem cannot be sampled, or None."""
    chain = problem.chain
    if chain.time_dependent and math.inf in problem.times:
        return "rates that depend on time have no steady state"
    if problem.tilt:
        return "gillespie takes no tilt: a tilted mean is ruled by trajectories too rare to sample"
    if chain.d > _MOST_STATES:
        return f"gillespie takes at most {_MOST_STATES} local states"
    for name in problem.observables:
        if name not in _TALLIED:
            return f"gillespie cannot sample {name}; it gives {', '.join(_TALLIED)}"
        if OBSERVABLES[name].compute and chain.until and math.inf in problem.times:
            return (
                f"gillespie cannot sample {name} in the quasi-stationary state, to which no trajectory survives; "
                "with until at steady, set observables to passage_time or survival"
            )
        if OBSERVABLES[name].along_runs and chain.lattice.edges:
            return f"gillespie cannot sample {name} on a graph, which has no runs of sites"
        if OBSERVABLES[name].dense and chain.d ** min(chain.N, 64) > LARGEST_STATE_SPACE:
            return f"gillespie gives {name} for at most {LARGEST_STATE_SPACE:,} configurations"
    return None


@cache
def compile() -> None:
    """Compile the loops, or load them from the cache."""
    from ctebd.solvers.gillespie.sampling import Sampler

    chain = Chain(2, ("0", "1"), (Event((1, 0), (0, 1), np.ones(1), flow=1),))
    problem = Problem(chain, uniform_start(chain), (1.0,), trajectories=2)
    Sampler(problem, Progress(problem, Checkpoints()), steady=False).estimates()


def solve(problem: Problem, checkpoints: Checkpoints) -> Solution:
    """Each `<observable>_error` is one standard error. What could not be sampled is NaN, and the status says why."""
    from ctebd.solvers.gillespie.sampling import Sampler
    from ctebd.solvers.gillespie.stopping import StoppedSampler

    if reason := refusal(problem):
        raise ValueError(reason)
    compile()
    started, progress, names = time.thread_time(), Progress(problem, checkpoints), problem.observables
    rows: list[Row] = []
    notes: dict[str, Any] = {"grain": {name: [] for name in names}, "independent": []}
    status, warnings = DONE, list[str]()
    try:
        for steady in sorted({moment == math.inf for moment in problem.times}):
            sampler = (StoppedSampler if problem.chain.until else Sampler)(problem, progress, steady)
            estimates = sampler.estimates()
            notes, warnings = notes | sampler.notes, warnings + sampler.warnings
            if sampler.objection:
                status = not_converged(sampler.objection)
            for at in range(len(sampler.times)):
                row = {name: found.mean[at] for name, found in estimates.items()}
                rows.append(row | {f"{name}_error": found.error[at] for name, found in estimates.items()})
                counts = (np.broadcast_to(found.independent, len(found.mean))[at] for found in estimates.values())
                notes["independent"].append(float(min(counts, default=0)))
                for name in names:
                    notes["grain"][name].append(float(estimates[name].grain[at]) if name in estimates else 0.0)
    except (OutOfWork, NotConverged, Unresolved) as error:
        status = not_converged(str(error))
        shapes = views_of(problem, uniform_start(problem.chain), 0.0).measure(names)
        unknown = {name + end: np.nan * value for name, value in shapes.items() for end in ("", "_error")}
        rows += [unknown] * (len(problem.times) - len(rows))
    variables = stack(rows)
    if problem.tilt is not None:
        variables["log_norm"] = np.where(np.isinf(problem.times), np.nan, 0.0)
        variables["scgf"] = np.zeros(len(rows))
    notes |= {"work": progress.work, "seconds": time.thread_time() - started}
    return Solution(variables, status, warnings, notes)
