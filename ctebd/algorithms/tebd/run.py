"""One long run of TEBD, from one start at one chi and dt."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from ctebd.algorithms.algorithm import Result, unfinished
from ctebd.algorithms.journal import Journal, run_note
from ctebd.algorithms.settings import Settings
from ctebd.algorithms.status import NotConverged, Status
from ctebd.algorithms.tebd.cycles import Cycles
from ctebd.algorithms.tebd.engine import Stepper
from ctebd.algorithms.tebd.evolution import Steps
from ctebd.algorithms.tebd.lifetime import Lifetime
from ctebd.algorithms.tebd.relaxation import Relaxation
from ctebd.algorithms.tebd.slowest_mode import SlowestMode
from ctebd.algorithms.tebd.watch import Goal
from ctebd.classes.classes import Classes
from ctebd.classes.destination import Destination, Indicator, reachable
from ctebd.classes.diagram import Undecided
from ctebd.models.cells import Cells
from ctebd.states.mps import MPS, normalised
from ctebd.states.state import OnCells

_TRUE_OF_ANY_RUN = ("time_reached", "bond_dimension", "truncation_bound", "truncation_bound_above_roundoff")


@dataclass(frozen=True, eq=False)
class Run:
    """Each of its three kinds is an entry of the journal, and a line of the point's notes."""

    journal: Journal
    stepper: Stepper
    settings: Settings  # with chi and dt
    classes: Classes  # of the operator and the point's own start
    destination: Destination
    goal: Goal
    coarse_first: bool = True  # whether a relaxation may begin with longer steps
    listed_under: str = "runs"

    @property
    def cells(self) -> Cells:
        return self.classes.operator.cells(self.settings.merge)

    @property
    def inside(self) -> Indicator | None:
        """What the point's start can reach, unless that is everything or cannot be told."""
        with suppress(Undecided):
            return reachable(self.classes, self.cells)
        return None

    def relaxation(self, start: MPS) -> Result:
        def begin(steps: Steps) -> Relaxation:
            return Relaxation(steps, self.goal, self.destination, self.coarse_first)

        return self._finished(start, self.destination.confinement, begin)

    def lifetime(self, start: MPS) -> Result:
        return self._finished(start, self.destination.confinement, lambda steps: Lifetime(steps, self.goal))

    def slowest_mode(self, start: MPS, steady: MPS) -> Result:
        return self._finished(start, None, lambda steps: SlowestMode(steps, self.goal, steady, self.inside))

    def _finished(
        self, start: MPS, inside: Indicator | None, begin: Callable[[Steps], Relaxation | Lifetime | SlowestMode]
    ) -> Result:
        def compute() -> Result:
            operator = self.classes.operator
            steps = (Cycles if operator.period else Steps)(self.stepper, self.settings, operator, start, inside)
            try:
                result = self.journal.keep(begin(steps)).finish(self.journal.pause)
            except NotConverged as error:
                described = steps.result(steps.look()).diagnostics
                result = replace(unfinished(error), diagnostics={name: described[name] for name in _TRUE_OF_ANY_RUN})
            self.journal.charge(steps.seconds())
            return result

        result = self.journal.entry(compute)
        self.journal.note(self.listed_under, note(self.stepper, self.settings, True, result.status))
        return result


def note(stepper: Stepper, settings: Settings, steady: bool, status: Status) -> dict[str, object]:
    """A run of steps as the point's notes list it."""
    damping = settings.damping if stepper.damped else None
    return run_note(settings.chi, steady, status, settings.dt, settings.cutoff, damping)


def state_of(result: Result) -> MPS:
    """That of a finished run, with a total of 1."""
    assert isinstance(result.state, OnCells)
    return normalised(result.state.mps)
