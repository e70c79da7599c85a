"""The exact solution: the whole vector on a short chain, and the uniform TASEP's steady state on any."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ctebd.models.chain import Chain
from ctebd.mps import MPS
from ctebd.mps.observables import OBSERVABLES, Context, Views
from ctebd.mps.particles import Particles
from ctebd.mps.state import embed_dense
from ctebd.solvers.cost import Cost, of_whole_vector
from ctebd.solvers.exact.evolution import ConstantRates, DrivenRates, State
from ctebd.solvers.exact.generator import Generator, count_transitions
from ctebd.solvers.exact.limit import NotConverged, long_time_limit
from ctebd.solvers.exact.tasep import Tasep, recognise, steady_views
from ctebd.solvers.observe import Row, stack
from ctebd.solvers.problem import Checkpoints, Problem, Snapshot, Solution, uniform_start
from ctebd.solvers.status import DONE, not_converged

__all__ = ["LARGEST_STATE_SPACE", "NotConverged", "cost", "reference_vectors", "refusal", "solve", "steady_vector"]

LARGEST_STATE_SPACE = 2**22
_MOST_TRANSITIONS = 10**8
_CACHED_ENTRIES = 2**24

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
    if problem.times != (math.inf,) or _solvable_tasep(problem) is None:
        return f"{too_large}; on longer chains only the uniform TASEP at steady, with no tilt, is solved exactly"
    for name in problem.observables:
        if OBSERVABLES[name].dense:
            return f"{name} needs the whole vector, and {too_large}"
        if OBSERVABLES[name].longest_tasep < chain.N:
            return f"the TASEP's exact {name} is computed up to N = {OBSERVABLES[name].longest_tasep}"
    return None


def cost(problem: Problem) -> Cost:
    whole = of_whole_vector(problem)
    if problem.times != (math.inf,) or not _solvable_tasep(problem):
        return whole
    spectra = any(OBSERVABLES[name].spectral for name in problem.observables)
    return Cost(2e-8 * problem.chain.N**4 * spectra, whole.entries)


def solve(problem: Problem, checkpoints: Checkpoints) -> Solution:
    if reason := refusal(problem):
        raise ValueError(reason)
    rows, state = _resume(problem, checkpoints)
    status = DONE
    try:
        path = _Path(problem, state)
        for time in problem.times[len(rows) :]:
            for state in path.advance(time):
                if state.time < math.inf and checkpoints.due():
                    checkpoints.save(_snapshot(problem, rows, state))
            rows.append(path.measure(time))
    except NotConverged as error:
        status = not_converged(str(error))
        rows += [_unknown(problem)] * (len(problem.times) - len(rows))
    return Solution(stack(rows), status)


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
    size, vectors, path = problem.chain.d**problem.chain.N, [], _Path(problem)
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


def steady_vector(chain: Chain) -> np.ndarray:
    """The steady state of the rates just before time 0. Where there are several, the one that `uniform` leads to."""
    chain = chain.before_start()
    if tasep := recognise(chain):
        return steady_views(tasep, uniform_start(chain), Context(chain)).vector
    start = uniform_start(chain).to_dense()
    return long_time_limit(Generator.of(chain, start), start)


class _Path:
    """One problem's state as time goes on. The whole vector is only built if it is needed."""

    def __init__(self, problem: Problem, state: State | None = None) -> None:
        self.problem, self.state = problem, state
        self.tasep = _solvable_tasep(problem)
        self.evolution: ConstantRates | DrivenRates | None = None

    def advance(self, time: float) -> Iterator[State]:
        if time == math.inf and self.tasep:
            return
        chain, tilt = self.problem.chain, self.problem.tilt or 0.0
        self.state = self.state or _initial_state(self.problem)
        if self.evolution is None:
            driven = chain.time_dependent
            self.evolution = DrivenRates(chain, tilt) if driven else ConstantRates(chain, self.state.vector, tilt)
        for state in self.evolution.advance(self.state, time):
            self.state = state
            yield state

    def views(self, time: float) -> Views:
        problem, chain = self.problem, self.problem.chain
        context = Context(chain, time if time < math.inf else 0.0, problem.patterns)
        if time == math.inf and self.tasep:
            initial = problem.initial
            if isinstance(initial, Particles):  # only their number matters
                initial = MPS.product(np.eye(2)[(np.arange(chain.N) < initial.count) + 0])
            return steady_views(self.tasep, initial if isinstance(initial, MPS) else uniform_start(chain), context)
        assert self.state is not None
        return Views(embed_dense(self.state.vector, chain.d, np.nan_to_num(self.state.log_norm)), context)

    def measure(self, time: float) -> Row:
        names = self.problem.observables
        row = self.views(time).measure(name for name in names if not OBSERVABLES[name].needs_reference)
        row |= {name: np.array(0.0) for name in names if OBSERVABLES[name].needs_reference}
        if self.problem.tilt is not None:
            state, evolution = self.state, self.evolution
            row["log_norm"] = np.array(state.log_norm if state and time < math.inf else math.nan)
            row["scgf"] = np.array(evolution.growth_rate(state) if state and evolution else 0.0)
        return row


def _solvable_tasep(problem: Problem) -> Tasep | None:
    return None if problem.tilt else recognise(problem.chain)


def _initial_state(problem: Problem) -> State:
    if isinstance(problem.initial, Particles):
        return State(0.0, problem.initial.vector(problem.chain), 0.0)
    if not isinstance(problem.initial, MPS):
        return State(0.0, steady_vector(problem.chain), 0.0)
    log_total = problem.initial.log_total()
    vector = MPS(problem.initial.tensors, problem.initial.log_scale - log_total).to_dense()
    return State(0.0, vector, log_total)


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
            events,
        )

    return key(one) == key(other)
