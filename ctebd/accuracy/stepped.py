"""The route of TEBD: runs at growing chi and halving dt, extrapolated to dt = 0."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ctebd.accuracy.damping import damping_of
from ctebd.accuracy.estimates import (
    UNSEEN_BELOW_CUTOFF,
    error_per_loss,
    extrapolated,
    romberg_weights,
    step_error,
    worst,
)
from ctebd.accuracy.planning import setup_of
from ctebd.accuracy.search import Proposal, Route
from ctebd.algorithms import cost
from ctebd.algorithms.algorithm import BOUNDS
from ctebd.algorithms.journal import Journal
from ctebd.algorithms.status import NotConverged
from ctebd.algorithms.tebd.algorithm import Memory, Refinement, Tebd
from ctebd.algorithms.tebd.confinement import UNSEEN_LEAK
from ctebd.algorithms.tebd.engine import Stepper
from ctebd.algorithms.tebd.intervals import Interval, coarsest
from ctebd.algorithms.tebd.run import note
from ctebd.algorithms.tebd.watch import Goal
from ctebd.classes.destination import destination_of
from ctebd.operators.terms import Terms, terms_of
from ctebd.questions.answer import Answer, answer
from ctebd.questions.catalogue import OBSERVABLES, about_change, is_relative
from ctebd.questions.problem import Problem
from ctebd.questions.shelf import SHELVED, combined

_CHIS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
_FEWEST_STEP_SIZES, _MOST_STEP_SIZES = 3, 12
_TIGHT, _MODEST_CHI = 1e-6, 24  # past either, one more step size is foreseen
_TRUNCATION_SHARE, _RELAXATION_SHARE = 0.6, 0.05  # of the tolerance
_LOOSEST_RELAXATION, _LOOSEST_PASSAGE = 1e-5, 5e-4  # the flux into a target settles long after any profile
_LARGEST_CUTOFF, _LARGEST_MAGNIFIED_CUTOFF = 1e-4, 1e-10  # the second, where whatever is dropped can grow
_STEADY_GAIN = 3  # a steady state that forgets loses about this many times less when dt is halved
_WORTH_A_RUN = 0.02  # of the truncation error
_MOST_FAILURES = 3  # a larger chi mends some
_LOWER_CUTOFF_COST = 1.3  # where no bond is full, a larger chi costs only what its lower cutoff lets in
_ROUNDOFF_PER_GATE = 1e-16
_ROUNDOFF_IN_TOTAL = 1e-15  # of a gate: it is the same at every step, and adds up in log_norm


class _Level(NamedTuple):
    """How fine a run is."""

    chi: int
    cutoff: float
    damping: float
    halvings: int  # of the coarsest step


class _Made(NamedTuple):
    """A run that has been made."""

    level: _Level
    answer: Answer


class Stepped(Route):
    """The route that refines chi and dt of TEBD.

    The error of truncation is judged from runs at the coarsest step, and that of the step from the best run at each.
    """

    def __init__(self, stepper: Stepper, problem: Problem, journal: Journal) -> None:
        super().__init__(problem, journal)
        self.setup = setup_of(problem, journal)
        loosest = _LOOSEST_PASSAGE if any(map(is_relative, self.names)) else _LOOSEST_RELAXATION
        self.stepper, self.enough = stepper, min(self.relaxed(_RELAXATION_SHARE), loosest)
        self.memory, self.failures = Memory(), 0
        self._begin()

    def _begin(self) -> None:
        self.chi_index = -1
        self.by_chi: list[_Made] = []  # at the coarsest step
        self.by_dt: list[_Made] = []  # the best so far at each step
        self.truncation = np.empty(0)  # the largest error that each of those adds to the estimate
        self.needs_larger_chi, self.compared_norms = True, False
        self.estimate = None

    @cached_property
    def damping(self) -> float:
        """The damping of its runs. It becomes 1 if a check in the weighted norm disagrees with them."""
        return damping_of(self.problem) if self.stepper.damped else 1.0

    @property
    def terms(self) -> Terms:
        return terms_of(self.problem.operator, self.problem.settings.merge)

    @property
    def forgets(self) -> bool:
        """Whether the errors on the way die out."""
        if not self.problem.steady:
            return False
        learnt = self.memory.destinations.get(self.problem.operator)
        return (learnt or destination_of(self.problem.classes, self.terms.cells, True)).forgets

    @property
    def within_tolerance(self) -> bool:
        """Two step sizes give an estimate for a search that is cut short, but are too few to end one."""
        return len(self.by_dt) >= _FEWEST_STEP_SIZES and super().within_tolerance

    def proposals(self) -> Iterator[Proposal]:
        if not self.setup.done:
            yield self.setup.proposal()
            return
        if self.needs_larger_chi:
            yield from self._larger_chi()
            return
        if self.within_tolerance:
            yield Proposal(0.0, self._confirm)
            return
        assert self.estimate
        chi, foreseen = _CHIS[self.chi_index], _FEWEST_STEP_SIZES
        if self.tolerance < _TIGHT:
            foreseen += 1
        if self.forgets and chi >= _MODEST_CHI:
            foreseen += 1
        to_come = max(0, foreseen - len(self.by_dt))
        allowed = _TRUNCATION_SHARE * self.tolerance * (_STEADY_GAIN**to_come if self.forgets else 1)
        if (truncation := self.truncation.sum()) > allowed:
            if self.damping < 1 and chi >= _MODEST_CHI and not self.compared_norms and self._stalls():
                yield Proposal(self.by_chi[-1].answer.seconds, self._compare_norms)
            yield from self._less_truncation(allowed)
            if not to_come and truncation > max(0.8 * self.estimate.error, self.tolerance):
                self.obstacle = self._limit_of_chi() or self.obstacle
                return
        if len(self.by_dt) < _MOST_STEP_SIZES and not self._only_roundoff():
            yield self._halving(len(self.by_dt))
        else:
            self.obstacle = "smaller steps no longer help"

    def _less_truncation(self, allowed: float) -> Iterator[Proposal]:
        """Coarse runs are cheap, so they find the chi that will do before a fine one is made again."""
        losses = {level.chi: found.discarded.max() + 1e-300 for level, found in self.by_chi}
        chis, top = np.array([level.chi for level, _ in self.by_dt]), _CHIS[self.chi_index]
        expected = self.truncation @ [losses[top] / losses[chi] for chi in chis]
        if (expected > allowed or chis.min() == top) and not self._limit_of_chi():
            yield from self._larger_chi()
        halvings = int(np.where(chis < top, self.truncation, 0.0).argmax())
        if chis[halvings] < top and self.truncation[halvings] > _WORTH_A_RUN * self.truncation.sum():
            yield self._halving(halvings)

    def _limit_of_chi(self) -> str:
        """Why a larger chi would not help, if it would not."""
        if self.chi_index + 1 == len(_CHIS):
            return f"chi = {_CHIS[-1]} is not enough"
        losses = [found.discarded.max() for _, found in self.by_chi]
        at_the_floor = self.by_chi[-1].level.cutoff <= self.problem.settings.cutoff
        stalled = len(losses) > 2 and at_the_floor and losses[-1] >= 0.9 * losses[-2]
        roomy = all(_largest_bond(found) < _CHIS[self.chi_index] for _, found in self.by_dt)
        return "round-off or the cutoff allows no better" if stalled and roomy else ""

    def _only_roundoff(self) -> bool:
        """Whether round-off alone is above the tolerance, and the error of the step has sunk into it."""
        floors = {name: self._roundoff() * self.scale(name) for name in self.names}
        sunk = all(self._step_error(name).max() < floors[name] for name in floors)
        return sunk and any(floor > self.tolerance * self.unit(name) for name, floor in floors.items())

    def _stalls(self) -> bool:
        """Whether the last chi changed the answer about as much as the one before it did."""
        changes = [self._distance(one.answer, other.answer) for one, other in pairwise(self.by_chi)]
        if self.problem.operator.period and max(changes[-1:], default=0.0) < self.tolerance / 2:
            return False  # the cuts never repeat quite as the rates do, so such a change is only their jitter
        return len(changes) > 2 and changes[-1] > changes[-3] / 4

    def _larger_chi(self) -> Iterator[Proposal]:
        if self.chi_index + 1 == len(_CHIS):
            self.obstacle = self._limit_of_chi()
            return
        level = self._level(self.chi_index + 1, 0)
        try:
            seconds, take = self._forecast(level), partial(self._run, self.chi_index + 1, level)
        except NotConverged as error:  # the rates allow no steps
            self.give_up(str(error))
            return
        # A larger chi is of no use unless the runs that extrapolate it can be paid for too.
        if len(self.by_chi) > 1:
            yield Proposal(max((2 ** max(_FEWEST_STEP_SIZES, len(self.by_dt)) - 1) * seconds, self.wanted), take)
        else:
            yield Proposal(max(seconds, self.wanted), take, foreseen=(2**_FEWEST_STEP_SIZES - 1) * seconds)

    def _halving(self, halvings: int) -> Proposal:
        level = self._level(self.chi_index, halvings)
        return Proposal(max(self._forecast(level), self.wanted), partial(self._run, self.chi_index, level))

    def _level(self, chi_index: int, halvings: int) -> _Level:
        """The cutoff falls as chi grows, so that smaller bonds gain too, and with dt, to drop no more per unit time."""
        magnifies = about_change(self.names) or not self.problem.operator.conserves
        cutoff = min(self.tolerance, _LARGEST_MAGNIFIED_CUTOFF if magnifies else _LARGEST_CUTOFF)
        cutoff = max(cutoff * 0.1**chi_index / 2**halvings, self.problem.settings.cutoff)
        return _Level(_CHIS[chi_index], cutoff, self.damping, halvings)

    def _intervals(self) -> list[Interval]:
        """At the coarsest step. Raises NotConverged."""
        times = self.problem.finite_times
        return coarsest(self.problem.chain, self.terms, 0.0, times) if times else []

    def _forecast(self, level: _Level) -> float:
        """Seconds, from those of the most similar run so far."""

        def of_step(chi: int) -> float:
            return cost.step_seconds(len(self.terms.cells), self.terms.cells.d, chi, self.stepper.gate_seconds)

        if not self.by_dt:
            intervals, lagged = self._intervals(), len(self.problem.times) * self.problem.longest_lag
            steps = sum(interval.steps for interval in intervals) + lagged * self.terms.fastest_rate
            overhead = cost.of_visits(self.terms, 0, len(intervals)) + self.setup.loading_seconds
            return steps * (of_step(level.chi) + cost.of_driving(self.terms)) + overhead
        known, found = self.by_dt[: level.halvings + 1][-1]
        if _largest_bond(found) >= known.chi:
            growth = of_step(level.chi) / of_step(known.chi)
        else:
            growth = _LOWER_CUTOFF_COST if level.chi > known.chi else 1.0
        return found.seconds * growth * 2 ** (level.halvings - known.halvings)

    def _answer(self, level: _Level, room: float, listed_under: str = "runs") -> Answer:
        chi, cutoff, damping, halvings = level
        settings = replace(self.problem.settings, chi=chi, cutoff=cutoff, damping=damping, bounded=False)
        refinement = Refinement(halvings, Goal(self.enough, room, counted=True))
        found = answer(self.problem, Tebd(self.stepper, settings, self.journal, self.memory, refinement))
        if not self.problem.steady:  # a long run lists itself
            dt = max((interval.dt for interval in self._intervals()), default=0.0) / 2**halvings
            self.journal.note(listed_under, note(self.stepper, replace(settings, dt=dt), False, found.status))
        return found

    def _run(self, chi_index: int, level: _Level, room: float) -> None:
        found = self._answer(level, room)
        self.wanted = found.wanted
        if found.wanted:
            return
        self.chi_index = chi_index
        if not found.done:
            self.needs_larger_chi, self.failures = True, self.failures + 1
            self.obstacle = f"a run at chi = {level.chi} ended as '{found.status}'"
            self.ended = self.failures == _MOST_FAILURES
            return
        self.by_dt[level.halvings : level.halvings + 1] = [_Made(level, found)]
        if level.halvings == 0:
            self.by_chi.append(_Made(level, found))
        self.needs_larger_chi = len(self.by_chi) < 2
        self._estimate()

    def _estimate(self) -> None:
        """The sum of the errors of truncation, of the step, of unfinished relaxation, and of round-off."""
        runs, coarse = [found for _, found in self.by_dt], [found for _, found in self.by_chi]
        sizes, variables, errors = np.abs(romberg_weights(len(runs))), dict(runs[-1].variables), {}
        for name in BOUNDS:  # those of the extrapolated vector. No one path leads to a steady state found in stages.
            variables[name] = np.full(1, np.nan) if self.problem.steady else sizes @ [found[name] for found in runs]
        if SHELVED in variables:
            variables[SHELVED] = combined([found[SHELVED] for found in runs], romberg_weights(len(runs)))
        if self.problem.steady and self.problem.operator.conserves:
            variables["norm"] = np.ones(1)
        losses = sizes[:, None] * [found.discarded for found in runs]  # run, time
        remaining = sizes * [found.remaining for found in runs]
        # A run ends further than asked from being stationary only if truncation keeps it moving.
        fluctuation = np.where(remaining > sizes * self.enough, remaining, 0.0)
        unseen = self._roundoff() + remaining.sum() + UNSEEN_BELOW_CUTOFF * self.by_dt[-1].level.cutoff
        self.truncation = np.zeros(len(runs))
        for name in self.names:
            variables[name] = extrapolated([_compared(found, name) for found in runs])
            scale = self.scale(name, variables[name])
            values = [_compared(found, name) for found in coarse]
            truncated = losses * error_per_loss(values, [found.discarded for found in coarse], scale)
            errors[name] = truncated.sum(axis=0) + self._step_error(name) + scale * unseen
            if name == "log_norm":
                errors[name] += _ROUNDOFF_IN_TOTAL * self.problem.chain.N * runs[-1].steps
            if np.isfinite(variables[name]).any():
                own = (truncated.max(axis=1) + scale * fluctuation) / self.unit(name)
                self.truncation = np.maximum(self.truncation, own)
        errors = self.pooled(errors)
        with np.errstate(over="ignore"):
            for name in filter(is_relative, self.names):
                variables[name], errors[name] = np.exp(variables[name]), np.expm1(errors[name])
        self.conclude(variables, errors)

    def _step_error(self, name: str) -> np.ndarray:
        return step_error([_compared(found, name) for _, found in self.by_dt], self.problem.chain.time_dependent)

    def _roundoff(self) -> float:
        gates = self.problem.chain.N * self.by_dt[-1].answer.steps
        leaked = 0.0 if self.problem.operator.conserves else 10 * UNSEEN_LEAK
        return _ROUNDOFF_PER_GATE * (100 + gates) ** 0.75 + leaked

    def _distance(self, one: Answer, other: Answer) -> float:
        distances = (
            worst(_compared(one, name) - _compared(other, name)).max() / self.unit(name) for name in self.names
        )
        return float(max(distances))

    def _compare_norms(self, room: float) -> None:
        """The damped norm drops correlations among many sites at every chi. Where they matter, begin again without."""
        self.compared_norms, damped, before = True, self.by_chi[-1].answer, None
        allowed = self.tolerance
        if self.within_tolerance:
            allowed = max(allowed, self._distance(self.by_chi[-2].answer, damped))
        decays = any(OBSERVABLES[name].is_rate and OBSERVABLES[name].steady_only for name in self.names)
        for index in range(max(0, self.chi_index - 2), min(self.chi_index + 2, len(_CHIS))):
            found = self._answer(self._level(index, 0)._replace(damping=1.0), room, "checks")
            if found.done:
                drift = 2 * self._distance(before, found) if before else 0.0
                unsettled = found.remaining * self.fastest / self.rate_unit if decays else 0.0
                if self._distance(found, damped) <= allowed + drift + unsettled:
                    return
            before = found if found.done else None
        if before:
            self.damping = 1.0
            self._begin()

    def _confirm(self, room: float) -> None:
        """Try to refute the estimate in ways that comparing runs at other chi and dt cannot."""
        if self.damping < 1 and (about_change(self.names) or not self.forgets):
            self._compare_norms(room)
            if not self.estimate:
                return
        if doubts := self.by_dt[-1].answer.doubts:
            self.refute(doubts[0])
            return
        objection, again = self.by_dt[:2][-1].answer.verdict(room)  # a coarse run is cheaper to contest
        if objection:
            self.refute(objection)
        elif again:
            self._begin()
        else:
            self.confirmed = True


def _largest_bond(found: Answer) -> float:
    """0 if the questions needed no state."""
    return float(found.variables.get("bond_dimension", np.zeros(1)).max())


def _compared(found: Answer, name: str) -> np.ndarray:
    """A long time has its errors in the exponent, so it is the logarithm that is compared and extrapolated."""
    return np.log(found[name]) if is_relative(name) else found[name]
