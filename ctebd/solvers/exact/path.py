"""One problem's whole vector as time goes on, and all that is measured along the way."""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from ctebd.models.chain import Chain
from ctebd.mps import MPS
from ctebd.mps.listed import ListedMarginals, Listing, listing_of
from ctebd.mps.observables import OBSERVABLES, Context, Views, of_the_state
from ctebd.mps.particles import Particles
from ctebd.mps.spectra import Spectra
from ctebd.mps.state import embed_dense
from ctebd.solvers.exact.configurations import Configurations, most_configurations, reachable
from ctebd.solvers.exact.evolution import ConstantRates, DrivenRates, State
from ctebd.solvers.exact.gap import gap_of
from ctebd.solvers.exact.generator import Generator
from ctebd.solvers.exact.limit import Limit, lifetime, long_time_limit
from ctebd.solvers.exact.tasep import Tasep, recognise, steady_views
from ctebd.solvers.exact.work import NotConverged, Work
from ctebd.solvers.observe import Row
from ctebd.solvers.problem import Problem, Start, uniform_start

_TOO_MANY = "the start can reach too many configurations"


@lru_cache(maxsize=1)
def listed(chain: Chain, start: Start, most: int) -> Configurations | None:
    """What a start can reach, if that is no more than `most`. For `steady`, what the search for that can."""
    if start == "steady":
        chain, start = chain.before_start(), uniform_start(chain)
    listing = listing_of(chain, start, most)
    return listing and reachable(chain, listing, most)


def steady_listing(chain: Chain, work: Work) -> Listing:
    """The steady state of the rates just before time 0. Where there are several, the one that `uniform` leads to."""
    if (configurations := listed(chain, "steady", most_configurations(chain.N))) is None:
        raise NotConverged(_TOO_MANY)
    chain = chain.before_start()
    if (tasep := recognise(chain)) and len(configurations) == 2**chain.N:
        vector = steady_views(tasep, uniform_start(chain), Context(chain)).vector
    else:
        vector = long_time_limit(Generator.of(chain, 0.0, configurations), configurations.start, work).vector
    return Listing(configurations.table[vector > 0], vector[vector > 0])


def steady_vector(chain: Chain) -> np.ndarray:
    return steady_listing(chain, Work()).whole(chain.d)


def solvable_tasep(problem: Problem) -> Tasep | None:
    return recognise(problem.chain) if problem.conserves and not problem.follows else None


class _ListedViews(Views):
    def __init__(self, listing: Listing, log_scale: float, context: Context) -> None:
        self.listing, self.log_scale, self.context = listing, log_scale, context

    @cached_property
    def marginals(self) -> ListedMarginals:
        return ListedMarginals(self.listing, self.context.chain.d)

    @cached_property
    def spectra(self) -> Spectra:
        return Spectra.of(embed_dense(self.listing.whole(self.context.chain.d), self.context.chain.d))

    @cached_property
    def vector(self) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.listing.whole(self.context.chain.d) * np.exp(self.log_scale)


class Path:
    """The whole vector is only built if it is needed."""

    def __init__(self, problem: Problem, work: Work, state: State | None = None) -> None:
        self.problem, self.work, self.state = problem, work, state
        self.tasep = solvable_tasep(problem)
        self.gap_error = self.error = 0.0
        self._later = np.empty(0)  # two_time, for the present time

    @cached_property
    def configurations(self) -> Configurations:
        chain, initial, most = self.problem.chain, self.problem.initial, most_configurations(self.problem.chain.N)
        found = (
            reachable(chain, steady_listing(chain, self.work), most)
            if initial == "steady"
            else listed(chain, initial, most)
        )
        if found is None:
            raise NotConverged(_TOO_MANY)
        if not found.start.sum() > 0:
            raise NotConverged("all but round-off of the start is in the target of until")
        return found

    @cached_property
    def generator(self) -> Generator:
        return Generator.of(self.problem.chain, self.problem.tilt or 0.0, self.configurations)

    @cached_property
    def evolution(self) -> ConstantRates | DrivenRates:
        if self.problem.chain.time_dependent:
            return DrivenRates(self.problem.chain, self.problem.tilt or 0.0, self.configurations)
        return ConstantRates(self.generator)

    def advance(self, time: float) -> Iterator[State]:
        """Yields often, each time with the state to go on from."""
        if time == math.inf and self.tasep:
            return
        problem = self.problem
        self.state = self.state or self._initial
        if time < math.inf:
            for self.state in self.evolution.advance(self.state, time, self.work):  # noqa: B020
                yield self.state
        elif of_the_state(problem.observables) or "two_time" in problem.observables or problem.tilt:
            log_norm = self._initial.log_norm if problem.conserves else math.nan
            self.state = State(time, self._limit.vector, log_norm, self._limit.error)
        self.error = max(self.error, self.state.error + self.state.round_off)
        if "two_time" in problem.observables:
            yield from self._follow_origin(self.state)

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
        return _ListedViews(Listing(self.configurations.table, self.state.vector), log_scale, context)

    def measure(self, time: float) -> Row:
        names, state = self.problem.observables, self.state
        row = self.views(time).measure(name for name in names if not OBSERVABLES[name].needs_reference)
        numbers = {name: 0.0 for name in names if OBSERVABLES[name].needs_reference}
        if self.problem.tilt is not None:
            numbers["log_norm"] = (
                math.nan if time == math.inf else state.log_norm if state and self.problem.tilt else 0.0
            )
            numbers["scgf"] = self.evolution.growth_rate(state) if state and self.problem.tilt else 0.0
        spares = time == math.inf and self.problem.chain.until and self.generator.classes.keeps_total.any()
        if state and "survival" in names:
            numbers["survival"] = math.exp(state.log_norm) if time < math.inf else self._limit.total if spares else 0.0
        if time == math.inf and "passage_time" in names:
            start = self.configurations.start
            numbers["passage_time"], error = (math.inf, 0.0) if spares else lifetime(self.generator, start, self.work)
            self.error = max(self.error, error)
        if time == math.inf and "gap" in names:
            numbers["gap"], self.gap_error = gap_of(self.generator, self.work)
        row |= {"two_time": self._later} if "two_time" in names else {}
        return row | {name: np.array(number) for name, number in numbers.items()}

    @cached_property
    def _initial(self) -> State:
        start = self.configurations.start
        return State(0.0, start / start.sum(), math.log(start.sum()))

    @cached_property
    def _limit(self) -> Limit:
        return long_time_limit(self.generator, np.maximum(self.configurations.start, 0), self.work)

    def _follow_origin(self, state: State) -> Iterator[State]:
        """The covariance is the difference between two evolutions, from the origin occupied and from it empty."""
        problem, table = self.problem, self.configurations.table
        now = state.time if problem.chain.time_dependent else 0.0
        occupied = table[:, problem.origin - 1] > 0
        parts = state.vector * occupied, state.vector * ~occupied
        variance, self._later = parts[0].sum() * parts[1].sum(), np.zeros((len(problem.lags), problem.chain.N))
        for sign, part in zip((1, -1), parts, strict=True) if variance > 0 else ():
            branch = State(now, part / part.sum(), 0.0)
            for row, lag in zip(self._later, problem.lags, strict=True):
                for later in self.evolution.advance(branch, now + lag, self.work):
                    branch = later
                    yield state
                self.error = max(self.error, state.error + state.round_off + branch.error + branch.round_off)
                row += sign * variance * ListedMarginals(Listing(table, branch.vector), problem.chain.d).density
