"""The work that a run has done, the limits on it, and what it would need to go on from here."""

import numpy as np

from ctebd.solvers.gillespie.pricing import cost
from ctebd.solvers.problem import Checkpoints, Problem, Snapshot
from ctebd.solvers.snapshots import nest, nest_list, unnest, unnest_list

# Without a tolerance there is no budget. A search then ends after so many seconds, or so many times the run's estimate.
_LEAST_PATIENCE, _PATIENCE = 20.0, 20.0


class OutOfWork(Exception):
    """The work that is allowed has been spent. The message says on what."""


class Progress:
    """Each part of a run commits its state under a name, whenever it could go on from there.

    The batches since the last commit are kept too. A resumed run asks for the same ones in the same order, and is
    handed them as far as they had got.
    """

    def __init__(self, problem: Problem, checkpoints: Checkpoints) -> None:
        self._checkpoints, self._problem = checkpoints, problem
        self._patience = max(_LEAST_PATIENCE, _PATIENCE * cost(problem).seconds)
        self._identity = np.array([problem.trajectories, problem.seed % 2**53, *problem.times], dtype=float)
        usable = [stored for stored in checkpoints.load() if np.array_equal(stored.get("run", ()), self._identity)]
        stored = max(usable, key=lambda stored: float(stored["work"][0]), default={})
        stored = {key: value.copy() for key, value in stored.items()}
        self._committed, self._batches, self._handed = unnest("state", stored), unnest_list("batch", stored), 0
        # Seconds by formula: in all, and of looking for a steady state, which has no end of its own.
        self.work, self.searched = stored.get("work", np.zeros(2)).tolist()

    def resume(self, name: str) -> Snapshot:
        """Empty if nothing was committed."""
        return {key: value.copy() for key, value in unnest(name, self._committed).items()}

    def commit(self, name: str, state: Snapshot) -> None:
        """The arrays are not copied, so they must be left as they are until the next commit."""
        others = {key: value for key, value in self._committed.items() if not key.startswith(f"{name}.")}
        self._committed, self._batches, self._handed = others | nest(name, state), [], 0

    def batch(self, fresh: Snapshot) -> Snapshot:
        if self._handed == len(self._batches):
            self._batches.append(fresh)
        self._handed += 1
        return self._batches[self._handed - 1]

    def require(self, search: str) -> None:
        """`search` says what is still unsettled, or is empty for plain sampling."""
        if self._problem.tolerance is not None:
            if self.work > (budget := self._problem.budget):
                raise OutOfWork(f"{search or 'the samples were not all taken'} within the budget of {budget:.3g} s")
        elif search and self.searched > self._patience:
            raise OutOfWork(f"{search} in {self._patience:.0f} s of work; many more trajectories would allow longer")

    def charge(self, seconds: float, search: str) -> None:
        self.work += seconds
        self.searched += seconds * bool(search)
        if self._checkpoints.due():
            snapshot = nest("state", self._committed) | nest_list("batch", self._batches)
            snapshot |= {"run": self._identity, "work": np.array([self.work, self.searched])}
            self._checkpoints.save({key: value.copy() for key, value in snapshot.items()})
