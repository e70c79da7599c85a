"""An engine with its clock: takes steps in short bursts, and keeps count of the error that they can cause."""

from collections.abc import Callable
from time import perf_counter
from typing import cast

import numpy as np

from ctebd.mps import MPS
from ctebd.solvers import cost
from ctebd.solvers.problem import Problem, Snapshot
from ctebd.solvers.snapshots import nest, unnest
from ctebd.solvers.tebd.confinement import Confinement
from ctebd.solvers.tebd.engine import LinearEngine, Stepper
from ctebd.solvers.tebd.gates import gates_of
from ctebd.solvers.tebd.sink import Sink

_BURST_SECONDS = 0.05  # short enough for Ctrl-C, checkpoints and a worker's heartbeat
_FIRST_CHECK = 8.0  # of a confinement, in units of the fastest rate


class Evolution:
    def __init__(self, stepper: Stepper, problem: Problem, start: MPS) -> None:
        """`start` has a tensor for each cell."""
        assert problem.chi is not None
        self.problem, self.chi, self._gate_seconds = problem, problem.chi, stepper.gate_seconds
        self.gates = gates_of(problem)
        self.cells = self.gates.terms.cells
        self.engine = stepper.engine(start, problem.chi, problem)
        self.time = 0.0
        self.steps = 0
        self.visits = 0  # times that the state was looked at from outside the engine, which costs as several steps do
        self.confinement: Confinement | None = None
        until = problem.chain.until
        self.sink = Sink(problem.chain, self.gates.terms) if until and not until.local else None
        self._cubed_steps = 0.0  # the sum of dt^3
        self._burst = 1
        self._checked: Snapshot = {}  # the evolution as the confinement last passed it

    def confine(self, indicator: list[np.ndarray] | None) -> None:
        """From now on, stay in this set of configurations."""
        self.confinement, self._checked = None, {}
        if indicator is not None:
            interval = _FIRST_CHECK / self.gates.terms.fastest_rate
            self.confinement = Confinement(indicator, self.chi, interval, keeps_total=self.problem.conserves)

    def march(
        self, start: float, dt: float, first_step: int, last_step: int, pause: Callable[[], None], drained: bool = True
    ) -> None:
        """Step on until `steps` is `last_step`. It was `first_step` at the time `start`. Calls `pause` often.

        Unless `drained`, some of what a sink has absorbed may still be in the state at the end.
        """
        while self.steps < last_step:
            stop = min(last_step, self._next_check(dt)) if self.confinement else last_step
            drain = min(stop, self.sink.next_stop(self.steps, dt)) if self.sink else stop
            count = min(self._burst, self.gates.most_steps, drain - self.steps)
            began, gates = perf_counter(), self.gates.for_steps(start, dt, self.steps - first_step, count)
            self.engine.advance(*gates, count)
            # Engines give the same numbers however their steps are grouped, so the clock may decide.
            fitting = int(count * _BURST_SECONDS / max(perf_counter() - began, 1e-9))
            self._burst = max(1, min(fitting, max(self._burst, 4 * count)))
            self.steps += count
            self._cubed_steps += count * dt**3
            self.time = start + dt * (self.steps - first_step)
            if self.sink and self.steps == drain:
                self.visits += self.sink.drain(self.linear_engine, *gates, fully=drained and drain == last_step)
            if self.confinement and self.steps == stop:
                self._check(dt)
            pause()

    def _next_check(self, dt: float) -> int:
        assert self.confinement
        self._checked = self._checked or self._own_snapshot()
        return int(self._checked["clock"][1]) + max(1, int(self.confinement.interval / dt))

    def _check(self, dt: float) -> None:
        assert self.confinement
        taken = self.steps - int(self._checked["clock"][1])
        if not self.confinement.check(self.linear_engine, taken * dt, may_repeat=taken > 1):
            self._restore_own(self._checked)
        self._checked = {}
        self.visits += 1

    @property
    def linear_engine(self) -> LinearEngine:
        """For work that methods without one refuse."""
        return cast(LinearEngine, self.engine)

    def seconds(self, intervals: int, looks: int = 0) -> float:
        """What it has cost, by the formula. It was looked at so many times besides its `visits`."""
        terms = self.gates.terms
        step = self.time / max(1, self.steps) * terms.fastest_rate
        bonds = [len(tensor) for tensor in self.engine.state().tensors[1:]]
        gates = zip(np.maximum(terms.cells.sizes[:-1], terms.cells.sizes[1:]).tolist(), bonds, strict=True)
        of_step = 2 * sum(self._gate_seconds(d, bond, step) for d, bond in gates)
        visits = self.visits + looks
        if confinement := self.confinement:
            visits += confinement.projections * cost.visits_per_projection(confinement.indicator, max(bonds))
        return self.steps * (of_step + cost.of_driving(terms)) + cost.of_visits(terms, visits, intervals)

    @property
    def discarded(self) -> float:
        """The weight that was lost so far. It is no bound: it is what errors are estimated from."""
        own = self.engine.discarded if isinstance(self.engine, LinearEngine) else self.engine.truncation_bound
        return own + (self.confinement.lost if self.confinement else 0.0)

    @property
    def trotter_bound(self) -> float:
        if self.problem.chain.time_dependent:
            return np.nan
        return self.gates.trotter_rate * self._cubed_steps

    def snapshot(self) -> Snapshot:
        snapshot = self._own_snapshot() | {"visits": np.array(self.visits)} | nest("checked", self._checked)
        return snapshot | (nest("confinement", self.confinement.snapshot()) if self.confinement else {})

    def restore(self, snapshot: Snapshot) -> None:
        self._restore_own(snapshot)
        self.visits, self._checked = int(snapshot["visits"]), unnest("checked", snapshot)
        if self.confinement:
            self.confinement.restore(unnest("confinement", snapshot))

    def _own_snapshot(self) -> Snapshot:
        return {"clock": np.array([self.time, self.steps, self._cubed_steps]), **nest("engine", self.engine.snapshot())}

    def _restore_own(self, snapshot: Snapshot) -> None:
        self.time, steps, self._cubed_steps = snapshot["clock"].tolist()
        self.steps = int(steps)
        self.engine.restore(unnest("engine", snapshot))
