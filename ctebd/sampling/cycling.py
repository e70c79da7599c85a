"""Trajectories under rates that repeat. They run for whole periods, so that each run begins and ends at the phase 0."""

from functools import lru_cache

import numpy as np

from ctebd.algorithms.tebd.intervals import steps_in
from ctebd.operators.operator import Operator
from ctebd.sampling.kernel import NO_LEASH, Batch, Schedule
from ctebd.sampling.progress import Progress
from ctebd.sampling.rates import Rates, constant
from ctebd.sampling.walker import Walker, timetable


class Cycling(Walker):
    """A run for a number of attempts only explores, so it takes every rate at its largest."""

    def __init__(self, operator: Operator, progress: Progress) -> None:
        super().__init__(operator, progress)
        self.unit = operator.period
        schedule, self._of_a_period = timetable(self, np.array([operator.period]))
        self._ends = schedule.ends
        self.rates = constant(self._of_a_period.high.max(axis=0)[self._of_a_period.group])
        self._repeated = lru_cache(maxsize=2)(self._rates_for)

    def segments_in(self, time: float) -> int:
        return steps_in(time, self.unit) * len(self._ends)

    def run(
        self,
        sites: np.ndarray,
        schedule: Schedule,
        rng: np.random.Generator,
        rates: Rates | None = None,
        search: str = "",
    ) -> Batch:
        """Unless it is given rates, the schedule must have equal segments. Each is rounded up to whole periods."""
        if rates or schedule.leash != NO_LEASH:
            return super().run(sites, schedule, rng, rates, search)
        each = self.segments_in(schedule.ends[0])
        ends, rates = self._repeated(each * len(schedule.ends) // len(self._ends))
        sample = np.full(len(ends), -1)
        sample[each - 1 :: each] = schedule.sample
        return super().run(sites, Schedule(ends, sample, each * schedule.slot_length), rng, rates, search)

    def _rates_for(self, periods: int) -> tuple[np.ndarray, Rates]:
        once, starts = self._of_a_period, np.repeat(self.unit * np.arange(periods), len(self._ends))
        high, low, inside = (np.tile(own, (periods, 1)) for own in (once.high, once.low, once.inside))
        ends = np.maximum.accumulate(starts + np.tile(self._ends, periods))
        return ends, once._replace(high=high, low=low, inside=inside + starts[:, None])


def walker_of(operator: Operator, progress: Progress) -> Walker:
    return (Cycling if operator.period else Walker)(operator, progress)
