"""Everything that can be measured on a state. A new observable is one entry of OBSERVABLES."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctebd.mps.marginals import Marginals
from ctebd.mps.spectra import Spectra
from ctebd.mps.state import MPS

_RANDOM_OBSERVABLE_SEED = 0


@dataclass(frozen=True, eq=False)
class Context:
    """What a measurement needs besides the state."""

    # Weights of the local probabilities in the current: at the entry (d,), inside (N - 1, d, d) and at the exit (d,).
    currents: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    patterns: tuple[tuple[int, ...], ...] = ()
    reference: np.ndarray | None = None  # the exact vector; errors are NaN without it


class Views:
    """The forms of one state that observables share, each made on first use."""

    def __init__(self, state: MPS, context: Context) -> None:
        self.state, self.context = state, context

    @cached_property
    def marginals(self) -> Marginals:
        return Marginals(self.state)

    @cached_property
    def spectra(self) -> Spectra:
        return Spectra.of(self.state)

    @cached_property
    def vector(self) -> np.ndarray:
        return self.state.to_dense()

    @cached_property
    def reference(self) -> np.ndarray:
        return np.full_like(self.vector, np.nan) if self.context.reference is None else self.context.reference

    def measure(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        return {name: np.asarray(OBSERVABLES[name].compute(self), dtype=float) for name in names}


_Compute = Callable[[Views], np.ndarray | float]


@dataclass(frozen=True)
class Observable:
    """Along `bond` an array has N + 1 entries, and along `site` N, with NaN where it is not defined."""

    dims: tuple[str, ...]  # after time. Entry k along `kept` is for chi = k + 1; past the end the value is 0.
    meaning: str
    compute: _Compute
    dense: bool = False  # needs the whole vector, so small N only
    needs_reference: bool = False
    mean: bool = False  # smooth in dt and a matter of averages, so it can be extrapolated and sampled
    spectral: bool = False  # made of singular values
    longest_tasep: float = math.inf  # for the exact steady state, where the cost grows faster than N


def _current(views: Views) -> np.ndarray:
    if views.context.currents is None:
        raise ValueError("the current needs the weights of a chain")
    at_entry, inside, at_exit = views.context.currents
    occupation, pairs = views.marginals.occupation, views.marginals.pairs
    return np.concatenate([[at_entry @ occupation[0]], (inside * pairs).sum(axis=(1, 2)), [at_exit @ occupation[-1]]])


def _triple(views: Views) -> np.ndarray:
    return views.marginals.window(np.tile(np.arange(views.marginals.d) > 0, (3, 1)).astype(float))


def _pattern(views: Views) -> np.ndarray:
    rows = [views.marginals.window(np.eye(views.marginals.d)[list(pattern)]) for pattern in views.context.patterns]
    return np.reshape(rows, (len(rows), views.marginals.N))


def _normalised_difference(views: Views) -> np.ndarray:
    return views.vector / views.vector.sum() - views.reference / views.reference.sum()


def _random_error(views: Views) -> float:
    values = np.random.default_rng(_RANDOM_OBSERVABLE_SEED).random(len(views.vector))
    return abs(values @ _normalised_difference(views))


def _mean(dims: tuple[str, ...], meaning: str, compute: _Compute, longest_tasep: float = math.inf) -> Observable:
    return Observable(dims, meaning, compute, mean=True, longest_tasep=longest_tasep)


def _spectral(dims: tuple[str, ...], meaning: str, compute: Callable[[Spectra], np.ndarray]) -> Observable:
    return Observable(dims, meaning, lambda v: compute(v.spectra), spectral=True, longest_tasep=300)


def _distance(meaning: str, compute: _Compute) -> Observable:
    return Observable((), meaning, compute, dense=True, needs_reference=True)


OBSERVABLES: dict[str, Observable] = {
    "density": _mean(("site",), "Probability that the site is not empty", lambda v: v.marginals.density),
    "occupation": _mean(("site", "state"), "Probability of each local state", lambda v: v.marginals.occupation),
    "current": _mean(("bond",), "Net mean rate of hops to the right", _current),
    "triple": _mean(("site",), "Probability that this site and the next two are all occupied", _triple, 10_000),
    "correlation": _mean(
        ("site", "other_site"), "Connected density correlation", lambda v: v.marginals.correlation(), 1000
    ),
    "pattern": _mean(("patterns", "site"), "Probability that the pattern starts at the site", _pattern, 10_000),
    "particle_number": _mean(
        ("particles",), "Probability that this many sites are not empty", lambda v: v.marginals.particle_number(), 1000
    ),
    "spectrum": _spectral(("bond", "mu"), "Singular values of the probability vector, in the L2 norm", Spectra.values),
    "entropy": _spectral(("bond",), "Entanglement entropy, in nats", Spectra.entropy),
    "Lambda": _spectral(("kept",), "Bound on the L1 error of truncating this state to chi", Spectra.truncation_bounds),
    "negativity_bound": _spectral(
        ("bond", "kept"),
        "Bound on how negative an entry becomes when this bond is cut to chi",
        Spectra.negativity_bounds,
    ),
    "probabilities": Observable(
        ("configuration",), "The whole vector, not divided by norm", lambda v: v.vector, dense=True, mean=True
    ),
    "negativity": Observable(
        (), "Size of the sum of the negative entries", lambda v: np.maximum(-v.vector, 0).sum(), dense=True
    ),
    "l1_error": _distance("L1 distance from the exact vector", lambda v: np.abs(v.vector - v.reference).sum()),
    "l2_error": _distance("L2 distance from the exact vector", lambda v: float(np.linalg.norm(v.vector - v.reference))),
    "normalised_l1_error": _distance(
        "L1 distance from the exact vector, after dividing by norm", lambda v: np.abs(_normalised_difference(v)).sum()
    ),
    "normalised_l2_error": _distance(
        "L2 distance from the exact vector, after dividing by norm",
        lambda v: float(np.linalg.norm(_normalised_difference(v))),
    ),
    "random_error": _distance("Error in the mean of an observable that is random on each configuration", _random_error),
}
MEANS = tuple(name for name, observable in OBSERVABLES.items() if observable.mean)


def measure(state: MPS, names: Iterable[str], context: Context) -> dict[str, np.ndarray]:
    """The named observables of one state."""
    return Views(state, context).measure(names)
