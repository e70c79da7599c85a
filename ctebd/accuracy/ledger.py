"""Makes the runs of one point through its journal, and lists them for the point's notes."""

import math
from typing import Any

from ctebd.solvers import direct
from ctebd.solvers.journal import Entry, Journal
from ctebd.solvers.tebd.run import Plan


class Ledger(Journal):
    runs: list[dict[str, Any]]  # that went into an answer
    checks: list[dict[str, Any]]  # that were made to refute one

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.runs, self.checks = [], []

    def run(self, plan: Plan | direct.Plan) -> Entry:
        return self._listed(plan, self.runs)

    def check(self, plan: Plan) -> Entry:
        return self._listed(plan, self.checks)

    def _listed(self, plan: Plan | direct.Plan, notes: list[dict[str, Any]]) -> Entry:
        problem, entry = plan.problem, self.entry(plan.run)
        stepped = isinstance(plan, Plan)
        steps = [interval.dt for interval in plan.intervals] if isinstance(plan, Plan) else []
        damped = plan.stepper.damped if isinstance(plan, Plan) else problem.damping < 1
        note = {"chi": problem.chi, "dt": max(steps, default=problem.dt) if stepped else 0.0, "cutoff": problem.cutoff}
        note |= {"damping": problem.damping} if damped else {}
        notes.append(note | {"steady": math.isinf(problem.times[-1]), "status": str(entry.solution.status)})
        return entry
