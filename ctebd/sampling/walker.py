"""Run batches of trajectories through the event loop, a short while at a time, and charge for it."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ctebd.operators.change_tables import ChangeTables, tables_of
from ctebd.operators.operator import Operator
from ctebd.sampling import counting, kernel, pricing
from ctebd.sampling.kernel import Batch, Lists, Schedule
from ctebd.sampling.progress import Progress
from ctebd.sampling.rates import Rates, constant, driven, segments, with_sentinels
from ctebd.sampling.tables import Moves, Tables

Loop = Callable[[int], tuple[int, int, int, int]]  # `kernel.run`, which lacks only the steps that it is allowed

_STEPS_PER_CALL = 2**22  # about a tenth of a second
_BATCH_BYTES = 2**22
_LARGEST_BATCH = 4000  # not a power of two, which as the stride of the samples would defeat the cache
_FOR_EVER = np.finfo(float).max


def batch_size(bytes_each: int) -> int:
    return min(_LARGEST_BATCH, max(1, _BATCH_BYTES // bytes_each))


def for_time(time: float = _FOR_EVER) -> Schedule:
    return Schedule(np.array([time]), np.array([-1]))


def for_attempts(count: int) -> Schedule:
    return for_time()._replace(leash=count)


class Walker:
    """Follows the events of an operator that has no tilt."""

    def __init__(self, operator: Operator, progress: Progress) -> None:
        self.operator, chain = operator, operator.chain
        self.chain, self.progress, self.moves = chain, progress, Moves(chain)
        self.rates, self._event_seconds = constant(self.moves.rates(0.0)), pricing.event_seconds(chain)
        self.unit = 1 / chain.rate_range[1]  # the shortest time worth averaging over

    def segments_in(self, time: float) -> int:
        """Into how many it cuts a run of this length."""
        return 1

    def run(
        self,
        sites: np.ndarray,
        schedule: Schedule,
        rng: np.random.Generator,
        rates: Rates | None = None,
        search: str = "",
    ) -> Batch:
        """From configurations shaped (trajectory, site). The result must not be changed. See Progress for `search`."""
        rates, moves, N = rates or self.rates, len(self.moves), self.chain.N
        batch = Batch(**self.progress.batch(self._batch(sites, schedule, rng)._asdict()))
        groups, lines = len(rates.first), int(np.diff(rates.lines).max(initial=0))
        loop = self._loop_of_numbers if self.chain.capacities else self._loop_of_states
        go_on = loop(rates, schedule, batch, np.zeros(lines))
        while batch.cursor[0] < len(sites):
            self.progress.require(search)
            steps, events, evaluated, listed = go_on(_STEPS_PER_CALL)
            seconds = pricing.CALL + steps * (pricing.STEP + groups * pricing.GROUP) + events * self._event_seconds
            seconds += evaluated * lines * pricing.LINE + listed * (N + moves) * pricing.LISTING
            if batch.cursor[0] == len(sites):
                seconds += batch.samples.size * pricing.SAMPLE
            self.progress.charge(seconds, search)
        self.progress.blocked = self.progress.blocked + batch.blocked
        return batch

    def _loop_of_states(self, rates: Rates, schedule: Schedule, batch: Batch, stack: np.ndarray) -> Loop:
        rules = len(self._tables.needs)
        rates = with_sentinels(rates, rules - len(self.moves)) if rules > len(self.moves) else rates
        groups = len(rates.first)
        lists = Lists(np.zeros(rules, np.uint32), np.zeros(groups, np.uint32), np.zeros(groups), stack)
        return partial(kernel.run, self._tables, rates, schedule, batch, lists)

    def _loop_of_numbers(self, rates: Rates, schedule: Schedule, batch: Batch, stack: np.ndarray) -> Loop:
        sums = np.zeros(2 << max(0, len(self.moves) - 1).bit_length())
        return partial(counting.run, *self._change_tables, rates, schedule, batch, sums, stack)

    @cached_property
    def _tables(self) -> Tables:
        return self.moves.tables(self.operator.target)

    @cached_property
    def _change_tables(self) -> tuple[ChangeTables, counting.Watchers]:
        tables = tables_of(self.operator)
        return tables, counting.watchers_of(tables, self.chain.N, self.chain.d)

    def _batch(self, sites: np.ndarray, schedule: Schedule, rng: np.random.Generator) -> Batch:
        count, N = sites.shape
        slots = len(schedule.ends) // schedule.slot_length if schedule.slot_length else 0
        return Batch(
            sites=np.array(sites, dtype=self.chain.state_type, order="C"),
            samples=np.zeros((schedule.sample.max() + 1, N, count), dtype=self.chain.state_type),
            resting=np.zeros(count, dtype=bool),
            stopped=np.full(count, np.inf),
            cursor=np.zeros(3, dtype=np.int64),
            clock=np.zeros(1),
            random=rng.bit_generator.random_raw(4),
            dwell=np.zeros((count, slots, N * self.chain.d)),
            since=np.zeros(N),
            fired=np.zeros((count, slots, len(self.moves))),
            blocked=np.zeros(N),
        )


def timetable(walker: Walker, times: np.ndarray) -> tuple[Schedule, Rates]:
    """What takes a sample at each of these times, which ascend."""
    ends = segments(walker.chain, times) if walker.chain.time_dependent else times
    rates = driven(walker.moves, ends) if walker.chain.time_dependent else walker.rates
    return Schedule(ends, np.where(np.isin(ends, times), np.searchsorted(times, ends), -1)), rates
