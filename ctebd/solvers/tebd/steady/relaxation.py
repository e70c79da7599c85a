"""Evolve until the state stops changing: in coarse steps first, and with jumps ahead where the decay is slow."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass

import numpy as np

from ctebd.mps import MPS
from ctebd.mps.state import scaled
from ctebd.solvers.classes.subset import share
from ctebd.solvers.problem import Snapshot
from ctebd.solvers.snapshots import from_json, nest_list, pack_state, to_json, unnest_list, unpack_state
from ctebd.solvers.status import DONE, Status, not_converged
from ctebd.solvers.tebd.engine import LinearEngine
from ctebd.solvers.tebd.evolution import Evolution
from ctebd.solvers.tebd.steady.destination import Destination
from ctebd.solvers.tebd.steady.extrapolation import coefficients, combination
from ctebd.solvers.tebd.steady.settling import NEAR, change_to_come, drift, fluctuation, profile

_LONGEST_HISTORY = 17  # profiles; then every second one goes, and the window doubles
_STATES_PER_JUMP = 5
_SHORTEST_WINDOW = 8  # in units of the fastest rate; on a long chain it is the time to cross half of it
_STAGE_FACTOR, _COARSEST_STEP = 4, 2  # between the steps of two stages; in units of the fastest rate
_STAGE_TOLERANCE = 1e-3  # times (dt x rate)^2: a coarse stage need only get as close as its own Trotter error
# Diffusion needs a time of order N^2, and unequal rates a long one on any chain.
_PATIENCE_PER_SQUARED_SITE, _PATIENCE = 200, 1e5
# A rare event changes little in a window, however far it has to go. So the tolerance is at most this part of its rate.
_PART_OF_RAREST, _FINEST_TOLERANCE = 1e-3, 1e-13
# Truncation can keep a stationary state fluctuating. Above the first size that earns a warning; above the second, NaN.
_HARMLESS_FLUCTUATION, _LARGEST_FLUCTUATION = 1e-6, 1e-2
_FLUCTUATING_WINDOWS = 16  # one wild moment, as when the total passes through zero, looks the same for a while
_FLUCTUATING_WINDOWS_IF_COUNTED = 3
_HARMLESS_LOSS = 1e-5  # on a path that is never forgotten
_STUCK = 1e-8  # a transient state with less change to come than this will not be seen to leave


def patience(N: int) -> float:
    """The longest time to wait for, in units of the fastest rate."""
    return _PATIENCE_PER_SQUARED_SITE * N**2 + _PATIENCE


@dataclass(frozen=True, eq=False)
class Goal:
    tolerance: float = 1e-10  # on the change still to come in any probability of two neighbouring cells
    most_steps: float = math.inf
    most_seconds: float = math.inf  # for a gap, whose work is not in proportion to its steps
    earlier_time: float = 0.0  # how long it took to relax to the start, if that is nearly steady already
    coarse_first: bool = True
    counted: bool = False  # the caller counts what remains as an error, so a fluctuating run ends early and is done
    rough: bool = False  # another solve follows, so it is enough that one window changes less than the tolerance
    near: np.ndarray | None = None  # it is enough to come within NEAR of this profile
    opposite: bool = False  # a gap is sought from a start that is far from the steady state, not from a typical one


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
    transient: float = 0.0  # the probability that is still where it cannot stay
    discard_rate: float = 0.0  # in the last window
    magnified: float = 0.0  # the losses that jumps have added, by multiplying earlier ones
    fluctuating_windows: int = 0
    changed_sign: bool = False


class Relaxation:
    def __init__(self, evolution: Evolution, dt: float, goal: Goal, destination: Destination) -> None:
        self.evolution, self.goal, self.destination = evolution, goal, destination
        problem, N = evolution.problem, len(evolution.cells)
        self.rate = evolution.gates.terms.fastest_rate
        self.rarest = _PART_OF_RAREST * problem.chain.rate_range[0] / self.rate
        self.tolerance = min(goal.tolerance, max(self.rarest, _FINEST_TOLERANCE))
        self.harmless, self.largest = _HARMLESS_FLUCTUATION, _LARGEST_FLUCTUATION
        self.step_sizes, self.heeds_path = [dt], not destination.forgets
        if problem.accelerate and goal.coarse_first and destination.forgets:
            while _STAGE_FACTOR * self.step_sizes[0] * self.rate <= _COARSEST_STEP:
                self.step_sizes.insert(0, _STAGE_FACTOR * self.step_sizes[0])
        self.jumper = evolution.engine if problem.accelerate and isinstance(evolution.engine, LinearEngine) else None
        self.longest = patience(problem.chain.N) / self.rate
        self.progress = Progress(
            max(max(_SHORTEST_WINDOW, N / 2) / self.rate, goal.earlier_time / 2 / _LONGEST_HISTORY)
        )
        self.profiles: list[np.ndarray] = []
        self.states: list[MPS] = []

    @property
    def duration(self) -> float:
        return self.evolution.time - self.progress.began

    @property
    def loss(self) -> float:
        """The discarded weight that the steady state still feels."""
        if self.destination.forgets:
            return self.progress.discard_rate * (self.goal.earlier_time or self.duration)
        return self.evolution.discarded + self.progress.magnified

    def finish(self, pause: Callable[[], None]) -> Status:
        """Relax, and return the status."""
        evolution, progress = self.evolution, self.progress
        if math.isnan(progress.began):
            progress.began = evolution.time
            self._enter_closed_class()
            self._restart_history()
        while progress.stage < len(self.step_sizes):
            dt = self.step_sizes[progress.stage]
            last_step = progress.window_step + self._window_steps()
            if last_step > self.goal.most_steps or progress.window_time - progress.began > self.longest:
                return self._unfinished()
            if not self._march(dt, last_step, pause):
                progress.stage += 1
                continue
            self._close_window()
            if not np.isfinite(self.profiles[-1]).all():
                return not_converged("the total probability is no longer positive")
            if self.goal.near is not None and np.abs(self.profiles[-1] - self.goal.near).max() <= NEAR:
                return DONE
            if not self._settled(dt):
                self._speed_up()
            elif self._has_drained() or dt != self.step_sizes[-1]:
                progress.remaining = max(progress.remaining, progress.transient)
                progress.stage += 1
                progress.change_before_jump, progress.fluctuating_windows = math.inf, 0
                self._restart_history()
            elif (
                progress.remaining <= _STUCK * progress.transient
                or progress.fluctuating_windows >= _FLUCTUATING_WINDOWS
            ):
                return self._unfinished()
            else:
                self._speed_up()
        return self._verdict()

    def _verdict(self) -> Status:
        remaining = self.progress.remaining
        if remaining > max(self.goal.tolerance, self.largest) and not self.goal.counted:
            return not_converged(f"truncation keeps it fluctuating by {remaining:.1e}; raise chi")
        return DONE

    def results(self) -> dict[str, float]:
        """What only the way to the steady state tells."""
        return {}

    def _march(self, dt: float, last_step: int, pause: Callable[[], None]) -> bool:
        """Take one window's steps. Returns whether there is any need to go on."""
        self.evolution.march(self.progress.window_time, dt, self.progress.window_step, last_step, pause)
        return True

    def _profile(self, state: MPS) -> np.ndarray:
        return profile(state)

    def _weighted_profiles(self) -> np.ndarray:
        return np.array(self.profiles)

    def warnings(self) -> list[str]:
        progress, warnings = self.progress, []
        if progress.changed_sign:
            warnings.append("truncation changed the sign of the total on the way to the steady state: raise chi")
        if progress.stage < len(self.step_sizes):
            return warnings
        if self.harmless < progress.remaining <= self.largest:
            warnings.append(f"truncation keeps the steady state fluctuating by {progress.remaining:.1e}: raise chi")
        if self.heeds_path and self.loss > _HARMLESS_LOSS:
            warnings.append(
                f"the steady state depends on the path, where truncation dropped a weight of {self.loss:.1e}: raise chi"
            )
        if self.rarest < _FINEST_TOLERANCE / 100:
            warnings.append("the steady state may be only long-lived: the slowest rate is too slow to be seen at work")
        return warnings + [f"the steady state is in doubt: {self.destination.doubt}"] * bool(self.destination.doubt)

    def _has_drained(self) -> bool:
        """Truncation keeps putting a little into transient configurations."""
        return self.progress.transient <= max(self.tolerance, min(self.evolution.discarded, _LARGEST_FLUCTUATION))

    def _unfinished(self) -> Status:
        time, transient = self.evolution.time, self.progress.transient
        if transient > _LARGEST_FLUCTUATION:
            return not_converged(
                f"the state is only long-lived: at t = {time:.6g}, a probability of {transient:.2g} is still in "
                "configurations that it must leave in the end"
            )
        return not_converged(f"still changing at t = {time:.6g}")

    def _window_steps(self) -> int:
        return math.ceil(self.progress.window / self.step_sizes[self.progress.stage] * (1 - 1e-10))

    def _settled(self, dt: float) -> bool:
        progress, profiles = self.progress, self._weighted_profiles()
        tolerance = self.tolerance if dt == self.step_sizes[-1] else _STAGE_TOLERANCE * (dt * self.rate) ** 2
        progress.remaining = change_to_come(profiles, (self.duration + self.goal.earlier_time) / progress.window)
        if self.goal.rough and len(profiles) > 2:
            progress.remaining = float(np.abs(profiles[-1] - profiles[-2]).max())
            tolerance = self.goal.tolerance * min(1.0, progress.window * self.evolution.problem.chain.rate_range[0])
        if progress.remaining <= tolerance:
            return True
        noise = fluctuation(profiles)
        if noise is None and not self.destination.forgets:
            noise = drift(profiles, progress.discard_rate * progress.window)
        if noise is None:
            return False
        progress.remaining = noise
        progress.fluctuating_windows += 1
        patience = _FLUCTUATING_WINDOWS_IF_COUNTED if self.goal.counted else _FLUCTUATING_WINDOWS
        harmless = tolerance if self.goal.counted else max(tolerance, _HARMLESS_FLUCTUATION)
        return noise <= harmless or progress.fluctuating_windows >= patience

    def _speed_up(self) -> None:
        progress = self.progress
        if self.jumper and len(self.states) == _STATES_PER_JUMP and len(self.profiles) > _STATES_PER_JUMP + 1:
            change = float(np.abs(self.profiles[-1] - self.profiles[-2]).max())
            # A jump that did not help is not tried again until plain steps have.
            if change < 0.5 * progress.change_before_jump and self._worth_a_jump():
                weights = coefficients(np.array(self.profiles[-_STATES_PER_JUMP - 1 :]))
                if weights is not None:
                    progress.change_before_jump = change
                    self._jump(self.jumper, weights)
        if len(self.profiles) == _LONGEST_HISTORY:
            progress.window = 2 * self._window_steps() * self.step_sizes[progress.stage]
            self.profiles, self.states = self.profiles[::2], self.states[::2]

    def _jump(self, engine: LinearEngine, weights: np.ndarray) -> None:
        """A sum of states has larger bonds. Where the cost of cutting them is never forgotten, it must be small."""
        progress, before, stored = self.progress, engine.discarded, engine.snapshot()
        lost = progress.discard_rate * progress.window + np.finfo(float).eps * self._window_steps()
        magnified = float(lost * np.abs(np.cumsum(weights)[:-1]).sum())
        engine.load(combination(self.states, weights))
        if self.destination.forgets or engine.discarded - before + magnified <= max(self.tolerance, before):
            progress.magnified += magnified
            self._restart_history()
        else:
            engine.restore(stored)

    def _worth_a_jump(self) -> bool:
        """Not when a few more windows would do as well."""
        before, after = np.abs(np.diff(self.profiles[-3:], axis=0)).max(axis=1)
        return bool(0.3 * before < after < before)

    def _enter_closed_class(self) -> None:
        engine, entrance = self.evolution.engine, self.destination.entrance
        if entrance and isinstance(engine, LinearEngine):
            engine.load(scaled(entrance, float(np.nan_to_num(engine.state().log_total()))))

    def _restart_history(self) -> None:
        self.profiles, self.states = [], []
        self._open_window()

    def _close_window(self) -> None:
        evolution, progress = self.evolution, self.progress
        discarded = evolution.discarded - progress.window_discarded
        progress.discard_rate = discarded / (evolution.time - progress.window_time)
        self._open_window()

    def _open_window(self) -> None:
        evolution, progress, state = self.evolution, self.progress, self._positive_state()
        self.profiles.append(self._profile(state))
        if self.jumper:
            self.states = [*self.states, state][-_STATES_PER_JUMP:]
        if self.destination.transient:
            progress.transient = abs(share(state, self.destination.transient))
        progress.window_step, progress.window_time = evolution.steps, evolution.time
        progress.window_discarded = evolution.discarded
        evolution.visits += 1

    def _positive_state(self) -> MPS:
        """Truncation on the way can turn the total negative. Minus the steady state is as steady, so turn it back."""
        engine, state = self.evolution.engine, self.evolution.engine.state()
        if math.isnan(state.log_total()) and isinstance(engine, LinearEngine):
            engine.load(MPS([-state.tensors[0], *state.tensors[1:]], state.log_scale))
            self.progress.changed_sign = True
            return engine.state()
        return state

    def snapshot(self) -> Snapshot:
        states = nest_list("states", [pack_state(state) for state in self.states])
        return {"progress": to_json(asdict(self.progress)), "profiles": np.array(self.profiles), **states}

    def restore(self, snapshot: Snapshot) -> None:
        self.progress = Progress(**from_json(snapshot["progress"]))
        self.profiles = list(snapshot["profiles"])
        self.states = [unpack_state(state) for state in unnest_list("states", snapshot)]
