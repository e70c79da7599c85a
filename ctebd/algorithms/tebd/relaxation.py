"""The limit by steps: evolve until the state stops changing, in coarse steps first, with jumps where that is slow."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ctebd.algorithms.algorithm import Result
from ctebd.algorithms.snapshots import Resumable, restore, snapshot
from ctebd.algorithms.status import NotConverged
from ctebd.algorithms.tebd.evolution import Steps
from ctebd.algorithms.tebd.watch import MOST_STALLS, Goal, Watch, allow, profile
from ctebd.classes.destination import Destination
from ctebd.classes.subset import share
from ctebd.states.marginals import Marginals
from ctebd.states.mps import MPS, scaled
from ctebd.states.signed import side_by_side, total

_STAGE_FACTOR, _COARSEST_STEP = 4, 2  # between the steps of two stages; in units of the fastest rate
_STAGE_TOLERANCE = 1e-3  # times (dt x rate)^2: a coarse stage need only get as close as its own Trotter error
_HARMLESS, _LARGEST = 1e-6, 1e-2  # a fluctuation above the first earns a warning, and one above the second NaN
_HARMLESS_LOSS = 1e-5  # on a path that is never forgotten
_ROUNDOFF_DRIFT = 1e-13  # of a probability, over the many steps of a window
_STUCK = 1e-8  # a transient state with less change to come than this will not be seen to leave
_STATES_PER_JUMP = 5
_WORTH_A_JUMP = 0.05  # the fraction of the latest change that a jump may be predicted to leave
_JUMP_DAMPING = 1e-5  # keeps its weights small enough for round-off and truncation not to be magnified much


class Relaxation(Resumable):
    """Finds the P that a step U leaves unchanged, up to a factor."""

    kept = ("steps", "watch", "stage", "states", "transient", "change_before_jump", "magnified", "changed_sign")

    def __init__(self, steps: Steps, goal: Goal, destination: Destination, coarse_first: bool) -> None:
        assert steps.settings.dt
        self.steps, self.goal, self.destination, self.watch = steps, goal, destination, Watch(steps, goal)
        self.step_sizes, accelerates = [steps.settings.dt], steps.settings.accelerate
        # With several ends, the error of a coarse step would choose between them.
        while accelerates and coarse_first and destination.forgets:
            if _STAGE_FACTOR * self.step_sizes[0] * steps.terms.fastest_rate > _COARSEST_STEP:
                break
            self.step_sizes.insert(0, _STAGE_FACTOR * self.step_sizes[0])
        self.jumps = accelerates and steps.stepper.linear and not destination.spares  # a jump would lose the total
        self.stage = 0  # which of the step sizes is in use
        self.states: list[MPS] = []  # at the last few looks
        self.transient = 0.0  # the probability that is still where it cannot stay
        self.change_before_jump = math.inf
        self.magnified = 0.0  # the losses that jumps have added, by multiplying earlier ones
        self.changed_sign = False

    def doing(self) -> str:
        return f"chi = {self.steps.settings.chi}, relaxing, t = {self.steps.time:.4g}"

    def finish(self, pause: Callable[[], None]) -> Result:
        """Raises NotConverged."""
        steps, watch, judge = self.steps, self.watch, self.watch.judge
        if not judge.terms:
            if self.destination.entrance and steps.stepper.linear:
                log_total = float(np.nan_to_num(steps.engine.state().log_total()))
                steps.engine.load(scaled(self.destination.entrance, log_total))
            self._look()
            self._allow_a_window()
        while True:
            dt = self.step_sizes[self.stage]
            steps.march(watch.first_time, dt, watch.first_step, watch.first_step + watch.length(dt), pause)
            state = self._look()
            if not np.isfinite(judge.terms[-1]).all():
                raise NotConverged("the total probability is no longer positive")
            if self.goal.suffices and self.goal.suffices(watch):
                return steps.result(state)
            if not self._settled(dt):
                self._speed_up(dt)
            elif dt != self.step_sizes[-1]:
                self.stage, self.change_before_jump, judge.stalls = self.stage + 1, math.inf, 0
                self._forget()
            # Truncation keeps putting a little into transient configurations.
            elif self.transient <= max(watch.tolerance, min(steps.discarded, _LARGEST)):
                return self._result(state)
            elif judge.remaining <= _STUCK * self.transient or judge.stalls >= MOST_STALLS:
                raise NotConverged(f"{self._subject()} at t = {steps.time:.6g}")
            else:
                self._speed_up(dt)
            self._allow_a_window()

    def _look(self) -> MPS:
        state = self.steps.look()
        # Truncation on the way can turn the total negative. Minus the limit is as steady, so turn it back.
        if self.steps.stepper.linear and math.isnan(state.log_total()):
            self.steps.engine.load(MPS([-state.tensors[0], *state.tensors[1:]], state.log_scale))
            state, self.changed_sign = self.steps.engine.state(), True
        self.watch.open(profile(state))
        if self.jumps:
            self.states = [*self.states, state][-_STATES_PER_JUMP:]
        if self.destination.transient:
            self.transient = abs(share(state, self.destination.transient))
        return state

    def _forget(self) -> None:
        """Begin the history again, since the earlier looks do not lead to the present state by the present steps."""
        self.watch.judge.terms, self.states = [], []
        self._look()

    def _allow_a_window(self) -> None:
        allow(self.steps, self.goal, self.watch.length(self.step_sizes[self.stage]), self._subject())

    def _subject(self) -> str:
        if self.transient <= _LARGEST:
            return "still changing"
        return f"the state is only long-lived: a probability of {self.transient:.2g} is still where it cannot stay,"

    def _settled(self, dt: float) -> bool:
        watch, rate = self.watch, self.steps.terms.fastest_rate
        tolerance = watch.tolerance if dt == self.step_sizes[-1] else _STAGE_TOLERANCE * (dt * rate) ** 2
        if self.destination.forgets:
            return watch.settled(tolerance)
        return watch.settled(tolerance, noise=max(watch.discard_rate * watch.window, _ROUNDOFF_DRIFT))

    def _result(self, state: MPS) -> Result:
        steps, watch, destination = self.steps, self.watch, self.destination
        remaining = max(watch.judge.remaining, self.transient)
        warnings = watch.warnings(remaining, _HARMLESS, _LARGEST)
        if destination.forgets:  # only what was dropped within about a relaxation time is still felt
            loss = watch.discard_rate * (self.goal.earlier_time or steps.time)
        else:
            loss = steps.discarded + self.magnified
        # Where all dies, the slowest decay wins, whatever was dropped on the way.
        if loss > _HARMLESS_LOSS and not (destination.forgets or destination.dies):
            warnings.append(
                f"the steady state depends on the path, where truncation dropped a weight of {loss:.1e}: raise chi"
            )
        if self.changed_sign:
            warnings.append("truncation changed the sign of the total on the way to the steady state: raise chi")
        left = total(state) if destination.spares else math.nan
        return replace(steps.result(state), total=left, discarded=loss, remaining=remaining, warnings=warnings)

    def _speed_up(self, dt: float) -> None:
        judge = self.watch.judge
        if len(self.states) == _STATES_PER_JUMP and len(judge.terms) > _STATES_PER_JUMP + 1:
            before, change = judge.changes(2)
            # A jump that did not help is not tried again until plain steps have, nor where a few windows would do.
            if 0.3 * before < change < min(before, 0.5 * self.change_before_jump):
                weights = _jump_weights(np.array(judge.terms[-_STATES_PER_JUMP - 1 :]))
                if weights is not None:
                    self.change_before_jump = float(change)
                    self._jump(weights, dt)
        if self.watch.lengthen(dt):
            self.states = self.states[::2]

    def _jump(self, weights: np.ndarray, dt: float) -> None:
        """A sum of states has larger bonds. Where the cost of cutting them is never forgotten, it must be small."""
        engine, watch = self.steps.engine, self.watch
        before, stored = engine.discarded, snapshot(engine)
        lost = watch.discard_rate * watch.window + np.finfo(float).eps * watch.length(dt)
        magnified = float(lost * np.abs(np.cumsum(weights)[:-1]).sum())
        # Each gets a total of 1 site by site, so that the terms keep comparable sizes all along the chain.
        terms = [[a / size for a, size in zip(own.tensors, Marginals(own).sizes, strict=True)] for own in self.states]
        engine.load(side_by_side(terms, weights, self.states[-1].log_total()))
        if self.destination.forgets or engine.discarded - before + magnified <= max(watch.tolerance, before):
            self.magnified += magnified
            self._forget()
        else:
            restore(engine, stored)


def _jump_weights(profiles: np.ndarray) -> np.ndarray | None:
    """Reduced rank extrapolation: weights of all states but the first, summing to 1, that cancel their changes."""
    changes = np.diff(profiles, axis=0)
    latest, count = np.linalg.norm(changes[-1]), len(changes) - 1
    system = np.vstack([(changes[:-1] - changes[-1]).T, _JUMP_DAMPING * latest * np.eye(count)])
    earlier = np.linalg.lstsq(system, np.concatenate([-changes[-1], np.zeros(count)]))[0]
    weights = np.append(earlier, 1 - earlier.sum())
    return weights if np.linalg.norm(weights @ changes) < _WORTH_A_JUMP * latest else None
