"""The exact solution: the whole vector on a short chain, and the uniform TASEP's steady state on any."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ctebd.mps import MPS
from ctebd.mps.observables import OBSERVABLES, Context, Views
from ctebd.solvers.cost import Cost, of_whole_vector
from ctebd.solvers.exact.evolution import State
from ctebd.solvers.exact.generator import count_transitions
from ctebd.solvers.exact.limit import DENSE_AT_MOST, NotConverged
from ctebd.solvers.exact.path import Path, solvable_tasep, steady_vector
from ctebd.solvers.observe import Row, stack
from ctebd.solvers.problem import Checkpoints, Problem, Snapshot, Solution, uniform_start
from ctebd.solvers.status import DONE, not_converged

__all__ = ["LARGEST_STATE_SPACE", "NotConverged", "cost", "reference_vectors", "refusal", "solve", "steady_vector"]

LARGEST_STATE_SPACE = 2**22
_MOST_TRANSITIONS = 10**8
_CACHED_ENTRIES = 2**24
_ELIMINATION = 1e-10  # seconds, times the cube of the number of configurations
_BLURRED_GAP = 1e-7  # of itself

_last_references: tuple[Problem, list[np.ndarray]] | None = None


def refusal(problem: Problem) -> str | None:
    """Why this problem has no exact solution here, or None."""
    chain = problem.chain
    if chain.time_dependent and math.inf in problem.times:
        return "rates that depend on time have no steady state"
    if chain.N > 64 or chain.d**chain.N > LARGEST_STATE_SPACE:
        too_large = f"{chain.d}^{chain.N} configurations are more than the {LARGEST_STATE_SPACE:,} that fit"
    elif count_transitions(chain) > _MOST_TRANSITIONS:
        too_large = f"this chain has more than {_MOST_TRANSITIONS:,} transitions between its configurations"
    else:
        return None
    for name in (name for name in problem.observables if not OBSERVABLES[name].compute):
        return f"{name} needs the whole vector, and {too_large}"
    if problem.times != (math.inf,) or solvable_tasep(problem) is None:
        return f"{too_large}; on longer chains only the uniform TASEP at steady, with no tilt, is solved exactly"
    for name in problem.observables:
        if OBSERVABLES[name].dense:
            return f"{name} needs the whole vector, and {too_large}"
        if OBSERVABLES[name].longest_tasep < chain.N:
            return f"the TASEP's exact {name} is computed up to N = {OBSERVABLES[name].longest_tasep}"
    return None


def cost(problem: Problem) -> Cost:
    whole = of_whole_vector(problem)
    if "passage_time" in problem.observables:  # a long one defeats the iteration
        size = problem.chain.d ** min(problem.chain.N, 64)
        return Cost(whole.seconds + _ELIMINATION * size**3 * (size <= DENSE_AT_MOST), whole.entries)
    if problem.times != (math.inf,) or not solvable_tasep(problem):
        return whole
    spectra = any(OBSERVABLES[name].spectral for name in problem.observables)
    return Cost(2e-8 * problem.chain.N**4 * spectra, whole.entries)


def solve(problem: Problem, checkpoints: Checkpoints) -> Solution:
    if reason := refusal(problem):
        raise ValueError(reason)
    rows, state = _resume(problem, checkpoints)
    status, path = DONE, Path(problem, state)
    try:
        for time in problem.times[len(rows) :]:
            for state in path.advance(time):
                if state.time < math.inf and checkpoints.due():
                    checkpoints.save(_snapshot(problem, rows, state))
            rows.append(path.measure(time))
    except NotConverged as error:
        status = not_converged(str(error))
        rows += [_unknown(problem)] * (len(problem.times) - len(rows))
    if not path.gap_error:
        return Solution(stack(rows), status)
    blurred = path.gap_error > _BLURRED_GAP * rows[-1]["gap"]
    warnings = [f"round-off leaves the gap uncertain by {path.gap_error:.1e}"] * bool(blurred)
    return Solution(stack(rows), status, warnings, {"gap_error": path.gap_error})


def reference_vectors(problem: Problem) -> Iterator[np.ndarray]:
    """The exact vector at each of the problem's times, computed when asked for. NaN where it cannot be found.

    It keeps its total, except at a tilted steady state, where it sums to 1.
    """
    global _last_references
    if reason := refusal(replace(problem, observables=("probabilities",))):
        raise ValueError(reason)
    if (cached := _last_references) and _same_evolution(cached[0], problem):
        yield from cached[1]
        return
    size, vectors = problem.chain.d**problem.chain.N, []
    path = Path(replace(problem, observables=("probabilities",)))
    for time in problem.times:
        try:
            for _ in path.advance(time):
                pass
            vector = path.views(time).vector
        except NotConverged:
            vector = np.full(size, np.nan)
        if size * len(problem.times) <= _CACHED_ENTRIES:
            vector.flags.writeable = False
            vectors.append(vector)
            if len(vectors) == len(problem.times):
                _last_references = problem, vectors
        yield vector


def _unknown(problem: Problem) -> Row:
    """A row of NaN in the shapes of a measured one."""
    chain = problem.chain
    row = Views(uniform_start(chain), Context(chain, 0.0, problem.patterns)).measure(problem.observables)
    if problem.tilt is not None:
        row |= {"log_norm": np.array(0.0), "scgf": np.array(0.0)}
    return {name: np.full_like(value, np.nan) for name, value in row.items()}


def _snapshot(problem: Problem, rows: list[Row], state: State) -> Snapshot:
    snapshot = {name: np.asarray(value) for name, value in state._asdict().items()}
    snapshot["times"] = np.array(problem.times[: len(rows)], dtype=float)
    return snapshot | {f"row{index}_{name}": value for index, row in enumerate(rows) for name, value in row.items()}


def _resume(problem: Problem, checkpoints: Checkpoints) -> tuple[list[Row], State | None]:
    for snapshot in sorted(checkpoints.load(), key=lambda stored: -float(stored["time"])):
        done, time = len(snapshot["times"]), float(snapshot["time"])
        if (
            done < len(problem.times)
            and problem.times[:done] == tuple(snapshot["times"])
            and time <= problem.times[done]
        ):
            rows = [
                {key.partition("_")[2]: value for key, value in snapshot.items() if key.startswith(f"row{index}_")}
                for index in range(done)
            ]
            return rows, State(time, snapshot["vector"], float(snapshot["log_norm"]))
    return [], None


def _same_evolution(one: Problem, other: Problem) -> bool:
    """Whether two problems have the same exact vectors. Rates that are functions must be the very same objects."""

    def key(problem: Problem) -> tuple:
        initial = problem.initial
        start = (initial.log_scale, [t.tolist() for t in initial.tensors]) if isinstance(initial, MPS) else initial
        events = [
            (e.source, e.target, e.offsets, e.span, e.count, id(e.rates) if callable(e.rates) else e.rates.tolist())
            for e in problem.chain.events
        ]
        return (
            problem.chain.N,
            problem.chain.d,
            problem.chain.lattice,
            problem.times,
            problem.tilt or 0.0,
            start,
            problem.chain.until and problem.chain.until.conditions,
            events,
        )

    return key(one) == key(other)
