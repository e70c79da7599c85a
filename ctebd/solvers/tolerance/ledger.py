"""Every run of a climb, in order. A resumed climb asks for the same runs again, and gets them from here."""

import math
from dataclasses import asdict, dataclass

import numpy as np

from ctebd.mps import MPS
from ctebd.solvers.cost import step_seconds
from ctebd.solvers.problem import DONE, Checkpoints, Problem, Snapshot
from ctebd.solvers.snapshots import from_json, nest, nest_list, to_json, unnest, unnest_list
from ctebd.solvers.tebd.driver import Run
from ctebd.solvers.tebd.engine import pack_state, unpack_state
from ctebd.solvers.tebd.steady import Goal


@dataclass
class Facts:
    chi: int
    dt: float
    steady: bool
    status: str
    steps: int
    seconds: float  # by the cost formula
    remaining: float = 0.0  # for the steady state: the estimated change still to come
    discard_rate: float = 0.0


@dataclass
class Entry:
    facts: Facts
    variables: dict[str, np.ndarray]


class Ledger(Checkpoints):
    """It is also where the run under way keeps its progress."""

    def __init__(self, problem: Problem, checkpoints: Checkpoints) -> None:
        self.times, self.checkpoints = np.array(problem.times), checkpoints
        self.entries: list[Entry] = []
        self.asked = 0
        self.steady_state: MPS | None = None  # the latest found
        self._under_way: Snapshot = {}
        stored = [snapshot for snapshot in checkpoints.load() if np.array_equal(snapshot["times"], self.times)]
        if stored:
            self._restore(max(stored, key=lambda snapshot: len(from_json(snapshot["facts"]))))

    @property
    def spent(self) -> float:
        return sum(entry.facts.seconds for entry in self.entries[: self.asked])

    def run(self, problem: Problem, refinement: int, goal: Goal) -> Entry:
        if self.asked == len(self.entries):
            self.entries.append(self._compute(problem, refinement, goal))
            self._under_way = {}
        self.asked += 1
        return self.entries[self.asked - 1]

    def summary(self) -> list[dict[str, object]]:
        return [{key: getattr(e.facts, key) for key in ("chi", "dt", "steady", "status")} for e in self.entries]

    def _compute(self, problem: Problem, refinement: int, goal: Goal) -> Entry:
        assert problem.chi and problem.dt
        run = Run(problem, self, refinement, goal)
        solution, steps = run.finish(), run.evolution.steps
        steady = math.isinf(problem.times[-1])
        dt = max((leg.dt for leg in run.legs), default=problem.dt / refinement)
        facts = Facts(problem.chi, dt, steady, solution.status, steps, steps * seconds_per_step(problem, problem.chi))
        if run.relaxation:
            facts.remaining, facts.discard_rate = run.relaxation.progress.remaining, run.relaxation.progress.discard_rate
            if solution.status == DONE:
                state = run.evolution.state()
                self.steady_state = MPS(state.tensors, state.log_scale - state.log_total())
        return Entry(facts, solution.variables)

    def load(self) -> list[Snapshot]:
        return [self._under_way] if self._under_way else []

    def due(self) -> bool:
        return self.checkpoints.due()

    def save(self, snapshot: Snapshot) -> None:
        whole = {"times": self.times, "facts": to_json([asdict(entry.facts) for entry in self.entries])}
        whole |= nest_list("variables", [entry.variables for entry in self.entries]) | nest("under_way", snapshot)
        self.checkpoints.save(whole | nest("steady", pack_state(self.steady_state) if self.steady_state else {}))

    def _restore(self, snapshot: Snapshot) -> None:
        pairs = zip(from_json(snapshot["facts"]), unnest_list("variables", snapshot), strict=True)
        self.entries = [Entry(Facts(**facts), variables) for facts, variables in pairs]
        self._under_way = unnest("under_way", snapshot)
        if steady := unnest("steady", snapshot):
            self.steady_state = unpack_state(steady)


def seconds_per_step(problem: Problem, chi: int) -> float:
    return step_seconds(problem.chain.N // problem.merge, problem.chain.d**problem.merge, chi, problem.method)
