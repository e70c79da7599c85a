"""The whole vector as an algorithm: sparse linear algebra on the configurations that the start can reach."""

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import numpy as np

from ctebd.algorithms.algorithm import Algorithm, Evolution, Result, Start, unfinished
from ctebd.algorithms.exact import tasep
from ctebd.algorithms.exact.counting import CountingEvolution
from ctebd.algorithms.exact.cycle import Cycle
from ctebd.algorithms.exact.evolution import ConstantRates, DrivenRates, WholeEvolution
from ctebd.algorithms.exact.gap import gap_of
from ctebd.algorithms.exact.limit import lifetime, long_time_limit
from ctebd.algorithms.exact.response import applied, response_of
from ctebd.algorithms.exact.work import Work
from ctebd.algorithms.journal import Checkpoints, Journal
from ctebd.algorithms.status import NotConverged
from ctebd.classes.classes import Classes
from ctebd.models.chain import Chain, Event
from ctebd.operators.configurations import Configurations, listing_seconds, most_configurations, reachable
from ctebd.operators.generator import matrix_of
from ctebd.operators.operator import Operator
from ctebd.operators.passive import loosened
from ctebd.operators.summands import Summand
from ctebd.states.initial import uniform
from ctebd.states.listed import listing_of
from ctebd.states.mps import MPS
from ctebd.states.particles import Particles
from ctebd.states.products import on_table
from ctebd.states.state import Listed, OnCells, State

_BLURRED_GAP, _BLURRED_VECTOR = 1e-7, 1e-8  # of the gap, and in the L1 norm: a larger error earns a warning


class Exact(Algorithm):
    """Sparse matrices and the whole vector, within `most_seconds`. The uniform TASEP's limit is its closed form."""

    exact = True

    def __init__(self, journal: Journal, most_seconds: float = math.inf) -> None:
        super().__init__(journal)
        self._deadline = journal.spent + most_seconds
        self._listed: dict[Operator, Configurations] = {}  # the latest, on which most later starts lie too
        self._ways = cache(_way)

    def evolution(self, operator: Operator, start: Start, since: float, times: Sequence[float]) -> Evolution:
        work = self._work()
        configurations, values, log_scale = self._on_configurations(operator, start, work)
        state = Listed(configurations.table, values, operator.chain.d, log_scale)
        if operator.orders:
            return CountingEvolution(operator, configurations, state, since, work)
        return WholeEvolution(self._ways(operator, configurations), state, since, work)

    def limit(self, operator: Operator, start: Start) -> Result:
        if closed_form := tasep.recognise(operator):
            return Result(tasep.steady_state(closed_form, start.vector))
        if operator.tilt and start.classes.irreducible:
            operator = loosened(operator)[0]

        def compute(configurations: Configurations, values: np.ndarray, work: Work) -> Result:
            if not values.any():
                raise NotConverged("all but round-off of the start is in the target")
            if operator.transposed:  # every end of a history counts alike
                values = np.ones(len(values))
            if operator.period:
                vector, total, error = Cycle(operator, configurations).limit(values, work)
            else:
                vector, total, error = long_time_limit(matrix_of(operator, configurations), values, work)
            result = Result(Listed(configurations.table, vector, operator.chain.d), total=total, remaining=error)
            if error > _BLURRED_VECTOR:
                result.warnings = [f"a second eigenvalue is so close that round-off blurs the state by {error:.1e}"]
            return result

        return self._computed(operator, start, compute)

    def gap(self, operator: Operator, start: Start) -> Result:
        def compute(configurations: Configurations, values: np.ndarray, work: Work) -> Result:
            rate, error = gap_of(matrix_of(operator, configurations), work)
            result = Result(value=rate, remaining=error / operator.chain.rate_range[1])
            if error > _BLURRED_GAP * rate:
                result.warnings = [f"round-off leaves the gap uncertain by {error:.1e}"]
            return result

        return self._computed(operator, start, compute)

    def lifetime(self, operator: Operator, start: Start) -> Result:
        def compute(configurations: Configurations, values: np.ndarray, work: Work) -> Result:
            if not values.any():
                return Result(value=0.0, total=0.0)
            generator = matrix_of(operator, configurations)
            if generator.classes.keeps_total.any():
                _, total, error = long_time_limit(generator, values, work)
                return Result(value=math.inf, total=total, remaining=error)
            time, error = lifetime(generator, values, work)
            return Result(value=time, total=0.0, remaining=error)

        return self._computed(operator, start, compute)

    def response(
        self, operator: Operator, start: Start, change: Sequence[Summand], limit: State, dual: State
    ) -> Result:
        forward, d = operator.adjoint() if operator.transposed else operator, operator.chain.d

        def compute(configurations: Configurations, values: np.ndarray, work: Work) -> Result:
            own, other = (on_table(state, configurations.table, d) for state in (limit, dual))
            source, generator = applied(change, own, operator.transposed), matrix_of(forward, configurations)
            vector, error = response_of(generator, source, own.values, other.values, operator.transposed, work)
            state = Listed(configurations.table, vector, d, own.log_scale)
            return Result(state, remaining=error * math.exp(own.log_scale))

        return self._computed(forward, start, compute)

    def _computed(
        self, operator: Operator, start: Start, compute: Callable[[Configurations, np.ndarray, Work], Result]
    ) -> Result:
        """A long-time result. It is quicker to find again than to store, so it is no entry of the journal."""
        start.vector  # noqa: B018  Finding it takes work of its own.
        work = self._work()
        try:
            configurations, values, log_scale = self._on_configurations(operator, start, work)
            return compute(configurations, np.maximum(values, 0) * math.exp(log_scale), work)
        except NotConverged as error:
            return unfinished(error)
        finally:
            self.journal.charge(work.seconds)

    def _work(self) -> Work:
        return Work(self._deadline - self.journal.spent)

    def _on_configurations(
        self, operator: Operator, start: Start, work: Work
    ) -> tuple[Configurations, np.ndarray, float]:
        """What the start can reach, its entries there, and the logarithm of their factor."""
        vector, known = start.vector, self._listed.get(operator)
        if known and isinstance(vector, Listed) and vector.table is known.table:
            return known, vector.values, vector.log_scale
        if not (found := listed(operator, vector, most_configurations(operator.chain.N))):
            raise NotConverged("the start can reach too many configurations")
        if not (known and known.table is found.table):
            work.spend(listing_seconds(operator.chain.N, len(found.table), len(found.move)))
        self._listed[operator] = found
        return found, found.start, 0.0


