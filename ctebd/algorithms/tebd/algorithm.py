"""TEBD as an algorithm: exp(H t) is a product of two-cell gates, and all about long times comes from stepping."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

from ctebd.algorithms.algorithm import Algorithm, Evolution, Result, Start, Verdict
from ctebd.algorithms.journal import Journal
from ctebd.algorithms.settings import Settings
from ctebd.algorithms.tebd import rivals
from ctebd.algorithms.tebd.cycles import longest_step
from ctebd.algorithms.tebd.engine import Stepper
from ctebd.algorithms.tebd.evolution import SteppedEvolution, Steps
from ctebd.algorithms.tebd.intervals import coarsest, equal, halved
from ctebd.algorithms.tebd.run import Run, state_of
from ctebd.algorithms.tebd.starts import generic_start, given_start
from ctebd.algorithms.tebd.watch import Goal
from ctebd.classes.classes import Classes
from ctebd.classes.destination import Destination, destination_of, reachable
from ctebd.classes.diagram import Undecided
from ctebd.operators.operator import Operator
from ctebd.operators.terms import terms_of
from ctebd.states.grouping import on_cells
from ctebd.states.initial import uniform
from ctebd.states.mps import MPS

# A tie between classes that only the Trotter error breaks is broken 16 times more slowly at a quarter of the step.
_SLOWER_AT_A_QUARTER = 6


@dataclass
class Memory:
    """What the runs of one point have learnt about each operator, which later ones can use."""

    destinations: dict[Operator, Destination] = field(default_factory=dict)
    limits: dict[Operator, list[Result]] = field(default_factory=dict)  # the latest for each number of halvings
    durations: dict[Operator, float] = field(default_factory=dict)  # of the first relaxation


@dataclass(frozen=True)
class Refinement:
    """The place of a run among those that a tolerance compares. Its step replaces the dt of the settings."""

    halvings: int  # of the coarsest step, which is the inverse of the fastest rate
    goal: Goal  # its seconds are for all that one algorithm is asked


class Tebd(Algorithm):
    """Steps of two-cell gates on an MPS. The stepper says how a bond is cut to chi."""

    def __init__(
        self,
        stepper: Stepper,
        settings: Settings,
        journal: Journal,
        memory: Memory | None = None,
        refinement: Refinement | None = None,
    ) -> None:
        super().__init__(journal)
        self.stepper, self.settings, self.memory, self.refinement = stepper, settings, memory or Memory(), refinement
        self._deadline = journal.spent + (refinement.goal.most_seconds if refinement else math.inf)
        self._limits: dict[Operator, Result] = {}  # several questions may need the same

    def evolution(self, operator: Operator, start: Start, since: float, times: Sequence[float]) -> Evolution:
        terms, inside, doubts = terms_of(operator, self.settings.merge), None, []
        if self.refinement:
            intervals = halved(coarsest(operator.chain, terms, since, tuple(times)), self.refinement.halvings)
        else:
            assert self.settings.dt
            intervals = equal(since, times, self.settings.dt)
        if not operator.conserves and times[-1] > since:
            try:
                inside = reachable(start.classes, terms.cells)
            except Undecided as error:
                doubts.append(f"configurations out of reach may have been magnified, since {error}")
        state = given_start(start, operator.chain, terms.cells)
        return SteppedEvolution(Steps(self.stepper, self.settings, operator, state, inside), intervals, doubts)

    def limit(self, operator: Operator, start: Start) -> Result:
        if operator not in self._limits:
            self._limits[operator] = self._limit(operator, start)
        return self._limits[operator]

    def _limit(self, operator: Operator, start: Start) -> Result:
        """Where the end does not depend on the path, each run of a tolerance starts from the last."""
        memory, halvings = self.memory, self.refinement.halvings if self.refinement else 0
        earlier, forgets = memory.limits.setdefault(operator, []), self.destination(start.classes).forgets
        if earlier and forgets and self.settings.accelerate:
            run = self._run(start.classes)
            goal = replace(run.goal, earlier_time=memory.durations[operator])
            warm = replace(run, goal=goal, destination=replace(run.destination, entrance=None))
            found = warm.relaxation(state_of(earlier[min(halvings, len(earlier) - 1)]))
        else:
            state = self._first_state(operator, start, forgets)
            run = self._run(start.classes)
            found = run.relaxation(state)
        if not found.done:
            return found
        earlier[halvings : halvings + 1] = [found]
        memory.durations.setdefault(operator, found.diagnostics["time_reached"])

        def check(rival: Run) -> Verdict:
            verdict = rivals.contest_limit(rival, found)
            if verdict.again and rival.destination.if_closed_wins:
                memory.destinations[operator] = rival.destination.if_closed_wins
                del memory.limits[operator], memory.durations[operator], self._limits[operator]
            elif not verdict.objection and rival.destination.contenders and _slows_down(earlier):
                tie = "several classes of configurations grow or decay equally fast, and the steps choose among them"
                return Verdict(tie)
            return verdict

        return self._checked(found, run, check)

    def gap(self, operator: Operator, start: Start) -> Result:
        """The decay of the slowest mode. It does not feel the errors of the limit, which is only taken out."""
        if not (limit := self.limit(operator, start)).done:
            return limit
        run, steady = self._run(start.classes), state_of(limit)
        found = replace(run.slowest_mode(generic_start(run.cells, run.inside), steady), diagnostics=limit.diagnostics)
        try:
            reachable(start.classes, run.cells)
        except Undecided as error:
            found.doubts = [f"the gap may belong to configurations out of reach, since {error}"]
        return self._checked(found, run, lambda rival: rivals.contest_gap(rival, steady, found))

    def lifetime(self, operator: Operator, start: Start) -> Result:
        if self.destination(start.classes).spares:
            return replace(self.limit(operator, start), value=math.inf)
        state = given_start(start, operator.chain, operator.cells(self.settings.merge))
        run = self._run(start.classes)
        found = run.lifetime(state)
        return self._checked(replace(found, total=0.0), run, lambda rival: rivals.contest_lifetime(rival, found))

    def destination(self, classes: Classes) -> Destination:
        """Where the reactions say that the start ends."""
        if classes.operator not in self.memory.destinations:
            cells = classes.operator.cells(self.settings.merge)
            self.memory.destinations[classes.operator] = destination_of(classes, cells, self.stepper.linear)
        return self.memory.destinations[classes.operator]

    def _first_state(self, operator: Operator, start: Start, forgets: bool) -> MPS:
        """A start that is itself a limit is not worth finding if it will be forgotten."""
        cells = operator.cells(self.settings.merge)
        if forgets and start.classes.initial == "steady" and self.stepper.linear:
            return on_cells(uniform(operator.chain), cells)
        return given_start(start, operator.chain, cells)

    def _run(self, classes: Classes) -> Run:
        settings, goal = self.settings, Goal()
        if self.refinement:
            terms = terms_of(classes.operator, settings.merge)
            longest = longest_step(classes.operator, terms) if classes.operator.period else 1 / terms.fastest_rate
            settings = replace(settings, dt=0.5**self.refinement.halvings * longest)
            goal = replace(self.refinement.goal, most_seconds=self._deadline - self.journal.spent)
        destination = self.destination(classes)
        return Run(self.journal, self.stepper, settings, classes, destination, goal, coarse_first=not self.refinement)

    def _checked(self, found: Result, run: Run, contest: Callable[[Run], Verdict]) -> Result:
        """With the doubt that the reactions leave, and a check that is made once at most."""

        @cache
        def check(seconds: float) -> Verdict:
            return contest(replace(run, goal=replace(run.goal, most_seconds=seconds), listed_under="checks"))

        doubts = [*found.doubts, run.destination.doubt] if run.destination.doubt else found.doubts
        return replace(found, doubts=doubts, check=check if found.done else None)


def _slows_down(by_halvings: list[Result]) -> bool:
    durations = [own.diagnostics["time_reached"] for own in by_halvings]
    return len(durations) > 2 and durations[-1] > _SLOWER_AT_A_QUARTER * durations[-3]
