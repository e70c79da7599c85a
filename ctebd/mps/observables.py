"""Everything that can be measured on a state. A new observable is one entry of OBSERVABLES."""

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


@dataclass(frozen=True)
class Observable:
    """Along `bond` an array has N + 1 entries, and along `site` N, with NaN where it is not defined."""

    dims: tuple[str, ...]  # after time. Entry k along `kept` is for chi = k + 1; past the end the value is 0.
    meaning: str
    compute: Callable[[Views], np.ndarray | float]
    dense: bool = False  # needs the whole vector, so small N only
    needs_reference: bool = False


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


OBSERVABLES: dict[str, Observable] = {
    "density": Observable(("site",), "Probability that the site is not empty", lambda v: v.marginals.density),
    "occupation": Observable(("site", "state"), "Probability of each local state", lambda v: v.marginals.occupation),
    "current": Observable(("bond",), "Net mean rate of hops to the right", _current),
    "triple": Observable(("site",), "Probability that this site and the next two are all occupied", _triple),
    "correlation": Observable(
        ("site", "other_site"), "Connected density correlation", lambda v: v.marginals.correlation()
    ),
    "pattern": Observable(("patterns", "site"), "Probability that the pattern starts at the site", _pattern),
    "particle_number": Observable(
        ("particles",), "Probability that this many sites are not empty", lambda v: v.marginals.particle_number()
    ),
    "spectrum": Observable(
        ("bond", "mu"), "Singular values of the probability vector, in the L2 norm", lambda v: v.spectra.values()
    ),
    "entropy": Observable(("bond",), "Entanglement entropy, in nats", lambda v: v.spectra.entropy()),
    "Lambda": Observable(
        ("kept",), "Bound on the L1 error of truncating this state to chi", lambda v: v.spectra.truncation_bounds()
    ),
    "negativity_bound": Observable(
        ("bond", "kept"),
        "Bound on how negative an entry becomes when this bond is cut to chi",
        lambda v: v.spectra.negativity_bounds(),
    ),
    "probabilities": Observable(
        ("configuration",), "The whole vector, not divided by norm", lambda v: v.vector, dense=True
    ),
    "negativity": Observable(
        (), "Size of the sum of the negative entries", lambda v: np.maximum(-v.vector, 0).sum(), dense=True
    ),
    "l1_error": Observable(
        (),
        "L1 distance from the exact vector",
        lambda v: np.abs(v.vector - v.reference).sum(),
        dense=True,
        needs_reference=True,
    ),
    "l2_error": Observable(
        (),
        "L2 distance from the exact vector",
        lambda v: float(np.linalg.norm(v.vector - v.reference)),
        dense=True,
        needs_reference=True,
    ),
    "normalised_l1_error": Observable(
        (),
        "L1 distance from the exact vector, after dividing by norm",
        lambda v: np.abs(_normalised_difference(v)).sum(),
        dense=True,
        needs_reference=True,
    ),
    "normalised_l2_error": Observable(
        (),
        "L2 distance from the exact vector, after dividing by norm",
        lambda v: float(np.linalg.norm(_normalised_difference(v))),
        dense=True,
        needs_reference=True,
    ),
    "random_error": Observable(
        (),
        "Error in the mean of an observable that is random on each configuration",
        _random_error,
        dense=True,
        needs_reference=True,
    ),
}


def measure(state: MPS, names: Iterable[str], context: Context) -> dict[str, np.ndarray]:
    """The named observables of one state."""
    return Views(state, context).measure(names)
