"""One problem's whole vector as time goes on, and all that is measured along the way."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ctebd.models.chain import Chain
from ctebd.mps import MPS
from ctebd.mps.observables import OBSERVABLES, Context, Views, of_the_state
from ctebd.mps.particles import Particles
from ctebd.mps.state import embed_dense, scaled
from ctebd.solvers.exact.evolution import ConstantRates, DrivenRates, State
from ctebd.solvers.exact.gap import gap_of
from ctebd.solvers.exact.generator import Generator, in_target
from ctebd.solvers.exact.limit import NotConverged, long_time_limit
from ctebd.solvers.exact.passage import Ending
from ctebd.solvers.exact.tasep import Tasep, recognise, steady_views
from ctebd.solvers.observe import Row
from ctebd.solvers.problem import Problem, uniform_start


def steady_vector(chain: Chain) -> np.ndarray:
    """The steady state of the rates just before time 0. Where there are several, the one that `uniform` leads to."""
    chain = chain.before_start()
    if tasep := recognise(chain):
        return steady_views(tasep, uniform_start(chain), Context(chain)).vector
    start = uniform_start(chain).to_dense()
    return long_time_limit(Generator.of(chain, start), start)


def solvable_tasep(problem: Problem) -> Tasep | None:
    return recognise(problem.chain) if problem.conserves and not problem.follows else None


class Path:
    """The whole vector is only built if it is needed."""

    def __init__(self, problem: Problem, state: State | None = None) -> None:
        self.problem, self.state = problem, state
        self.tasep = solvable_tasep(problem)
        self.evolution: ConstantRates | DrivenRates | None = None
        self.gap_error = 0.0
        self._later = np.empty(0)  # two_time, for the present time

    def advance(self, time: float) -> Iterator[State]:
        """Yields often, each time with the state to go on from."""
        if time == math.inf and self.tasep:
            return
        problem, chain = self.problem, self.problem.chain
        self.state = self.state or self._initial
        if self.evolution is None:
            driven, tilt = chain.time_dependent, problem.tilt or 0.0
            self.evolution = DrivenRates(chain, tilt) if driven else ConstantRates(chain, self.state.vector, tilt)
        if time == math.inf and chain.until and not self._ending.certain:
            vector = self._ending.generator.expand(self._ending.survivors())
            self.state = self._initial.moved(time, vector, 0.0)
        elif time < math.inf or of_the_state(problem.observables) or "two_time" in problem.observables:
            for state in self.evolution.advance(self.state, time):
                self.state = state
                yield state
        if "two_time" in problem.observables:
            yield from self._follow_origin(self.evolution, self.state)

    def views(self, time: float) -> Views:
        problem, chain = self.problem, self.problem.chain
        context = Context(chain, time if time < math.inf else 0.0, problem.patterns)
        if time == math.inf and self.tasep:
            initial = problem.initial
            if isinstance(initial, Particles):  # only their number matters
                initial = MPS.product(np.eye(2)[(np.arange(chain.N) < initial.count) + 0])
            return steady_views(self.tasep, initial if isinstance(initial, MPS) else uniform_start(chain), context)
        assert self.state is not None
        log_scale = 0.0 if chain.until else np.nan_to_num(self.state.log_norm)
        return Views(embed_dense(self.state.vector, chain.d, log_scale), context)

    def measure(self, time: float) -> Row:
        names, state, evolution = self.problem.observables, self.state, self.evolution
        row = self.views(time).measure(name for name in names if not OBSERVABLES[name].needs_reference)
        numbers = {name: 0.0 for name in names if OBSERVABLES[name].needs_reference}
        if self.problem.tilt is not None:
            numbers["log_norm"] = (
                math.nan if time == math.inf else state.log_norm if state and self.problem.tilt else 0.0
            )
            numbers["scgf"] = evolution.growth_rate(state) if state and evolution and self.problem.tilt else 0.0
        if state and "survival" in names:
            numbers["survival"] = 0.0 if time == math.inf and self._ending.certain else math.exp(state.log_norm)
        if time == math.inf and "passage_time" in names:
            numbers["passage_time"] = math.exp(self._initial.log_norm) * self._ending.mean_time()
        if time == math.inf and "gap" in names:
            numbers["gap"], self.gap_error = gap_of(Generator.of(self.problem.chain, self._initial.vector))
        row |= {"two_time": self._later} if "two_time" in names else {}
        return row | {name: np.array(number) for name, number in numbers.items()}

    @cached_property
    def _initial(self) -> State:
        chain, initial = self.problem.chain, self.problem.initial
        if isinstance(initial, MPS):
            log_total = initial.log_total()
            state = State(0.0, scaled(initial, -log_total).to_dense(), log_total)
        else:
            state = State(0.0, initial.vector(chain) if isinstance(initial, Particles) else steady_vector(chain), 0.0)
        if not chain.until:
            return state
        if not (spared := state.vector * ~in_target(chain)).sum() > 0:
            raise NotConverged("all but round-off of the start is in the target of until")
        return state.moved(0.0, spared, 0.0)

    @cached_property
    def _ending(self) -> Ending:
        generator = Generator.of(self.problem.chain, self._initial.vector)
        return Ending(generator, self._initial.vector[generator.states])

    def _follow_origin(self, evolution: ConstantRates | DrivenRates, state: State) -> Iterator[State]:
        """The covariance is the difference between two evolutions, from the origin occupied and from it empty."""
        problem, d, N = self.problem, self.problem.chain.d, self.problem.chain.N
        now = state.time if problem.chain.time_dependent else 0.0
        occupied = np.arange(d**N) // d ** (N - problem.origin) % d > 0
        parts = state.vector * occupied, state.vector * ~occupied
        variance, self._later = parts[0].sum() * parts[1].sum(), np.zeros((len(problem.lags), N))
        for sign, part in zip((1, -1), parts, strict=True) if variance > 0 else ():
            branch = State(now, part / part.sum(), 0.0)
            for row, lag in zip(self._later, problem.lags, strict=True):
                for later in evolution.advance(branch, now + lag):
                    branch = later
                    yield state
                row += sign * variance * Views(embed_dense(branch.vector, d), Context(problem.chain)).marginals.density
