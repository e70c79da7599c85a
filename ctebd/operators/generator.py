"""The master equation dP/dt = H P on a list of configurations, as a sparse matrix."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ctebd.models.chain import Chain
from ctebd.operators.configurations import Configurations
from ctebd.operators.operator import Operator


def move_rates(chain: Chain, time: float) -> np.ndarray:
    """The rate of each move: an event at one of its places."""
    return np.concatenate([np.empty(0), *(chain.rates(event, time) for event in chain.events)])


def transition_rates(chain: Chain, configurations: Configurations, time: float) -> np.ndarray:
    return move_rates(chain, time)[configurations.move] * configurations.factor


def weights(operator: Operator, configurations: Configurations) -> tuple[np.ndarray, np.ndarray]:
    """What each transition multiplies the weight that it carries by, and that factor less 1."""
    events = operator.chain.events
    logs = np.repeat([operator.log_weight(event) for event in events], [len(event.places) for event in events])
    factor, gain = np.exp(logs)[configurations.move], np.expm1(logs)[configurations.move]
    lethal = configurations.target < 0
    factor[lethal], gain[lethal] = 0.0, -1.0
    return factor, gain


@lru_cache(maxsize=1)
def matrix_of(operator: Operator, configurations: Configurations) -> "Generator":
    """With the rates at time 0."""
    size, source = len(configurations.table), configurations.source
    rates, (factor, gain) = transition_rates(operator.chain, configurations, 0.0), weights(operator, configurations)
    jumps = sparse.csr_array((rates * factor, (np.maximum(configurations.target, 0), source)), shape=(size, size))
    jumps.eliminate_zeros()
    escape, growth = (np.bincount(source, own, size).astype(float) for own in (rates, rates * gain))
    generator = Generator(jumps, escape, growth)
    return generator.transposed() if operator.transposed else generator


@dataclass(frozen=True, eq=False)
class Generator:
    """H = jumps - diag(escape)."""

    jumps: sparse.csr_array  # (to, from)
    escape: np.ndarray
    growth: np.ndarray  # the column sums of H, free of cancellation: zero without a tilt or a target

    def __len__(self) -> int:
        return len(self.escape)

    @property
    def conserves(self) -> bool:
        return not self.growth.any()

    def shifted(self) -> tuple[sparse.csr_array, float]:
        """H + shift, which has no negative entry and a positive diagonal, and the shift."""
        shift = 1.01 * float(self.escape.max()) or 1.0
        return (self.jumps + sparse.diags_array(shift - self.escape)).tocsr(), shift

    def transposed(self) -> "Generator":
        return Generator(self.jumps.T.tocsr(), self.escape, self.jumps.sum(axis=1) - self.escape)

    def among(self, chosen: np.ndarray) -> "Generator":
        """On the configurations that a mask chooses. What jumps to any other is lost."""
        lost = (~chosen).astype(float) @ self.jumps
        return Generator(self.jumps[chosen][:, chosen], self.escape[chosen], (self.growth - lost)[chosen])

    @cached_property
    def classes(self) -> "Components":
        return Components(self)


class Components:
    """The classes: sets of configurations that all lead to one another. H has the eigenvalues of each, taken alone."""

    def __init__(self, generator: Generator) -> None:
        count, self.labels = connected_components(generator.jumps, connection="strong")
        self.sizes = np.bincount(self.labels)
        self._order, self._starts = np.argsort(self.labels, kind="stable"), np.append(0, np.cumsum(self.sizes))
        self._inner, self.between = generator, sparse.csr_array(generator.jumps.shape)
        if count > 1:
            self._separate(generator)
        growth = self._inner.growth
        # No class grows faster than this. One of a single configuration grows just as fast.
        self.most_growth = np.maximum.reduceat(growth, self._starts[:-1])
        self.keeps_total = ~np.logical_or.reduceat(growth != 0, self._starts[:-1])

    def _separate(self, generator: Generator) -> None:
        edges, order = generator.jumps.tocoo(), self._order
        crossing, position = self.labels[edges.row] != self.labels[edges.col], np.argsort(order).astype(np.int32)
        self.between = sparse.csr_array((edges.data[crossing], (edges.row[crossing], edges.col[crossing])), edges.shape)
        inside = edges.data[~crossing], (position[edges.row[~crossing]], position[edges.col[~crossing]])
        alone = self.sizes[self.labels] == 1
        growth = np.where(alone, -generator.escape, generator.growth - self.between.sum(axis=0))
        self._inner = Generator(sparse.csr_array(inside, edges.shape), generator.escape[order], growth[order])

    def members(self, label: int) -> np.ndarray:
        return self._order[self._starts[label] : self._starts[label + 1]]

    def alone(self, label: int) -> Generator:
        """The generator of one class. What leaves it is lost."""
        if len(self.sizes) == 1:
            return self._inner
        own = slice(self._starts[label], self._starts[label + 1])
        return Generator(self._inner.jumps[own, own], self._inner.escape[own], self._inner.growth[own])
