"""An engine with its clock: takes steps in short bursts, and keeps count of the error that they can cause."""

import math
from collections.abc import Callable
from itertools import accumulate
from time import perf_counter
from typing import Any

import numpy as np

from ctebd.algorithms import cost
from ctebd.algorithms.algorithm import BOUNDS, Evolution, Result
from ctebd.algorithms.settings import Settings
from ctebd.algorithms.snapshots import Resumable, restore, snapshot
from ctebd.algorithms.tebd.confinement import Confinement
from ctebd.algorithms.tebd.engine import Stepper
from ctebd.algorithms.tebd.gates import gates_of
from ctebd.algorithms.tebd.intervals import Interval, follows, path, steps_in
from ctebd.algorithms.tebd.sink import Sink
from ctebd.classes.destination import Indicator
from ctebd.operators.operator import Operator
from ctebd.states.mps import MPS
from ctebd.states.state import OnCells

_BURST_SECONDS = 0.05  # short enough for Ctrl-C, checkpoints and a worker's heartbeat
_FIRST_CHECK = 8.0  # of a confinement, in units of the fastest rate
_TAKEN_BACK = ("engine", "time", "steps", "cubed_steps")  # where a confinement has the steps taken again


class Steps(Resumable):
    """P -> U P again and again, where U is a sweep of the gates exp(h dt/2) to the right and one back."""

    kept = (*_TAKEN_BACK, "visits", "bonds", "confinement", "_checked")

    def __init__(
        self, stepper: Stepper, settings: Settings, operator: Operator, start: MPS, inside: Indicator | None = None
    ) -> None:
        """`start` has a tensor for each cell. The state is kept `inside` that set of configurations."""
        assert settings.chi is not None
        self.stepper, self.settings, self.operator, self.chi = stepper, settings, operator, settings.chi
        self.gates = gates_of(operator, settings.merge)
        self.terms, self.cells = self.gates.terms, self.gates.terms.cells
        self.engine = stepper.engine(start, settings, self.cells.sizes)
        self.time, self.steps, self.cubed_steps = 0.0, 0, 0.0  # the last is the sum of dt^3
        self.visits = 0  # times that the state was looked at from outside the engine, which costs as several steps do
        self.bonds = [min(self.chi, len(tensor)) for tensor in start.tensors[1:]]  # at the last look
        self._loading_seconds = cost.of_loading(start.d, [len(tensor) for tensor in start.tensors])
        interval = _FIRST_CHECK / self.terms.fastest_rate
        self.confinement = Confinement(inside, self.chi, interval, operator.conserves) if inside else None
        self.sink = Sink(operator, self.terms) if self.terms.sunk is not None else None
        self._burst = 1
        self._checked: dict[str, Any] = {}  # the steps as the confinement last passed them

    def fitted(self, time: float, dt: float) -> tuple[int, float]:
        """The fewest steps that a long run can take to cover this time, and the time that they do cover."""
        return steps_in(time, dt), steps_in(time, dt) * dt

    def march(
        self, start: float, dt: float, first_step: int, last_step: int, pause: Callable[[], None], drained: bool = True
    ) -> None:
        """Step on until `steps` is `last_step`. It was `first_step` at the time `start`. Calls `pause` often.

        Unless `drained`, some of what a sink has absorbed may still be in the state at the end.
        """
        while self.steps < last_step:
            stop = min(last_step, self._next_check(self.confinement, dt)) if self.confinement else last_step
            drain = min(stop, self.sink.next_stop(self.steps, dt)) if self.sink else stop
            count = min(self._burst, self.gates.most_steps, drain - self.steps)
            began, gates = perf_counter(), self.gates.for_steps(start, dt, self.steps - first_step, count)
            self.engine.advance(*gates, count)
            # Engines give the same numbers however their steps are grouped, so the clock may decide.
            fitting = int(count * _BURST_SECONDS / max(perf_counter() - began, 1e-9))
            self._burst = max(1, min(fitting, max(self._burst, 4 * count)))
            self.steps += count
            self.cubed_steps += count * dt**3
            self.time = start + dt * (self.steps - first_step)
            if self.sink and self.steps == drain:
                self.visits += self.sink.drain(self.engine, *gates, fully=drained and drain == last_step)
            if self.confinement and self.steps == stop:
                self._check(self.confinement, dt)
            pause()

    def _next_check(self, confinement: Confinement, dt: float) -> int:
        self._checked = self._checked or snapshot(self, _TAKEN_BACK)
        return self._checked["steps"] + max(1, int(confinement.interval / dt))

    def _check(self, confinement: Confinement, dt: float) -> None:
        taken = self.steps - self._checked["steps"]
        if not confinement.check(self.engine, taken * dt, may_repeat=taken > 1):
            restore(self, self._checked)
        self._checked = {}
        self.visits += 1

    def look(self, visits: int = 1) -> MPS:
        """The state as evolved. What is done with it costs so many visits."""
        state = self.engine.state()
        self.visits, self.bonds = self.visits + visits, [len(tensor) for tensor in state.tensors[1:]]
        return state

    def seconds(self, more_steps: int = 0, intervals: int = 0) -> float:
        """What it has cost by the formula, or will have after more steps, with so many sizes of step."""
        sizes, step = self.cells.sizes, math.cbrt(self.cubed_steps / max(1, self.steps)) * self.terms.fastest_rate
        gates = zip(np.maximum(sizes[:-1], sizes[1:]).tolist(), self.bonds, strict=True)
        of_step = 2 * sum(self.stepper.gate_seconds(d, bond, step) for d, bond in gates) + cost.of_driving(self.terms)
        visits = self.visits
        if confinement := self.confinement:
            visits += confinement.projections * cost.visits_per_projection(confinement.indicator, max(self.bonds))
        return (
            self._loading_seconds + (self.steps + more_steps) * of_step + cost.of_visits(self.terms, visits, intervals)
        )

    @property
    def discarded(self) -> float:
        """The weight that was lost so far. It is no bound: it is what errors are estimated from."""
        return self.engine.discarded + (self.confinement.lost if self.confinement else 0.0)

    def result(self, state: MPS) -> Result:
        """The present state, with the variables that describe the run so far."""
        found, chain = OnCells(state, self.cells), self.operator.chain
        diagnostics: dict[str, Any] = {"time_reached": self.time, "bond_dimension": state.bond_dimension}
        diagnostics |= dict.fromkeys(("norm", *BOUNDS), math.nan)
        if self.operator.conserves:  # or else the gates are no contractions
            with np.errstate(over="ignore"):
                diagnostics["norm"] = np.exp(found.log_total())
            diagnostics["truncation_bound"] = self.engine.truncation_bound
            diagnostics["truncation_bound_above_roundoff"] = self.engine.bound_above_roundoff
            if not chain.time_dependent:
                diagnostics["trotter_bound"] = self.gates.trotter_rate * self.cubed_steps
        for name, values in self.engine.diagnostics().items():
            diagnostics[name] = np.full(chain.lattice.bonds(chain.N), np.nan)
            if chain.lattice.is_open:
                diagnostics[name][self.cells.starts] = values
        return Result(found, discarded=self.discarded, steps=self.steps, diagnostics=diagnostics)


class SteppedEvolution(Evolution):
    """From one measuring time to the next, in the equal steps of each interval."""

    kept = ("steps",)

    def __init__(self, steps: Steps, intervals: list[Interval], doubts: list[str]) -> None:
        self.steps, self.intervals, self.doubts = steps, intervals, doubts
        self._last_steps, self._next = list(accumulate(interval.steps for interval in intervals)), 0

    def advance(self, time: float, pause: Callable[[], None]) -> Result:
        while self._next < len(self.intervals) and (interval := self.intervals[self._next]).end <= time:
            last_step = self._last_steps[self._next]
            self.steps.march(interval.start, interval.dt, last_step - interval.steps, last_step, pause)
            self._next += 1
        result = self.steps.result(self.steps.look())
        result.diagnostics["time_reached"], result.doubts = time, self.doubts
        return result

    def seconds(self) -> float:
        return self.steps.seconds(intervals=len(self.intervals))

    def position(self) -> tuple[float, np.ndarray]:
        # A time that only round-off has taken it past can still be measured.
        return self.steps.time * (1 - 1e-12), path(self.intervals, self.steps.steps)

    def could_be(self, way: Any) -> bool:
        return follows(self.intervals, way)
