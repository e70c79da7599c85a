"""Climb two ladders, always with the run that helps most: rungs of growing chi, and levels of halving dt."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ctebd.accuracy.driving import first_step
from ctebd.accuracy.estimates import (
    Answer,
    error_per_loss,
    extrapolated,
    romberg_weights,
    scale_of,
    step_error,
    with_error,
)
from ctebd.accuracy.ledger import Entry, Ledger
from ctebd.solvers.problem import Problem
from ctebd.solvers.status import DONE
from ctebd.solvers.tebd.gates import Gates
from ctebd.solvers.tebd.intervals import plan_intervals
from ctebd.solvers.tebd.steady.ergodic import meeting_states
from ctebd.solvers.tebd.steady.relaxation import Goal

_CHIS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
_FEWEST_LEVELS, _MOST_LEVELS = 3, 12
_TRUNCATION_SHARE, _RELAXATION_SHARE = 0.6, 0.05  # of the tolerance
_STEADY_GAIN = 3  # a steady state loses about this many times less when dt is halved
_ROUNDOFF_PER_GATE = 1e-16


class Climb:
    """For finite times, or for the steady state alone. It stops before the ledger has spent `budget`."""

    def __init__(self, problem: Problem, ledger: Ledger, budget: float) -> None:
        assert problem.tolerance is not None
        self.problem, self.ledger, self.budget, self.tolerance = problem, ledger, budget, problem.tolerance
        self.steady = math.isinf(problem.times[-1])
        gates = Gates(problem.chain, problem.tilt or 0.0, problem.merge)
        self.rate = gates.terms.fastest_rate or 1.0
        self.dt = first_step(problem.chain, problem.times[-1], self.rate)
        self.restarts_warm = self.steady and problem.accelerate and bool(meeting_states(gates.terms.at(0.0)))
        self.names = [*problem.observables, *(("log_norm", "scgf") if problem.tilt is not None else ())]
        self.relaxed = min(_RELAXATION_SHARE * self.tolerance / max(1.0, self.rate), 1e-5)
        self.rung = -1
        self.rungs: list[Entry] = []  # the runs at the coarsest step
        self.levels: list[Entry] = []  # the best run so far at each step
        self.truncation = np.empty(0)  # the largest error that each level adds to the latest answer
        self.relaxation_time = 0.0
        self.obstacle = ""

    def answers(self) -> Iterator[Answer]:
        """One after each run. When they end, `obstacle` says why."""
        answer = None
        while self._improve(answer):
            yield (answer := self._answer())

    def _improve(self, answer: Answer | None) -> bool:
        """Make one more run, if any can help."""
        if answer is None:
            return self._next_rung()
        # Past a modest chi, a steady state gains more cheaply from a finer step than from the next rung.
        foreseen = _FEWEST_LEVELS + (self.tolerance < 1e-6) + (self.steady and _CHIS[self.rung] >= 24)
        levels_to_come = max(0, foreseen - len(self.levels))
        allowed = _TRUNCATION_SHARE * self.tolerance * (_STEADY_GAIN**levels_to_come if self.steady else 1)
        if (truncation := self.truncation.sum()) > allowed:
            if self._truncate_less(self.truncation, allowed):
                return True
            if not levels_to_come and truncation > max(0.8 * answer.error, self.tolerance):
                return False
        if len(self.levels) == _MOST_LEVELS:
            self.obstacle = "smaller steps no longer help"
            return False
        return self._affordable(self.rung, 2 ** len(self.levels)) and self._run(len(self.levels))

    def _truncate_less(self, truncation: np.ndarray, allowed: float) -> bool:
        """Coarse runs are cheap, so they find the rung that will do before a fine one is made again."""
        losses = {entry.facts.chi: self._loss(entry).max() + 1e-300 for entry in self.rungs}
        chis, top = np.array([entry.facts.chi for entry in self.levels]), _CHIS[self.rung]
        expected = truncation @ [losses[top] / losses[chi] for chi in chis]
        if (expected > allowed or chis.min() == top) and not self._at_the_floor() and self._next_rung():
            return True
        level = int((truncation * (chis < top)).argmax())
        worth_it = chis[level] < top and truncation[level] > 0.02 * truncation.sum()
        return worth_it and self._affordable(self.rung, 2**level) and self._run(level)

    def _at_the_floor(self) -> bool:
        """Whether the last rung changed nothing, and no bond asks for more."""
        last, losses = self.rungs[-1].facts, [self._loss(entry).max() for entry in self.rungs]
        stalled = len(losses) > 2 and last.cutoff <= self.problem.cutoff and losses[-1] >= 0.9 * losses[-2]
        if stalled and all(entry.variables["bond_dimension"].max() < last.chi for entry in self.levels):
            self.obstacle = "round-off or the cutoff allows no better"
            return True
        return False

    def _next_rung(self) -> bool:
        self.obstacle = f"chi = {_CHIS[-1]} is not enough"
        # A larger chi is of no use unless the runs that extrapolate it can be paid for too.
        coarse_runs = 2 ** max(_FEWEST_LEVELS, len(self.levels)) - 1 if self.rungs else 1
        for rung in range(self.rung + 1, len(_CHIS)):
            if not self._affordable(rung, coarse_runs):
                break
            previous, self.rung = self.rung, rung
            if self._run(0):
                self.rungs.append(self.levels[0])
                return True
            self.rung = previous
        return False

    def _affordable(self, rung: int, coarse_runs: int) -> bool:
        steps = sum(interval.steps for interval in plan_intervals(self.problem.times, self.dt))
        if self.steady and self.levels:
            steps = self.levels[-1].facts.steps // 2 ** (len(self.levels) - 1)
        cost = coarse_runs * steps * self.ledger.seconds_per_step(self.problem, _CHIS[rung])
        if self.ledger.spent + cost < self.budget:
            return True
        self.obstacle = f"the budget of {self.problem.budget:g} s ran out"
        return False

    def _run(self, level: int) -> bool:
        # The cutoff falls with each rung, so that bonds below chi gain too, and with dt, to drop no more per unit time.
        cutoff = max(min(self.tolerance, 1e-4) * 0.1**self.rung / 2**level, self.problem.cutoff)
        chi = _CHIS[self.rung]
        problem = replace(self.problem, chi=chi, dt=self.dt, cutoff=cutoff, tolerance=None)
        most_steps = (self.budget - self.ledger.spent) / self.ledger.seconds_per_step(problem, chi)
        goal = Goal(self.relaxed, most_steps, coarse_first=False, may_fluctuate=True)
        if self.restarts_warm and self.levels:
            problem = replace(problem, initial=self.ledger.steady_states[min(level, len(self.levels) - 1)])
            goal = replace(goal, earlier_time=self.relaxation_time)
        entry = self.ledger.run(problem, level, goal)
        if entry.facts.status != str(DONE):
            self.obstacle = f"a run at chi = {chi} ended within the budget as '{entry.facts.status}'"
            return False
        if self.steady and not self.levels:
            self.relaxation_time = float(entry.variables["time_reached"][0])
        self.levels[level : level + 1] = [entry]
        return True

    def _loss(self, entry: Entry) -> np.ndarray:
        """The discarded weight that matters at each time. A steady state has forgotten all but the latest."""
        if self.steady:
            return np.array([entry.facts.discard_rate * self.relaxation_time])
        return entry.variables["discarded"]

    def _answer(self) -> Answer:
        levels, sizes = self.levels, np.abs(romberg_weights(len(self.levels)))
        variables = {name: values for name, values in levels[-1].variables.items() if name != "discarded"}
        for name in ("truncation_bound", "truncation_bound_above_roundoff", "trotter_bound"):
            # These are the bounds of the extrapolated vector. No one path leads to a steady state found in stages.
            variables[name] = sizes @ [entry.variables[name] for entry in levels] * (np.nan if self.steady else 1)
        losses = sizes[:, None] * [self._loss(entry) for entry in levels]
        roundoff = _ROUNDOFF_PER_GATE * (100 + self.problem.chain.N * levels[-1].facts.steps) ** 0.75
        remaining = np.array([entry.facts.remaining for entry in levels])
        # A run ends further than asked from being stationary only if truncation keeps it restless.
        restless = sizes * remaining * (remaining > self.relaxed)
        largest_error, self.truncation = 0.0, np.zeros(len(levels))
        for name in self.names:
            runs = [entry.variables[name] for entry in levels]
            variables[name] = extrapolated(runs)
            scale = scale_of(name, variables[name], self.rate)
            ladder = [entry.variables[name] for entry in self.rungs]
            truncation = losses * error_per_loss(ladder, [self._loss(entry) for entry in self.rungs], scale)
            error = truncation.sum(axis=0) + scale * (roundoff + sizes @ remaining)
            error += step_error(runs, smooth=not self.problem.chain.time_dependent)
            variables |= with_error(name, variables[name], error)
            largest_error = max(largest_error, error.max())
            self.truncation = np.maximum(self.truncation, truncation.max(axis=1) + scale * restless)
        return Answer(variables, largest_error)
