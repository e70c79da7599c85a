"""The exact solution: the whole vector on what the start can reach, and the uniform TASEP's steady state."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ctebd.models.chain import Chain, Event
from ctebd.mps import MPS
from ctebd.mps.observables import OBSERVABLES, Context, Views, of_the_state
from ctebd.solvers.cost import Cost, is_small, of_whole_vector
from ctebd.solvers.exact.configurations import (
    MOST_CONFIGURATIONS,
    MOST_TRANSITIONS,
    always_fits,
    listing_seconds,
    most_configurations,
)
from ctebd.solvers.exact.elimination import QUICK_SECONDS, Ordering
from ctebd.solvers.exact.evolution import ConstantRates, DrivenRates, State
from ctebd.solvers.exact.generator import Generator
from ctebd.solvers.exact.iteration import TYPICAL_PRODUCTS
from ctebd.solvers.exact.path import Path, listed, solvable_tasep, steady_vector
from ctebd.solvers.exact.perron import TYPICAL_ELIMINATIONS
from ctebd.solvers.exact.work import IllConditioned, NotConverged, Work, product_seconds
from ctebd.solvers.observe import Row, stack
from ctebd.solvers.problem import Checkpoints, Problem, Snapshot, Solution, uniform_start
from ctebd.solvers.status import DONE, not_converged

__all__ = ["LARGEST_STATE_SPACE", "NotConverged", "cost", "reference_vectors", "refusal", "solve", "steady_vector"]

LARGEST_STATE_SPACE = MOST_CONFIGURATIONS
_CACHED_ENTRIES = 2**24
_BLURRED_GAP, _BLURRED_VECTOR = 1e-7, 1e-8  # of the gap, and in the L1 norm: a larger error earns a warning

_last_references: tuple[Problem, list[np.ndarray]] | None = None


def in_closed_form(problem: Problem) -> bool:
    if problem.times != (math.inf,) or solvable_tasep(problem) is None:
        return False
    observables = [OBSERVABLES[name] for name in problem.observables]
    return not any(own.dense or own.longest_tasep < problem.chain.N for own in observables)


def refusal(problem: Problem) -> str | None:
    """Why this problem has no exact solution here, or None."""
    chain, most = problem.chain, most_configurations(problem.chain.N)
    if chain.time_dependent and math.inf in problem.times:
        return "rates that depend on time have no steady state"
    if always_fits(chain) or in_closed_form(problem):
        return None
    for name in problem.observables:
        if problem.times == (math.inf,) and OBSERVABLES[name].longest_tasep < chain.N and solvable_tasep(problem):
            if OBSERVABLES[name].spectral or not listed(chain, problem.initial, most):
                return f"the TASEP's exact {name} is computed up to N = {OBSERVABLES[name].longest_tasep}"
        elif (OBSERVABLES[name].dense or OBSERVABLES[name].spectral) and not is_small(chain.N, chain.d):
            return f"{name} needs the whole vector of {chain.d}^{chain.N} entries, and {LARGEST_STATE_SPACE:,} fit"
    if listed(chain, problem.initial, most) is None:
        return (
            f"of the {chain.d}^{chain.N} configurations, the start can reach more than the {most:,} that fit, or they "
            f"have more than {MOST_TRANSITIONS:,} transitions; beyond that, only the uniform TASEP at steady, with no "
            "tilt, is solved exactly"
        )
    return None


def compile() -> None:
    """Compile the loops, or load them from the cache."""
    chain = Chain(2, ("0", "1"), (Event((0,), (1,), np.ones(2)), Event((1,), (0,), np.ones(2))))
    steady_vector(chain)


def cost(problem: Problem) -> Cost:
    if in_closed_form(problem):
        spectra = any(OBSERVABLES[name].spectral for name in problem.observables)
        return Cost(2e-8 * problem.chain.N**4 if spectra else 0.0)
    if always_fits(problem.chain):
        return of_whole_vector(problem)
    return price(problem, most_configurations(problem.chain.N)) or Cost(math.inf)


def price(problem: Problem, most: int) -> Cost | None:
    """From the configurations that the start can reach. None if they are more than `most`."""
    chain, names = problem.chain, problem.observables
    if (found := listed(chain, problem.initial, most)) is None:
        return None
    if not len(found):
        return Cost(0.0)
    seconds = 2 * listing_seconds(chain.N, len(found), len(found.move))
    entries = len(found) * (20 + chain.N // 4) + 10 * len(found.move)
    steady, before = math.isinf(problem.times[-1]), chain.before_start() if problem.initial == "steady" else chain
    generator = Generator.of(before, problem.tilt or 0.0, found)
    if steady or problem.initial == "steady":
        eliminations = 1 if problem.conserves or not (problem.tilt or of_the_state(names)) else TYPICAL_ELIMINATIONS
        eliminations += (steady and problem.initial == "steady") + TYPICAL_ELIMINATIONS * ("gap" in names)
        by_elimination = eliminations * Ordering(generator).seconds
        by_iteration = min(eliminations, 3) * TYPICAL_PRODUCTS * product_seconds(generator.jumps)
        seconds += by_elimination if by_elimination <= QUICK_SECONDS else by_iteration
    evolution: ConstantRates | DrivenRates = ConstantRates(generator)
    if chain.time_dependent and problem.initial != "steady":
        evolution = DrivenRates(chain, problem.tilt or 0.0, found)
    finite = [time for time in problem.times if time < math.inf]
    seconds += sum(map(evolution.seconds, np.diff([0.0, *finite])))
    seconds += 2 * len(problem.times) * sum(map(evolution.seconds, np.diff([0.0, *problem.lags])))
    measurements = len(problem.times) * (len(problem.lags) + len(names) + len(chain.events))
    return Cost(seconds + measurements * (5e-5 + 2e-9 * found.table.size), entries)


def solve(problem: Problem, checkpoints: Checkpoints, work: Work | None = None) -> Solution:
    if reason := refusal(problem):
        raise ValueError(reason)
    rows, state = _resume(problem, checkpoints)
    status, path, hopeless = DONE, Path(problem, work or Work(), state), False
    try:
        for time in problem.times[len(rows) :]:
            for state in path.advance(time):
                if state.time < math.inf and checkpoints.due():
                    checkpoints.save(_snapshot(problem, rows, state))
            rows.append(path.measure(time))
    except NotConverged as error:
        status, hopeless = not_converged(str(error)), isinstance(error, IllConditioned)
        rows += [_unknown(problem)] * (len(problem.times) - len(rows))
    warnings = []
    if path.gap_error and path.gap_error > _BLURRED_GAP * rows[-1]["gap"]:
        warnings.append(f"round-off leaves the gap uncertain by {path.gap_error:.1e}")
    if path.error > _BLURRED_VECTOR:
        warnings.append(
            f"a second eigenvalue is so close that round-off leaves the state uncertain by {path.error:.1e}"
        )
    errors = {"gap_error": path.gap_error, "error": path.error, "hopeless": hopeless}
    return Solution(stack(rows), status, warnings, {name: error for name, error in errors.items() if error})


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
    path = Path(replace(problem, observables=("probabilities",)), Work())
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
            return rows, State(
                time,
                snapshot["vector"],
                float(snapshot["log_norm"]),
                float(snapshot["error"]),
                float(snapshot["round_off"]),
            )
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
