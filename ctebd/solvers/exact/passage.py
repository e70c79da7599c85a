"""How a process that is stopped at a target ends. Nothing is subtracted, so a long time keeps its digits."""

import math

import numpy as np
from scipy import sparse

from ctebd.solvers.exact.generator import Generator, reachable
from ctebd.solvers.exact.limit import NotConverged, balanced, long_time_limit


class Ending:
    """Of a start with a total of 1, on the generator's states. The target is one more state, after those."""

    def __init__(self, generator: Generator, start: np.ndarray) -> None:
        self.generator, self.start = generator, start
        doomed = np.flatnonzero(generator.growth)
        self.certain = bool(doomed.size) and len(reachable(generator.jumps.T.tocsr(), doomed)) == len(start)

    def mean_time(self) -> float:
        """Begin again after each passage, and a pause of mean 1. The share of the time that is pause gives it."""
        if not self.certain:
            return math.inf
        shares = balanced(self._jumps(self.start), np.append(self.generator.escape, 1.0), watch_last=True)
        if not shares[-1] > np.finfo(float).tiny:
            raise NotConverged("passage_time is beyond the range of a double")
        return float(shares[:-1].sum() / shares[-1])

    def survivors(self) -> np.ndarray:
        """Where the probability ends that never meets the target."""
        size = len(self.start) + 1
        closed = Generator(
            self._jumps(0 * self.start), np.append(self.generator.escape, 0.0), np.zeros(size), np.arange(size), size
        )
        return long_time_limit(closed, np.append(self.start, 0.0))[:-1]

    def _jumps(self, restarts: np.ndarray) -> sparse.csr_array:
        back, into = sparse.csr_array(restarts[:, None]), sparse.csr_array(-self.generator.growth[None])
        return sparse.block_array([[self.generator.jumps, back], [into, None]], format="csr")
