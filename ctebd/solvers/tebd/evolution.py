"""An engine with its clock: takes steps in short bursts, and keeps count of the error that they can cause."""

from collections.abc import Callable
from functools import cached_property
from time import perf_counter

import numpy as np

from ctebd.models.cells import Cells
from ctebd.mps import MPS
from ctebd.mps.grouping import on_cells
from ctebd.mps.particles import Particles
from ctebd.solvers.exact import steady_vector
from ctebd.solvers.problem import Problem, Snapshot
from ctebd.solvers.snapshots import nest, unnest
from ctebd.solvers.tebd.engine import Stepper
from ctebd.solvers.tebd.gates import Gates
from ctebd.solvers.tebd.trotter_bound import trotter_rate

_BURST_SECONDS = 0.05  # short enough for Ctrl-C, checkpoints and a worker's heartbeat


class Evolution:
    def __init__(self, stepper: Stepper, problem: Problem) -> None:
        assert problem.chi is not None
        self.problem = problem
        self.gates = Gates(problem.chain, problem.tilt or 0.0, problem.merge)
        self.cells = self.gates.terms.cells
        self.engine = stepper.engine(_initial_state(problem, self.cells), problem.chi, problem)
        self.time = 0.0
        self.steps = 0
        self._cubed_steps = 0.0  # the sum of dt^3
        self._burst = 1

    def march(self, start: float, dt: float, first_step: int, last_step: int, pause: Callable[[], None]) -> None:
        """Step on until `steps` is `last_step`. It was `first_step` at the time `start`. Calls `pause` often."""
        while self.steps < last_step:
            count = min(self._burst, self.gates.most_steps, last_step - self.steps)
            began = perf_counter()
            self.engine.advance(*self.gates.for_steps(start, dt, self.steps - first_step, count), count)
            # Engines give the same numbers however their steps are grouped, so the clock may decide.
            fitting = int(count * _BURST_SECONDS / max(perf_counter() - began, 1e-9))
            self._burst = max(1, min(fitting, max(self._burst, 4 * count)))
            self.steps += count
            self._cubed_steps += count * dt**3
            self.time = start + dt * (self.steps - first_step)
            pause()

    @property
    def trotter_bound(self) -> float:
        if self.problem.chain.time_dependent:
            return np.nan
        return self._trotter_rate * self._cubed_steps

    @cached_property
    def _trotter_rate(self) -> float:
        return trotter_rate(self.gates.terms.constant)

    def snapshot(self) -> Snapshot:
        return {"clock": np.array([self.time, self.steps, self._cubed_steps]), **nest("engine", self.engine.snapshot())}

    def restore(self, snapshot: Snapshot) -> None:
        self.time, steps, self._cubed_steps = snapshot["clock"].tolist()
        self.steps = int(steps)
        self.engine.restore(unnest("engine", snapshot))


def _initial_state(problem: Problem, cells: Cells) -> MPS:
    if isinstance(problem.initial, Particles):
        return problem.initial.on_cells(problem.chain, cells)
    if isinstance(problem.initial, MPS):
        return on_cells(problem.initial, cells)
    return on_cells(MPS.from_dense(steady_vector(problem.chain), problem.chain.d), cells)