@lru_cache(maxsize=1)
def listed(operator: Operator, vector: MPS | Particles | State, most: int) -> Configurations | None:
    """What a vector can reach, if that is no more than `most` configurations."""
    chain = operator.chain
    if isinstance(vector, OnCells) and vector.cells.are_sites:
        vector = vector.mps
    if isinstance(vector, State):
        vector = vector if isinstance(vector, Listed) else Listed.of_vector(vector.vector(), chain.N, chain.d)
        present = vector.values != 0
        return reachable(operator, vector.table[present], vector.values[present] * math.exp(vector.log_scale), most)
    listing = listing_of(chain, vector, most)
    return reachable(operator, listing.table, listing.values, most) if listing else None


def _way(operator: Operator, configurations: Configurations) -> ConstantRates | DrivenRates:
    if operator.chain.time_dependent:
        return DrivenRates(operator, configurations)
    return ConstantRates(matrix_of(operator, configurations))


def steady_start(operator: Operator, most_seconds: float = math.inf, start: MPS | Particles | None = None) -> State:
    """Where the rates just before time 0 lead, from `uniform` unless another start is given. Raises NotConverged."""
    before, state = operator.before_start, start or uniform(operator.chain)
    result = Exact(Journal(Checkpoints()), most_seconds).limit(before, Start(Classes(before, state), lambda: state))
    if not result.state:
        raise NotConverged(result.status.reason)
    return result.state


def compile() -> None:
    """Compile the loops, or load them from the cache."""
    steady_start(Operator(Chain(2, ("0", "1"), (Event((0,), (1,), np.ones(2)), Event((1,), (0,), np.ones(2))))))
