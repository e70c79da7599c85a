"""The gates exp(h dt/2) of a chain, each distinct one computed once."""

from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components

from ctebd.algorithms.tebd.trotter_bound import trotter_rate
from ctebd.operators.operator import Operator
from ctebd.operators.terms import Terms, terms_of

_SERIES_ORDER, _SERIES_RADIUS = 8, 1 / 32  # the first omitted term is below 1e-19
_STACK_ENTRIES = 1 << 19  # gates that depend on time are made for a few steps at once, in stacks of about this size
_LARGEST_WHOLE = 64  # rows of a term that is exponentiated without first looking for blocks in it
_STEP_SIZES_KEPT = 2


class Gates:
    """exp(h dt/2) for each bond term h, for any dt."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self._chosen, self._index = self._distinct(self.terms.constant, slice(None))
        self._constant = lru_cache(_STEP_SIZES_KEPT)(self._constant_gates)

    @cached_property
    def trotter_rate(self) -> float:
        return trotter_rate(self.terms.constant)

    def _constant_gates(self, dt: float) -> np.ndarray:
        """They also remove what truncation has put into the target, where it might outlive the rest."""
        gates = _exponentials_by_blocks(self.terms.constant[self._chosen] * (dt / 2))
        return gates * self.terms.alive[self._chosen, :, None]

    def _distinct(self, terms: np.ndarray, bonds: slice | np.ndarray) -> tuple[list[int], np.ndarray]:
        alive = self.terms.alive[bonds]
        return distinct(terms if alive.all() else np.hstack([terms.reshape(len(terms), -1), alive]))

    @property
    def most_steps(self) -> int:
        """How many steps `for_steps` should be asked for at once."""
        driven = len(self.terms.driven_bonds)
        return (
            max(1, _STACK_ENTRIES // (driven * self.terms.constant[0].size + len(self._index))) if driven else 1 << 40
        )

    def for_steps(self, start: float, dt: float, first: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The `gates` and `index` that `Engine.advance` takes, for steps counted from the time `start`."""
        constant = self._constant(dt)
        if not len(self.terms.driven_bonds):
            return constant, self._index[None]
        terms = self.terms.driven_at(start + dt * (np.arange(first, first + steps) + 0.5))
        chosen, which = self._distinct(terms, self.terms.driven_bonds)
        driven = exponentials(np.moveaxis(terms[chosen], -1, 0).reshape(-1, *terms.shape[1:3]) * (dt / 2))
        if not (alive := self.terms.alive[self.terms.driven_bonds[chosen]]).all():
            driven *= np.tile(alive, (steps, 1))[..., None]
        index = np.tile(self._index, (steps, 1))
        index[:, self.terms.driven_bonds] = len(constant) + which + len(chosen) * np.arange(steps)[:, None]
        return np.concatenate([constant, driven]), index


@lru_cache(maxsize=2)
def gates_of(operator: Operator, merge: int) -> Gates:
    """The runs of one point share them."""
    return Gates(terms_of(operator, merge))


def _exponentials_by_blocks(matrices: np.ndarray) -> np.ndarray:
    """Between large cells, most states cannot be turned into one another."""
    if matrices.shape[1] <= _LARGEST_WHOLE:
        return expm(matrices)
    result = np.zeros_like(matrices)
    for target, matrix in zip(result, matrices, strict=True):
        count, labels = connected_components(matrix != 0, directed=False)
        for label in range(count):
            block = np.ix_(*[np.flatnonzero(labels == label)] * 2)
            target[block] = expm(matrix[block])
    return result


def distinct(items: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The position of one item of each value, and for every item which of those it equals."""
    numbers: dict[bytes, int] = {}
    index = np.array([numbers.setdefault(item.tobytes(), len(numbers)) for item in items])
    return np.unique(index, return_index=True)[1].tolist(), index


def exponentials(matrices: np.ndarray) -> np.ndarray:
    """exp of each matrix of a stack, by scaling and squaring. SciPy's takes longer than the step that uses it."""
    size = matrices.shape[-1]
    flat = matrices.reshape(len(matrices), -1)
    norms = np.sqrt(np.einsum("ni,ni->n", flat, flat))
    squarings = np.ceil(np.log2(np.maximum(norms / _SERIES_RADIUS, 1.0)))
    scaled = matrices * (0.5**squarings)[:, None, None]
    result = scaled / _SERIES_ORDER
    for order in range(_SERIES_ORDER - 1, 0, -1):
        result.reshape(len(result), -1)[:, :: size + 1] += 1.0
        result = scaled @ result
        result /= order
    # Squaring exp(x) - 1 rather than exp(x) keeps the digits of a small x.
    for done in range(int(squarings.max())):
        chosen = slice(None) if squarings.min() > done else squarings > done
        part = result[chosen]
        result[chosen] = part @ part + 2 * part
    return result + np.eye(size)
