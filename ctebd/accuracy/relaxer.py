"""The runs that lead to one steady state. Where the end does not depend on the path, each starts from the last."""

from dataclasses import replace
from typing import NamedTuple

from ctebd.accuracy.ledger import Ledger
from ctebd.mps import MPS
from ctebd.solvers.cost import step_seconds
from ctebd.solvers.journal import Entry
from ctebd.solvers.problem import Problem
from ctebd.solvers.tebd.engine import Stepper
from ctebd.solvers.tebd.gates import gates_of
from ctebd.solvers.tebd.rivals import Verdict, contest
from ctebd.solvers.tebd.run import Plan
from ctebd.solvers.tebd.steady.destination import destination_of
from ctebd.solvers.tebd.steady.relaxation import Goal

_FIRST_RUNS_CHI = 4  # bonds are often smaller than chi, so a first run is given the steps that these would allow


class Settings(NamedTuple):
    chi: int
    cutoff: float
    damping: float
    halvings: int = 0  # of the coarsest step

    def of(self, problem: Problem) -> Problem:
        dt = 0.5**self.halvings / gates_of(problem).terms.fastest_rate
        problem = replace(problem, chi=self.chi, dt=dt, cutoff=self.cutoff, damping=self.damping)
        return replace(problem, tolerance=None, bounded=False)


class Relaxer:
    def __init__(self, stepper: Stepper, problem: Problem, ledger: Ledger, tolerance: float) -> None:
        self.stepper, self.problem, self.ledger, self.tolerance = stepper, problem, ledger, tolerance
        self.destination = destination_of(problem)
        self.found: list[Entry] = []  # the latest, for each number of halvings
        self.duration = 0.0  # of the first

    def run(self, settings: Settings, start: MPS, room: float, rough: bool = False) -> Entry:
        goal = replace(self._goal(settings, room), rough=rough)
        plan = Plan(self.stepper, settings.of(self.problem), start, [], self.destination, goal, settings.halvings)
        warm = self.found[min(settings.halvings, len(self.found) - 1)].state if self.found else None
        if warm and self.destination.forgets and self.problem.accelerate:
            goal, inside = replace(plan.goal, earlier_time=self.duration), replace(self.destination, entrance=None)
            plan = replace(plan, start=warm, destination=inside, goal=goal)
        entry = self.ledger.run(plan)
        if entry.done:
            self.found[settings.halvings : settings.halvings + 1] = [entry]
            self.duration = self.duration or entry.duration
        return entry

    def contest(self, settings: Settings, found: Entry, room: float) -> Verdict:
        if self.destination.doubt:
            return Verdict(self.destination.doubt)
        assert found.state
        goal = self._goal(settings, room)
        plan = Plan(self.stepper, settings.of(self.problem), found.state, [], self.destination, goal)
        return contest(plan, found, self.ledger.check)

    def _goal(self, settings: Settings, room: float) -> Goal:
        cells = gates_of(self.problem).terms.cells
        if self.found:
            of_step = self.found[-1].seconds / self.found[-1].steps
        else:
            of_step = 2 * step_seconds(
                len(cells), cells.d, min(settings.chi, _FIRST_RUNS_CHI), self.stepper.gate_seconds
            )
        return Goal(self.tolerance, room / of_step, room, coarse_first=False, counted=True)
