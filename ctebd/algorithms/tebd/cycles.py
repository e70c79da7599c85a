"""Steps under rates that repeat. A long run goes on by whole periods, so that its limit is the cycle at time 0."""

import math
from collections.abc import Callable
from itertools import accumulate

from ctebd.algorithms.tebd.evolution import Steps
from ctebd.algorithms.tebd.intervals import Interval, coarsest, halved, steps_in
from ctebd.operators.operator import Operator
from ctebd.operators.terms import Terms


def longest_step(operator: Operator, terms: Terms) -> float:
    """Of those that follow the rates through a period."""
    return max(interval.dt for interval in coarsest(operator.chain, terms, 0.0, (operator.period,)))


class Cycles(Steps):
    """Every period has the same steps. They end where a rate jumps, and are halved until none is longer than dt."""

    def fitted(self, time: float, dt: float) -> tuple[int, float]:
        periods = steps_in(time, self.operator.period)
        return periods * sum(interval.steps for interval in self._period(dt)), periods * self.operator.period

    def march(
        self, start: float, dt: float, first_step: int, last_step: int, pause: Callable[[], None], drained: bool = True
    ) -> None:
        intervals = self._period(dt)
        ends = list(accumulate(interval.steps for interval in intervals))
        while self.steps < last_step:
            began = self.steps - (self.steps - first_step) % ends[-1]
            for interval, end in zip(intervals, ends, strict=True):
                super().march(interval.start, interval.dt, began + end - interval.steps, began + end, pause)
        self.time = start + (last_step - first_step) // ends[-1] * self.operator.period

    def _period(self, dt: float) -> list[Interval]:
        halvings = math.ceil(math.log2(steps_in(longest_step(self.operator, self.terms), dt)))
        return halved(coarsest(self.operator.chain, self.terms, 0.0, (self.operator.period,)), halvings)
