"""Makes a TEBD run of a problem at any chi and step: with its steady start, if it has one, and its checks."""

import math
from dataclasses import replace

import numpy as np

from ctebd.accuracy.ledger import Ledger
from ctebd.accuracy.relaxer import Relaxer, Settings
from ctebd.solvers import cost
from ctebd.solvers.driving import mesh
from ctebd.solvers.intervals import Interval, plan_intervals
from ctebd.solvers.journal import Entry
from ctebd.solvers.problem import Problem
from ctebd.solvers.tebd.engine import Stepper
from ctebd.solvers.tebd.gates import gates_of
from ctebd.solvers.tebd.record import BOUNDS
from ctebd.solvers.tebd.run import Plan
from ctebd.solvers.tebd.sequels.lagged import lag_intervals
from ctebd.solvers.tebd.starts import any_start, prelude, start_of

_LOWER_CUTOFF_COST = 1.3  # where no bond is full, a larger chi costs only what its lower cutoff lets in
# A tie between classes that only the Trotter error breaks is broken 16 times more slowly at a quarter of the step.
_SLOWER_AT_A_QUARTER = 6


class Runner:
    def __init__(self, stepper: Stepper, problem: Problem, ledger: Ledger, relaxed: float) -> None:
        """Raises Unresolved."""
        self.stepper, self.problem, self.ledger, self.terms = stepper, problem, ledger, gates_of(problem).terms
        steady = math.isinf(problem.times[-1])
        self.relaxer = Relaxer(stepper, problem, ledger, relaxed) if steady else None
        before = None if self.forgets else prelude(problem)
        self.prelude = before and Relaxer(stepper, before, ledger, relaxed)
        self.redirected = False  # the checks have shown where else it ends, so earlier runs are void
        if problem.chain.time_dependent:
            self.intervals = mesh(problem.chain, problem.times, self.terms.constant_rate)
        else:
            self.intervals = plan_intervals(problem.times, 1 / self.terms.fastest_rate)
        lagged = problem.times if "two_time" in problem.observables else ()
        self.lag_steps = sum(interval.steps for time in lagged for interval in lag_intervals(problem, time, 0))

    @property
    def forgets(self) -> bool:
        return bool(self.relaxer and self.relaxer.destination.forgets)

    def run(self, settings: Settings, room: float, is_check: bool = False) -> Entry:
        first = None
        if self.prelude and not self.forgets:
            first = self.prelude.run(settings, start_of(self.prelude.problem), room)
            if not first.done:
                return first
        start = first.state if first and first.state else any_start(self.problem)
        if self.relaxer:
            entry = self.relaxer.run(settings, start, room)
        else:
            intervals = [Interval(start, end, steps << settings.halvings) for start, end, steps in self.intervals]
            plan = Plan(self.stepper, settings.of(self.problem), start, intervals, halvings=settings.halvings)
            entry = self.ledger.check(plan) if is_check else self.ledger.run(plan)
        if not first:
            return entry
        variables = entry.solution.variables | {name: np.nan * entry[name] for name in BOUNDS}
        variables["discarded"] = entry["discarded"] + first["discarded"]
        solution, seconds = replace(entry.solution, variables=variables), entry.seconds + first.seconds
        return replace(entry, solution=solution, seconds=seconds, remaining=entry.remaining + first.remaining)

    def forecast(self, settings: Settings, like: tuple[Settings, Entry] | None) -> float:
        """Seconds, from those of a run `like` it."""

        def of_step(chi: int) -> float:
            return cost.step_seconds(len(self.terms.cells), self.terms.cells.d, chi, self.stepper.gate_seconds)

        if like is None:
            steps = sum(interval.steps for interval in self.intervals) + self.lag_steps
            return steps * (of_step(settings.chi) + cost.of_driving(self.terms)) + cost.of_visits(
                self.terms, 0, len(self.intervals)
            )
        known, entry = like
        full = entry["bond_dimension"].max() >= known.chi
        growth = (
            of_step(settings.chi) / of_step(known.chi) if full else _LOWER_CUTOFF_COST ** (settings.chi > known.chi)
        )
        return entry.seconds * growth * 2 ** (settings.halvings - known.halvings)

    def objection(self, settings: Settings, entry: Entry, room: float) -> str:
        """What speaks against the finest run, beyond what comparing runs at other chi and dt shows."""
        if doubts := entry.solution.notes.get("doubts"):
            return doubts[0]
        coarse = settings._replace(halvings=1)
        for relaxer in self.prelude, self.relaxer:
            if not relaxer:
                continue
            objection, closed_class = relaxer.contest(coarse, relaxer.found[1], room)
            if objection:
                return objection
            if closed_class and relaxer.destination.if_closed_wins:
                relaxer.destination, relaxer.found, self.redirected = relaxer.destination.if_closed_wins, [], True
            elif relaxer.destination.contenders and _slows_down(relaxer.found):
                return "several classes of configurations grow or decay equally fast, and the steps choose among them"
        return ""


def _slows_down(runs: list[Entry]) -> bool:
    return runs[-1].duration > _SLOWER_AT_A_QUARTER * runs[-3].duration
