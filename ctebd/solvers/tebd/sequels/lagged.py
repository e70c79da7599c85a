"""`two_time`: apply n - <n> at the origin to the state, and evolve that vector, whose total is zero."""

from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate

import numpy as np

from ctebd.models.chain import Chain
from ctebd.mps import MPS
from ctebd.mps.marginals import Marginals, by_site
from ctebd.mps.signed import pair_sums
from ctebd.solvers.driving import mesh
from ctebd.solvers.intervals import Interval, plan_intervals
from ctebd.solvers.problem import Problem, Snapshot
from ctebd.solvers.snapshots import nest, unnest
from ctebd.solvers.status import DONE, Status
from ctebd.solvers.tebd.engine import Stepper
from ctebd.solvers.tebd.evolution import Evolution
from ctebd.solvers.tebd.gates import gates_of

_CERTAIN = 1e-30  # an origin with a smaller variance has no covariance either


def lag_intervals(problem: Problem, time: float, halvings: int | None) -> list[Interval]:
    """In steps of dt or, for a tolerance, the coarsest steps halved so many times. Raises Unresolved."""
    chain, terms, now = problem.chain, gates_of(problem).terms, _clock(problem, time)
    if halvings is not None and chain.time_dependent:
        coarse = _mesh_after(chain, now, problem.lags, terms.constant_rate)
    else:
        dt = problem.dt if halvings is None and problem.dt else 1 / terms.fastest_rate
        coarse = [Interval(now + start, now + end, steps) for start, end, steps in plan_intervals(problem.lags, dt)]
    return [Interval(start, end, steps << (halvings or 0)) for start, end, steps in coarse]


def _clock(problem: Problem, time: float) -> float:
    return time if problem.chain.time_dependent else 0.0


@lru_cache(maxsize=1024)
def _mesh_after(chain: Chain, time: float, lags: tuple[float, ...], constant_rate: float) -> list[Interval]:
    marks = tuple(sorted({time, *(time + lag for lag in lags)}))
    later = mesh(chain, marks, constant_rate) if marks[-1] > time else []
    return [Interval(time, time, 0), *(interval for interval in later if interval.end > time)]


class Lagged:
    remaining, doubt = 0.0, ""

    def __init__(self, stepper: Stepper, problem: Problem, state: MPS, time: float, halvings: int | None) -> None:
        """The state has a total of 1."""
        cells, site = gates_of(problem).terms.cells, problem.origin - 1
        self.intervals, self.ends = (
            lag_intervals(problem, time, halvings),
            _clock(problem, time) + np.array(problem.lags),
        )
        occupation = Marginals(state, cells).occupation
        self.density, empty = occupation[:, 1:].sum(axis=1), occupation[site, 0]
        self.certain = abs(self.density[site] * empty) < _CERTAIN
        tensors = list(state.tensors)
        if not self.certain:
            factors = np.where(cells.local[site] > 0, empty, -self.density[site])
            tensors[cells.cell_of[site]] = tensors[cells.cell_of[site]] * factors[:, None]
        self.evolution = Evolution(stepper, problem, MPS(tensors, state.log_scale))
        self.values, self.passed = np.zeros((len(self.ends), problem.chain.N)), 0

    @property
    def loss(self) -> float:
        return self.evolution.discarded

    def finish(self, pause: Callable[[], None]) -> Status:
        evolution, last_steps = self.evolution, list(accumulate(interval.steps for interval in self.intervals))
        while self.passed < len(self.intervals) and not self.certain:
            interval, last_step = self.intervals[self.passed], last_steps[self.passed]
            evolution.march(interval.start, interval.dt, last_step - interval.steps, last_step, pause)
            if (measured := self.ends == interval.end).any():
                sums = by_site(pair_sums(evolution.engine.state()), evolution.cells)
                # The total that truncation has given the vector would not decay.
                self.values[measured] = sums[:, 1:].sum(axis=1) - sums.sum(axis=1) * self.density
                evolution.visits += 1
            self.passed += 1
        return DONE

    def seconds(self) -> float:
        return self.evolution.seconds(len(self.intervals))

    def warnings(self) -> list[str]:
        return []

    def snapshot(self) -> Snapshot:
        return {"values": self.values.copy(), "passed": np.array(self.passed)} | nest("on", self.evolution.snapshot())

    def restore(self, snapshot: Snapshot) -> None:
        self.values, self.passed = snapshot["values"].copy(), int(snapshot["passed"])
        self.evolution.restore(unnest("on", snapshot))
