"""A rigorous bound on the error of one time step, in the induced 1-norm.

Let A be one bond's term and B the sum of those to its right. Both generate contractions, so exp(A dt/2) exp(B dt)
exp(A dt/2) is within dt^3 (|[B, [B, A]]| / 12 + |[A, [A, B]]| / 24) of exp((A + B) dt). Peeling off one bond after
another gives the whole step. Only neighbours fail to commute, so no commutator spans more than four sites.
"""

import hashlib
import math
from collections import Counter

import numpy as np

_MOST_FLOPS = 2e10  # beyond this a cheaper, looser form is used
_BATCH_ENTRIES = 2**19


def trotter_rate(terms: np.ndarray) -> float:
    """C such that one step differs from exp(H dt) by at most C dt^3. `terms` (bond, to, from) must be untilted."""
    if len(terms) < 2:
        return 0.0
    d = math.isqrt(terms.shape[1])
    seen: dict[bytes, int] = {}
    first_like = [seen.setdefault(hashlib.sha256(term.tobytes()).digest(), bond) for bond, term in enumerate(terms)]
    neighbourhoods = Counter(zip(first_like, first_like[1:], [*first_like[2:], -1], strict=False))
    bonds, counts = np.array(list(neighbourhoods)), np.array(list(neighbourhoods.values()))
    if 4 * d**12 * len(bonds) <= _MOST_FLOPS:
        rate, entries = _on_four_sites, d**8
    elif 12 * d**9 * len(bonds) <= _MOST_FLOPS:
        rate, entries = _on_three_sites, d**6
    else:
        rate, entries = _from_norms, d**4
    total, batch = 0.0, max(1, _BATCH_ENTRIES // entries)
    for start in range(0, len(bonds), batch):
        a, b, c = bonds[start : start + batch].T
        last = np.where((c >= 0)[:, None, None], terms[c], 0.0)  # the last pair of bonds has no third
        total += counts[start : start + batch] @ rate(terms[a], terms[b], last, d)
    return float(total)


def _on_four_sites(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: int) -> np.ndarray:
    a, b = _widen(a, 1, d), _widen(b, d, 1)
    inner = _commutator(b, a)
    outer = _commutator(_widen(b, 1, d) + _widen(c, d * d, 1), _widen(inner, 1, d))
    return _norm(outer) / 12 + _norm(_commutator(a, inner)) / 24


def _on_three_sites(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: int) -> np.ndarray:
    a, b = _widen(a, 1, d), _widen(b, d, 1)
    inner = _commutator(b, a)
    return (_norm(_commutator(b, inner)) + 2 * _radius(c) * _norm(inner)) / 12 + _norm(_commutator(a, inner)) / 24


def _from_norms(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: int) -> np.ndarray:
    a, b, c = _radius(a), _radius(b), _radius(c)
    return 4 * a * b * ((b + c) / 12 + a / 24)


def _widen(matrices: np.ndarray, before: int, after: int) -> np.ndarray:
    """Kronecker products with identities of the given sizes."""
    count, size, _ = matrices.shape
    wide = np.zeros((count, before, size, after, before, size, after))
    np.einsum("naibajb->abnij", wide)[...] = matrices
    return wide.reshape(count, before * size * after, -1)


def _commutator(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return x @ y - y @ x


def _norm(matrices: np.ndarray) -> np.ndarray:
    return np.abs(matrices).sum(axis=1).max(axis=1)


def _radius(terms: np.ndarray) -> np.ndarray:
    """The largest escape rate. It is the norm of the term plus that multiple of the identity, which commutes."""
    return -np.diagonal(terms, axis1=1, axis2=2).min(axis=1)
