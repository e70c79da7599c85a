"""The master equation on the whole state space, as sparse matrices."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from ctebd.models.chain import Chain


def channel_rates(chain: Chain, time: float) -> np.ndarray:
    """The rate of each channel: an event at a place."""
    return np.concatenate([np.empty(0), *(chain.rates(event, time) for event in chain.events)])


def count_transitions(chain: Chain) -> int:
    return sum(len(event.places) * chain.d ** (chain.N - len(event.source)) for event in chain.events)


def in_target(chain: Chain) -> np.ndarray:
    """For each configuration, whether `until` stops the process there."""
    met = np.zeros((chain.d,) * chain.N, dtype=bool)
    for condition in map(dict, chain.until.conditions if chain.until else ()):
        met[tuple(condition.get(site, slice(None)) for site in range(chain.N))] = True
    return met.ravel()


@dataclass(frozen=True)
class Transitions:
    """Every jump between two configurations that can have a rate."""

    size: int
    source: np.ndarray
    target: np.ndarray
    channel: np.ndarray
    counts: np.ndarray  # of each channel, for the tilt

    @classmethod
    def of(cls, chain: Chain) -> "Transitions":
        d, size = chain.d, chain.d**chain.N
        index, digits = np.arange(size, dtype=np.int32), d ** np.arange(chain.N)[::-1]
        sources, targets, channels, counts = [index[:0]], [index[:0]], [index[:0]], list[float]()
        for event in chain.events:
            for sites in chain.sites(event).tolist():
                fixed = dict(zip(sites, event.source, strict=True))
                ready = tuple(fixed.get(site, slice(None)) for site in range(chain.N))
                sources.append(index.reshape((d,) * chain.N)[ready].ravel())
                targets.append(sources[-1] + int(digits[sites] @ np.subtract(event.target, event.source)))
                channels.append(np.full(len(sources[-1]), len(counts), dtype=np.int32))
                counts.append(event.count)
        return cls(size, np.concatenate(sources), np.concatenate(targets), np.concatenate(channels), np.array(counts))

    def weights(self, chain: Chain, tilt: float) -> tuple[np.ndarray, np.ndarray]:
        """What each jump multiplies the weight that it carries by, and that factor less 1."""
        lethal, exponents = in_target(chain)[self.target], tilt * self.counts
        factor, gain = np.exp(exponents)[self.channel], np.expm1(exponents)[self.channel]
        factor[lethal], gain[lethal] = 0.0, -1.0
        return factor, gain


@dataclass(frozen=True)
class Generator:
    """H = jumps - diag(escape), on the configurations that can be reached from a start."""

    jumps: sparse.csr_array  # (to, from), with the tilt
    escape: np.ndarray
    growth: np.ndarray  # the column sums of H, free of cancellation: zero without a tilt or a target
    states: np.ndarray  # their indices in the whole vector
    whole_size: int

    @classmethod
    def of(cls, chain: Chain, start: np.ndarray, tilt: float = 0.0) -> "Generator":
        """With the rates at time 0."""
        moves = Transitions.of(chain)
        rates = channel_rates(chain, 0.0)[moves.channel]
        factor, gain = moves.weights(chain, tilt)
        jumps = sparse.csr_array((rates * factor, (moves.target, moves.source)), shape=(moves.size,) * 2)
        jumps.eliminate_zeros()
        escape = np.bincount(moves.source, rates, moves.size)
        growth = np.bincount(moves.source, rates * gain, moves.size)
        states = reachable(jumps, np.flatnonzero(start))
        if len(states) < moves.size:
            jumps = jumps[states][:, states]
        return cls(jumps, escape[states], growth[states], states, moves.size)

    @property
    def tilted(self) -> bool:
        return bool(self.growth.any())

    def shifted(self) -> tuple[sparse.csr_array, float]:
        """H + shift, which has no negative entry and a positive diagonal, and the shift."""
        shift = 1.01 * float(self.escape.max()) or 1.0
        return (self.jumps + sparse.diags_array(shift - self.escape)).tocsr(), shift

    def expand(self, vector: np.ndarray) -> np.ndarray:
        whole = np.zeros(self.whole_size)
        whole[self.states] = vector
        return whole


def reachable(jumps: sparse.csr_array, support: np.ndarray) -> np.ndarray:
    size = jumps.shape[0]
    if len(support) == size:
        return support
    columns = jumps.tocsc()  # read as rows, they lead from a state to its successors; one more leads to the support
    successors = np.concatenate([columns.indices, support.astype(np.int32)])
    starts = np.append(columns.indptr, len(successors)).astype(np.int32)
    graph = sparse.csr_array((np.ones(len(successors)), successors, starts), shape=(size + 1,) * 2)
    return np.sort(breadth_first_order(graph, size, return_predecessors=False)[1:])
