"""Raise chi at a coarse step until truncation is negligible, then halve the step and extrapolate."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctebd.solvers.cost import reachable
from ctebd.solvers.problem import DONE, Problem, Solution
from ctebd.solvers.tebd.ergodic import meeting_states
from ctebd.solvers.tebd.gates import Gates
from ctebd.solvers.tebd.legs import plan_legs
from ctebd.solvers.tebd.steady import Goal
from ctebd.solvers.tolerance.driving import first_step
from ctebd.solvers.tolerance.estimates import error_per_loss, extrapolated, romberg_weights, step_error, worst
from ctebd.solvers.tolerance.ledger import Entry, Ledger, seconds_per_step

_CHIS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
_FEWEST_LEVELS, _MOST_LEVELS = 3, 12  # of dt
_TRUNCATION_SHARE, _RELAXATION_SHARE = 0.4, 0.05  # of the tolerance
_ROUNDOFF_PER_GATE = 1e-16


class Answer(NamedTuple):
    variables: dict[str, np.ndarray]
    error: float  # the largest estimate
    truncation: float  # the largest part of one that comes from truncation


class Climb:
    """For finite times, or for the steady state alone. It stops before the ledger has spent `budget`."""

    def __init__(self, problem: Problem, ledger: Ledger, budget: float) -> None:
        assert problem.tolerance is not None
        self.problem, self.ledger, self.budget, self.tolerance = problem, ledger, budget, problem.tolerance
        self.steady = math.isinf(problem.times[-1])
        gates = Gates(problem.chain, problem.tilt or 0.0, problem.merge)
        self.rate = gates.fastest_rate
        self.dt = first_step(problem.chain, problem.times[-1], self.rate)
        self.restarts_warm = self.steady and problem.accelerate and bool(meeting_states(gates.terms))
        self.names = [*problem.observables, *(("log_norm", "scgf") if problem.tilt is not None else ())]
        self.chis = iter(_CHIS)
        self.rungs: list[Entry] = []  # runs at the coarsest step, with growing chi
        self.levels: list[Entry] = []  # runs at the last rung's chi, with halving steps
        self.relaxation_time = 0.0
        self.obstacle = f"the budget of {problem.budget:g} s ran out"

    def finish(self) -> Solution:
        best: Answer | None = None
        while self._improve():
            answer = self._answer()
            if best is None or answer.error <= best.error:
                best = answer
            if answer.error <= self.tolerance:
                return Solution(answer.variables)
        if best is None:
            return Solution({}, f"not converged: {self.obstacle}, before any run had finished")
        return Solution(best.variables, f"not converged: estimated error {best.error:.1e}; {self.obstacle}")

    def _improve(self) -> bool:
        """Make the one run that helps most, if any can."""
        if not self.rungs:
            return self._raise_chi()
        answer = self._answer()
        if answer.truncation > _TRUNCATION_SHARE * self.tolerance and self._chi_limits() and self._raise_chi():
            return True
        if len(self.levels) > _FEWEST_LEVELS and answer.truncation > max(0.8 * answer.error, self.tolerance):
            if not self._chi_limits():
                self.obstacle = "round-off or the cutoff allows no better"
            return False
        if len(self.levels) == _MOST_LEVELS:
            self.obstacle = "smaller steps no longer help"
            return False
        chi = self.rungs[-1].facts.chi
        entry = self._run(chi, len(self.levels)) if self._affordable(chi, 2 ** len(self.levels)) else None
        self.levels += [entry] if entry else []
        return entry is not None

    def _raise_chi(self) -> bool:
        for chi in self.chis:
            # A larger chi is of no use unless the runs that extrapolate it can be paid for too.
            if not self._affordable(chi, 2 ** max(_FEWEST_LEVELS, len(self.levels)) - 1 if self.rungs else 1):
                return False
            if entry := self._run(chi, 0):
                self.rungs.append(entry)
                self.levels = [entry]
                return True
        return False

    def _chi_limits(self) -> bool:
        """Whether a larger chi could change anything."""
        chi, sites = self.rungs[-1].facts.chi, self.problem.chain.N // self.problem.merge
        if reachable(sites // 2, self.problem.chain.d**self.problem.merge, chi + 1) <= chi:
            return False
        if len(self.rungs) < 3 or any(entry.variables["bond_dimension"].max() >= chi for entry in self.levels):
            return True
        # Bonds may have been full between the measuring times.
        return bool(np.any(self._loss(self.rungs[-1]) < 0.9 * self._loss(self.rungs[-2])))

    def _affordable(self, chi: int, coarse_runs: int) -> bool:
        steps = sum(leg.steps for leg in plan_legs(self.problem.times, self.dt))
        if self.steady and self.levels:
            steps = self.levels[-1].facts.steps // 2 ** (len(self.levels) - 1)
        return self.ledger.spent + coarse_runs * steps * seconds_per_step(self.problem, chi) < self.budget

    def _run(self, chi: int, level: int) -> Entry | None:
        problem = replace(self.problem, chi=chi, dt=self.dt, tolerance=None)
        most_steps = (self.budget - self.ledger.spent) / seconds_per_step(problem, chi)
        goal = Goal(min(_RELAXATION_SHARE * self.tolerance / max(1.0, self.rate), 1e-5), most_steps, coarse_first=False)
        if self.restarts_warm and self.rungs and self.ledger.steady_state:
            problem = replace(problem, initial=self.ledger.steady_state)
            goal = replace(goal, earlier_time=self.relaxation_time)
        entry = self.ledger.run(problem, 2**level, goal)
        if entry.facts.status != DONE:
            self.obstacle = f"a run at chi = {chi} ended within the budget as '{entry.facts.status}'"
            return None
        if self.steady and not self.rungs:
            self.relaxation_time = float(entry.variables["time_reached"][0])
        return entry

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
        loss = np.max([self._loss(entry) for entry in levels], axis=0)
        roundoff = _ROUNDOFF_PER_GATE * (100 + self.problem.chain.N * levels[-1].facts.steps) ** 0.75
        unrelaxed = sizes @ [entry.facts.remaining for entry in levels]
        largest_error = largest_truncation = 0.0
        for name in self.names:
            runs = [entry.variables[name] for entry in levels]
            variables[name] = extrapolated(runs)
            scale = max(self.rate if name in ("current", "scgf") else 1.0, worst(variables[name]).max())
            ladder = [entry.variables[name] for entry in self.rungs]
            truncation = loss * error_per_loss(ladder, [self._loss(entry) for entry in self.rungs], scale)
            truncation += scale * roundoff
            error = truncation + scale * unrelaxed + step_error(runs, smooth=not self.problem.chain.time_dependent)
            variables[f"{name}_error"] = (error + 0.0 * variables[name].T).T
            largest_error, largest_truncation = max(largest_error, error.max()), max(largest_truncation, truncation.max())
        return Answer(variables, largest_error, largest_truncation)
