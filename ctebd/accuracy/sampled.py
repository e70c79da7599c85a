"""The route of Monte Carlo: a small sample shows how large a one is needed."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ctebd.accuracy.search import Proposal, Route
from ctebd.questions.catalogue import is_relative
from ctebd.questions.problem import Problem
from ctebd.sampling import pricing
from ctebd.sampling.solve import refusal, sample
from ctebd.sampling.widths import growth_for, half_widths

_FIRST_SAMPLE = 512
_MARGIN = 1.2  # on the size of a sample, so that the next is mostly the last
_GROWTH = 30  # at most, from one sample to the next: the spread of a small one may be far off
_USABLE = 0.8  # of the seconds that are left
_LONGER_WAIT = 4  # no formula foresees a lifetime, so a first sample gets so many times its forecast, or its last try
_LEAST_SPREAD = 0.1  # a guess at the standard deviation of one sample, so that a hopeless case is begun last


def naming_sampling(problem: Problem, obstacle: str) -> str:
    """What has stopped the variational method, with advice if Monte Carlo takes the problem."""
    if refusal(problem.using(method="gillespie")):
        return obstacle
    return f"{obstacle}; try method: gillespie for two or three digits"


class Sampled(Route):
    """The route that takes ever larger samples. Its estimate is at least four standard errors."""

    size = 0  # of the latest sample
    seconds = 0.0  # that it took
    growth = 1.0  # that it would need for the tolerance

    def proposals(self) -> Iterator[Proposal]:
        if not self.estimate:
            least = self._cost(max(_FIRST_SAMPLE, math.ceil((4 * _LEAST_SPREAD / self.tolerance) ** 2)))
            seconds = max(self._cost(_FIRST_SAMPLE), self.wanted)
            yield Proposal(seconds, partial(self._sample, _FIRST_SAMPLE), least * seconds / self._cost(_FIRST_SAMPLE))
            return
        needed = math.ceil(self.size * max(2.0, _MARGIN * self.growth))
        size = min(needed, _GROWTH * self.size) if self.size == _FIRST_SAMPLE else needed
        seconds = self.seconds * self._cost(needed) / self._cost(self.size)
        yield Proposal(max(seconds / _USABLE, self.wanted), partial(self._sample, size))
        # Short of the budget for that, the largest sample that fits gives the best answer.
        least = max(2 * self.seconds / _USABLE + self.problem.budget / 4, self.wanted)
        yield Proposal(least, partial(self._sample, size), seconds)

    def seconds_to_come(self, spent: float) -> float:
        return 0.0  # its proposals have it all

    def _cost(self, size: int) -> float:
        """Not in proportion to the size, since a steady state must first be found to have relaxed."""
        return pricing.cost(self.problem.using(trajectories=size)).seconds

    def _sample(self, size: int, room: float) -> None:
        problem, before = self.problem, self.journal.spent
        if self.size:
            size = max(2 * self.size, min(size, int(self.size * _USABLE * room / self.seconds)))
        waits = not self.size and problem.steady and problem.operator.target
        budget = min(room, _LONGER_WAIT * max(self._cost(size), self.wanted / 2)) if waits else room
        seed = int(np.random.SeedSequence([problem.settings.seed, size]).generate_state(1)[0])
        found = sample(problem.using(trajectories=size, seed=seed), self.journal, budget)
        seconds = self.journal.spent - before
        self.journal.note("runs", {"trajectories": size, "steady": problem.steady, "status": str(found.status)})
        if not found.notes["independent"]:  # nothing was sampled
            if seconds > budget:
                self.wanted, self.obstacle = 2 * seconds, found.status.reason
            else:
                self.give_up(found.status.reason)
            return
        self.size, self.seconds, self.confirmed = size, seconds, True
        self.wanted, self.obstacle = 0.0, ""
        widths = half_widths(found)
        units = {name: self.unit(name) for name in widths}
        for name in filter(is_relative, widths):  # as parts of the least that the truth may be, within the tolerance
            units[name] = float(np.nan_to_num(found.variables[name][0], posinf=0.0)) / (1 + self.tolerance) or 1.0
            widths[name] = widths[name] / units[name]
        self.growth = max(growth_for(found, name, self.tolerance * units[name]) for name in widths)
        self.conclude(found.variables, widths)
        if found.status.reason:
            self.refute(found.status.reason)
        elif found.warnings:
            self.confirmed = False
            self.give_up(found.warnings[0])
