"""The runs of one point, in order. After a restart the point asks for the same runs again, and gets them from here."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ctebd.mps import MPS
from ctebd.solvers.problem import Checkpoints, Snapshot, Solution
from ctebd.solvers.snapshots import from_json, nest, nest_list, pack_state, to_json, unnest, unnest_list, unpack_state
from ctebd.solvers.status import DONE, Status


@dataclass
class Entry:
    """A finished run."""

    solution: Solution
    seconds: float  # by a cost formula, so that no decision depends on how busy the machine was
    steps: int = 0
    # The rest is about its steady state.
    state: MPS | None = None  # on cells, with a total of 1
    remaining: float = 0.0  # the change that is estimated to be still to come, in any probability of two cells
    duration: float = 0.0  # of the relaxation

    @property
    def done(self) -> bool:
        return self.solution.status == DONE

    def __getitem__(self, name: str) -> np.ndarray:
        return self.solution.variables[name]


class Journal(Checkpoints):
    """It is also where the run under way keeps its progress."""

    def __init__(self, checkpoints: Checkpoints, times: tuple[float, ...]) -> None:
        self._checkpoints, self._times = checkpoints, np.array(times)
        self._entries: list[Entry] = []
        self._asked, self._shared = 0, False
        self._under_way: list[Snapshot] = []
        stored = checkpoints.load()
        self._plain = [snapshot for snapshot in stored if "journal" not in snapshot]
        if own := [snapshot for snapshot in stored if np.array_equal(snapshot.get("journal", []), self._times)]:
            latest = max(own, key=lambda snapshot: len(unnest_list("entries", snapshot)))
            self._entries = [_unpacked(entry) for entry in unnest_list("entries", latest)]
            self._under_way = [unnest("under_way", latest)]

    @property
    def spent(self) -> float:
        return sum(entry.seconds for entry in self._entries[: self._asked])

    def entry(self, compute: Callable[[Checkpoints], Entry], shared: bool = False) -> Entry:
        """A `shared` run does not depend on the point's times, so a point with other times may go on from it.

        Only the first can be: its progress is stored without the journal.
        """
        if self._asked == len(self._entries):
            self._shared = shared and not self._entries
            self._entries.append(compute(self))
            self._under_way = []
        self._asked += 1
        return self._entries[self._asked - 1]

    def load(self) -> list[Snapshot]:
        return self._under_way + self._plain * self._shared

    def due(self) -> bool:
        return self._checkpoints.due()

    def save(self, snapshot: Snapshot) -> None:
        if not self._shared:
            entries = nest_list("entries", [_packed(entry) for entry in self._entries])
            snapshot = {"journal": self._times} | entries | nest("under_way", snapshot)
        self._checkpoints.save(snapshot)

    def wants_final(self) -> bool:
        return self._shared and self._checkpoints.wants_final()

    def keep(self, snapshot: Snapshot) -> None:
        self._checkpoints.keep(snapshot)


def _packed(entry: Entry) -> Snapshot:
    solution = entry.solution
    plain = [str(solution.status), solution.warnings, solution.notes, entry.seconds, entry.steps]
    packed = {"plain": to_json([*plain, entry.remaining, entry.duration])} | nest("variables", solution.variables)
    return packed | (nest("state", pack_state(entry.state)) if entry.state else {})


def _unpacked(packed: Snapshot) -> Entry:
    status, warnings, notes, seconds, steps, remaining, duration = from_json(packed["plain"])
    solution = Solution(unnest("variables", packed), Status.parse(status), warnings, notes)
    state = unpack_state(stored) if (stored := unnest("state", packed)) else None
    return Entry(solution, seconds, steps, state, remaining, duration)
