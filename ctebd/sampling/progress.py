"""The work that a run has done, the limits on it, and what it would need to go on from here."""

import copy
import math
from typing import Any

import numpy as np

from ctebd.algorithms.journal import Journal
from ctebd.algorithms.snapshots import Resumable
from ctebd.questions.problem import Problem
from ctebd.sampling.pricing import cost

# Without a tolerance there is no budget. A search then ends after so many seconds, or so many times the run's estimate.
_LEAST_PATIENCE, _PATIENCE = 20.0, 20.0


class OutOfWork(Exception):
    """The work that is allowed has been spent. The message says on what."""


class Progress(Resumable):
    """Each part of a run commits its state under a name, whenever it could go on from there.

    The batches since the last commit are kept too. A resumed run asks for the same ones in the same order, and is
    handed them as far as they had got.
    """

    kept = ("_committed", "_batches", "work", "searched")

    def __init__(self, problem: Problem, journal: Journal, most_seconds: float = math.inf) -> None:
        self._journal, self._most_seconds = journal, most_seconds
        self.budget = problem.budget  # of the whole point
        self._patience = max(_LEAST_PATIENCE, _PATIENCE * cost(problem).seconds)
        self._committed: dict[str, dict[str, Any]] = {}
        self._batches: list[dict[str, np.ndarray]] = []
        self._handed = 0
        # Seconds by formula: in all, and of looking for a steady state, which has no end of its own.
        self.work = self.searched = 0.0
        self.blocked = np.zeros(problem.chain.N)  # by the capacity of each site, in the batches since the last commit

    def doing(self) -> str:
        return f"{self.work:.0f} s of planned work done"

    def resume(self, name: str) -> dict[str, Any]:
        """Empty if nothing was committed."""
        return copy.deepcopy(self._committed.get(name, {}))

    def commit(self, name: str, state: dict[str, Any]) -> None:
        """The arrays are not copied, so they must be left as they are until the next commit."""
        self._committed[name], self._batches, self._handed = dict(state), [], 0
        self.blocked = np.zeros_like(self.blocked)

    def batch(self, fresh: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        if self._handed == len(self._batches):
            self._batches.append(fresh)
        self._handed += 1
        return self._batches[self._handed - 1]

    def require(self, search: str) -> None:
        """`search` says what is still unsettled, or is empty for plain sampling."""
        if math.isfinite(self._most_seconds):
            if self.work > self._most_seconds:
                raise OutOfWork(f"{search or 'the samples were not all taken'} in {self._most_seconds:.3g} s")
        elif search and self.searched > self._patience:
            raise OutOfWork(f"{search} in {self._patience:.0f} s of work; many more trajectories would allow longer")

    def charge(self, seconds: float, search: str) -> None:
        self.work += seconds
        if search:
            self.searched += seconds
        self._journal.pause()
