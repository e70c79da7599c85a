"""The gates exp(h dt/2) of a chain, each distinct one computed once."""

from functools import cached_property

import numpy as np
from scipy.linalg import expm

from ctebd.models.chain import Chain
from ctebd.solvers.tebd.merge import merge_terms

_SERIES_ORDER, _SERIES_RADIUS = 8, 1 / 32  # the first omitted term is below 1e-19
_STACK_ENTRIES = 1 << 19  # gates that depend on time are made for a few steps at once, in stacks of about this size


class Gates:
    def __init__(self, chain: Chain, tilt: float, merge: int) -> None:
        self.chain, self.tilt, self.merge = chain, tilt, merge
        self._constant: dict[float, tuple[np.ndarray, np.ndarray]] = {}
        self._shapes = chain.term_shapes(tilt)

    @cached_property
    def terms(self) -> np.ndarray:
        """The bond terms at time 0."""
        return self._terms_at(0.0)

    @property
    def fastest_rate(self) -> float:
        """The largest rate of leaving a state of two sites, which sets the scale of time."""
        return float(np.abs(np.einsum("bii->bi", self.terms)).max()) or 1.0

    @property
    def slowest_rate(self) -> float:
        return float(self.terms.min(where=self.terms > 0, initial=self.fastest_rate))

    @property
    def most_steps(self) -> int:
        """How many steps `for_steps` should be asked for at once."""
        return max(1, _STACK_ENTRIES // self.terms.size) if self.chain.time_dependent else 1 << 40

    def for_steps(self, start: float, dt: float, first: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The `gates` and `index` that `Engine.advance` takes, for steps counted from the time `start`."""
        if self.chain.time_dependent:
            return self._at_midpoints(start + dt * (np.arange(first, first + steps) + 0.5), dt)
        if dt not in self._constant:
            chosen, index = distinct(self.terms)
            # h need not be diagonalisable.
            self._constant = {dt: (expm(self.terms[chosen] * (dt / 2)), index[None])}
        return self._constant[dt]

    def _terms_at(self, time: float) -> np.ndarray:
        terms = self.chain.bond_terms(time, self.tilt)
        return merge_terms(terms, self.chain.d, self.merge) if self.merge > 1 else terms

    def _at_midpoints(self, times: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
        if self.merge > 1:
            terms = np.stack([self._terms_at(time) for time in times])
            index = np.arange(terms.shape[1])
        else:
            amplitudes = self.chain.term_amplitudes(times)
            chosen, index = distinct(amplitudes.swapaxes(0, 1))
            terms = np.tensordot(amplitudes[:, chosen], self._shapes, 1)
        gates = exponentials(terms.reshape(-1, *terms.shape[2:]) * (dt / 2))
        return gates, index + terms.shape[1] * np.arange(len(times))[:, None]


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
