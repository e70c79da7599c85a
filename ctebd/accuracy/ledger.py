"""Every run of a climb, in order. A resumed climb asks for the same runs again, and gets them from here."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass

import numpy as np

from ctebd.mps import MPS
from ctebd.solvers.cost import step_seconds
from ctebd.solvers.methods import METHODS
from ctebd.solvers.problem import Checkpoints, Problem, Snapshot
from ctebd.solvers.snapshots import from_json, nest, nest_list, to_json, unnest, unnest_list
from ctebd.solvers.status import DONE
from ctebd.solvers.tebd.driver import Run
from ctebd.solvers.tebd.engine import pack_state, unpack_state
from ctebd.solvers.tebd.steady.relaxation import Goal


@dataclass
class Facts:
    chi: int
    dt: float  # 0 for a direct solve
    cutoff: float
    steady: bool
    status: str
    steps: int
    seconds: float  # by the cost formula, for the bonds that it ended with
    remaining: float = 0.0  # for the steady state: the estimated change still to come
    discard_rate: float = 0.0
    unstable: bool = False  # whether long steps of a direct solve have made things worse


@dataclass
class Entry:
    facts: Facts
    variables: dict[str, np.ndarray]


class Ledger(Checkpoints):
    """It is also where the run under way keeps its progress."""

    def __init__(self, problem: Problem, checkpoints: Checkpoints) -> None:
        self.times, self.checkpoints = np.array(problem.times), checkpoints
        stepper = METHODS[problem.method].stepper
        assert stepper
        self.stepper = stepper
        self.entries: list[Entry] = []
        self.asked = 0
        self.steady_states: list[MPS] = []  # the latest found at each level of dt
        self._under_way: Snapshot = {}
        stored = [snapshot for snapshot in checkpoints.load() if np.array_equal(snapshot["times"], self.times)]
        if stored:
            self._restore(max(stored, key=lambda snapshot: len(from_json(snapshot["facts"]))))

    @property
    def spent(self) -> float:
        return sum(entry.facts.seconds for entry in self.entries[: self.asked])

    def seconds_per_step(self, problem: Problem, chi: int) -> float:
        """A forecast: the cost with full bonds, corrected by how the latest run compared with that."""
        shape = problem.chain.N // problem.merge, problem.chain.d**problem.merge
        full = step_seconds(*shape, chi, self.stepper.gate_seconds)
        if not self.asked or not (last := self.entries[self.asked - 1].facts).steps:
            return full
        return full * last.seconds / (last.steps * step_seconds(*shape, last.chi, self.stepper.gate_seconds))

    def run(self, problem: Problem, level: int, goal: Goal) -> Entry:
        """A TEBD run, with each step of the problem's halved `level` times."""
        return self.entry(lambda: self._evolve(problem, level, goal))

    def entry(self, compute: Callable[[], Entry]) -> Entry:
        if self.asked == len(self.entries):
            self.entries.append(compute())
            self._under_way = {}
        self.asked += 1
        return self.entries[self.asked - 1]

    def summary(self) -> list[dict[str, object]]:
        keys = ("chi", "dt", "cutoff", "steady", "status")
        return [{key: getattr(entry.facts, key) for key in keys} for entry in self.entries]

    def _evolve(self, problem: Problem, level: int, goal: Goal) -> Entry:
        assert problem.chi and problem.dt
        run = Run(self.stepper, problem, self, 2**level, goal)
        solution, steps = run.finish(), run.evolution.steps
        steady = math.isinf(problem.times[-1])
        dt = max((interval.dt for interval in run.intervals), default=problem.dt / 2**level)
        tensors, step = run.evolution.engine.state().tensors, dt * run.evolution.gates.terms.fastest_rate or 1.0
        seconds = 2 * steps * sum(self.stepper.gate_seconds(t.shape[1], len(t), step) for t in tensors[1:])
        facts = Facts(problem.chi, dt, problem.cutoff, steady, str(solution.status), steps, seconds)
        if run.relaxation:
            facts.remaining, facts.discard_rate = (
                run.relaxation.progress.remaining,
                run.relaxation.progress.discard_rate,
            )
            if solution.status == DONE:
                state = run.evolution.engine.state()
                self.steady_states[level : level + 1] = [MPS(state.tensors, state.log_scale - state.log_total())]
        return Entry(facts, solution.variables)

    def load(self) -> list[Snapshot]:
        return [self._under_way] if self._under_way else []

    def due(self) -> bool:
        return self.checkpoints.due()

    def save(self, snapshot: Snapshot) -> None:
        whole = {"times": self.times, "facts": to_json([asdict(entry.facts) for entry in self.entries])}
        whole |= nest_list("variables", [entry.variables for entry in self.entries]) | nest("under_way", snapshot)
        self.checkpoints.save(whole | nest_list("steady", [pack_state(state) for state in self.steady_states]))

    def _restore(self, snapshot: Snapshot) -> None:
        pairs = zip(from_json(snapshot["facts"]), unnest_list("variables", snapshot), strict=True)
        self.entries = [Entry(Facts(**facts), variables) for facts, variables in pairs]
        self._under_way = unnest("under_way", snapshot)
        self.steady_states = [unpack_state(state) for state in unnest_list("steady", snapshot)]
