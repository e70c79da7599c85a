"""Evolve until the state stops changing: in coarse steps first, and with jumps ahead where the decay is slow."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass

import numpy as np

from ctebd.mps import MPS
from ctebd.mps.marginals import Marginals
from ctebd.solvers.problem import Snapshot
from ctebd.solvers.snapshots import from_json, nest_list, to_json, unnest_list
from ctebd.solvers.status import DONE, Status, not_converged
from ctebd.solvers.tebd.engine import LinearEngine, pack_state, unpack_state
from ctebd.solvers.tebd.evolution import Evolution
from ctebd.solvers.tebd.steady.ergodic import absorbs, meeting_states
from ctebd.solvers.tebd.steady.extrapolation import coefficients, combination
from ctebd.solvers.tebd.steady.settling import change_to_come, fluctuation

_LONGEST_HISTORY = 33  # profiles; then every second one goes, and the window doubles
_STATES_PER_JUMP = 5
_FINEST_TOLERANCE = 1e-13
# Truncation can keep a stationary state restless. Above the first size that earns a warning; above the second, NaN.
_HARMLESS_FLUCTUATION, _LARGEST_FLUCTUATION = 1e-6, 1e-2
_RESTLESS_WINDOWS = 16


@dataclass(frozen=True)
class Goal:
    tolerance: float = 1e-10  # on the change still to come in any probability of two neighbouring sites
    most_steps: float = math.inf
    earlier_time: float = 0.0  # how long it took to relax to the initial state, if that is nearly steady already
    coarse_first: bool = True
    may_fluctuate: bool = False  # the caller counts `remaining` as an error, so a restless run ends early and is done


@dataclass
class Progress:
    window: float  # the time between two profiles
    stage: int = 0
    began: float = math.nan  # the time at which relaxing began
    window_step: int = 0  # the step and the time at which this window began
    window_time: float = 0.0
    window_discarded: float = 0.0
    change_before_jump: float = math.inf
    remaining: float = math.inf  # the estimated change still to come
    discard_rate: float = 0.0  # in the last window
    restless_windows: int = 0
    changed_sign: bool = False


class Relaxation:
    def __init__(self, evolution: Evolution, dt: float, goal: Goal) -> None:
        self.evolution, self.goal = evolution, goal
        problem, terms = evolution.problem, evolution.gates.terms.at(0.0)
        self.rate = evolution.gates.terms.fastest_rate or 1.0
        # A rare event changes little in a window, however far it has to go.
        self.tolerance = min(goal.tolerance, max(1e-3 * problem.chain.rate_range[0] / self.rate, _FINEST_TOLERANCE))
        self.meeting_states = meeting_states(terms)
        self.step_sizes = [dt]
        # With several steady states the error of a coarse step would decide between them, and stay.
        if problem.accelerate and goal.coarse_first and self.meeting_states:
            while 4 * self.step_sizes[0] * self.rate <= 2:
                self.step_sizes.insert(0, 4 * self.step_sizes[0])
        self.jumper = evolution.engine if problem.accelerate and isinstance(evolution.engine, LinearEngine) else None
        N = problem.chain.N
        # Diffusion needs a time of order N^2.
        self.longest = (200 * N**2 + 1e5) / self.rate
        self.progress = Progress(max(max(8, N / 2) / self.rate, goal.earlier_time / _LONGEST_HISTORY))
        self.profiles: list[np.ndarray] = []
        self.states: list[MPS] = []

    def finish(self, pause: Callable[[], None]) -> Status:
        """Relax, and return the status."""
        evolution, progress = self.evolution, self.progress
        if math.isnan(progress.began):
            progress.began = evolution.time
            self._skip_to_absorbing_state()
            self._restart_history()
        while progress.stage < len(self.step_sizes):
            dt = self.step_sizes[progress.stage]
            last_step = progress.window_step + self._window_steps()
            if last_step > self.goal.most_steps or progress.window_time - progress.began > self.longest:
                return not_converged(f"still changing at t = {evolution.time:.6g}")
            evolution.march(progress.window_time, dt, progress.window_step, last_step, pause)
            self._close_window()
            if not np.isfinite(self.profiles[-1]).all():
                return not_converged("the total probability is no longer positive")
            if self._settled(dt):
                progress.stage += 1
                progress.change_before_jump, progress.restless_windows = math.inf, 0
                self._restart_history()
            else:
                self._speed_up()
        if progress.remaining > max(self.goal.tolerance, _LARGEST_FLUCTUATION) and not self.goal.may_fluctuate:
            return not_converged(f"truncation keeps it fluctuating by {progress.remaining:.1e}; raise chi")
        return DONE

    def warnings(self) -> list[str]:
        progress, warnings = self.progress, []
        if progress.changed_sign:
            warnings.append("truncation changed the sign of the total on the way to the steady state: raise chi")
        if (
            progress.stage == len(self.step_sizes)
            and _HARMLESS_FLUCTUATION < progress.remaining <= _LARGEST_FLUCTUATION
        ):
            warnings.append(f"truncation keeps the steady state fluctuating by {progress.remaining:.1e}: raise chi")
        return warnings

    def _window_steps(self) -> int:
        return math.ceil(self.progress.window / self.step_sizes[self.progress.stage] * (1 - 1e-10))

    def _settled(self, dt: float) -> bool:
        progress, profiles = self.progress, np.array(self.profiles)
        # A coarse stage need only get as close as its own Trotter error.
        tolerance = self.tolerance if dt == self.step_sizes[-1] else 1e-3 * (dt * self.rate) ** 2
        elapsed = self.evolution.time - progress.began + self.goal.earlier_time
        progress.remaining = change_to_come(profiles, elapsed / progress.window)
        if progress.remaining <= tolerance:
            return True
        noise = fluctuation(profiles)
        if noise is None:
            return False
        progress.remaining = noise
        progress.restless_windows += 1
        # One wild moment, as when the total passes through zero, also looks like a fluctuation for a while.
        patience = 3 if self.goal.may_fluctuate else _RESTLESS_WINDOWS
        return noise <= max(tolerance, _HARMLESS_FLUCTUATION) or progress.restless_windows >= patience

    def _speed_up(self) -> None:
        progress = self.progress
        if self.jumper and len(self.states) == _STATES_PER_JUMP and len(self.profiles) > _STATES_PER_JUMP + 1:
            change = float(np.abs(self.profiles[-1] - self.profiles[-2]).max())
            # A jump that did not help is not tried again until plain steps have.
            if change < 0.5 * progress.change_before_jump and self._worth_a_jump():
                weights = coefficients(np.array(self.profiles[-_STATES_PER_JUMP - 1 :]))
                if weights is not None:
                    progress.change_before_jump = change
                    self.jumper.load(combination(self.states, weights))
                    self._restart_history()
        if len(self.profiles) == _LONGEST_HISTORY:
            progress.window = 2 * self._window_steps() * self.step_sizes[progress.stage]
            self.profiles, self.states = self.profiles[::2], self.states[::2]

    def _worth_a_jump(self) -> bool:
        """Not when a few more windows would do as well."""
        before, after = np.abs(np.diff(self.profiles[-3:], axis=0)).max(axis=1)
        return bool(0.3 * before < after < before)

    def _skip_to_absorbing_state(self) -> None:
        """Where every path ends in one configuration that is the answer, though the way there may take ages."""
        engine, terms = self.evolution.engine, self.evolution.gates.terms.at(0.0)
        ends = [state for state in self.meeting_states if absorbs(terms, state)]
        if ends and not self.evolution.problem.tilt and isinstance(engine, LinearEngine):
            state = engine.state()
            if math.isfinite(log_total := state.log_total()):
                engine.load(MPS([np.eye(state.d)[ends[0]].reshape(1, -1, 1)] * state.N, log_total))

    def _restart_history(self) -> None:
        self.profiles, self.states = [], []
        self._open_window()

    def _close_window(self) -> None:
        progress = self.progress
        discarded = self._discarded() - progress.window_discarded
        progress.discard_rate = discarded / (self.evolution.time - progress.window_time)
        self._open_window()

    def _open_window(self) -> None:
        evolution, progress, state = self.evolution, self.progress, self._positive_state()
        self.profiles.append(Marginals(state).pairs.ravel())
        if self.jumper:
            self.states = [*self.states, state][-_STATES_PER_JUMP:]
        progress.window_step, progress.window_time = evolution.steps, evolution.time
        progress.window_discarded = self._discarded()

    def _positive_state(self) -> MPS:
        """Truncation on the way can turn the total negative. Minus the steady state is as steady, so turn it back."""
        engine, state = self.evolution.engine, self.evolution.engine.state()
        if math.isnan(state.log_total()) and isinstance(engine, LinearEngine):
            engine.load(MPS([-state.tensors[0], *state.tensors[1:]], state.log_scale))
            self.progress.changed_sign = True
            return engine.state()
        return state

    def _discarded(self) -> float:
        engine = self.evolution.engine
        return engine.discarded if isinstance(engine, LinearEngine) else 0.0

    def snapshot(self) -> Snapshot:
        states = nest_list("states", [pack_state(state) for state in self.states])
        return {"progress": to_json(asdict(self.progress)), "profiles": np.array(self.profiles), **states}

    def restore(self, snapshot: Snapshot) -> None:
        self.progress = Progress(**from_json(snapshot["progress"]))
        self.profiles = list(snapshot["profiles"])
        self.states = [unpack_state(state) for state in unnest_list("states", snapshot)]
