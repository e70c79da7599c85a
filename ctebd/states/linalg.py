"""Factorisations that do not give up."""

import math

import numpy as np


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin SVD `u, s, vt`. LAPACK's fast gesdd sometimes fails to converge where its gesvd succeeds."""
    try:
        u, s, vt = np.linalg.svd(matrix, full_matrices=False)
        if math.isfinite(s[0]):
            return u, s, vt
    except np.linalg.LinAlgError:
        pass
    if not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError("cannot factorise a matrix that holds NaN or infinity")
    import scipy.linalg  # slow to import, and rarely needed

    return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def length(vector: np.ndarray) -> float:
    """The L2 norm of a short vector, without overflow or underflow in the squares."""
    return math.hypot(*vector.tolist())


def rescaled(array: np.ndarray) -> tuple[np.ndarray, float]:
    """The array with its largest entry brought near 1, exactly, and the logarithm of the factor taken out."""
    exponent = math.frexp(np.abs(array).max())[1]
    return np.ldexp(array, -exponent), exponent * math.log(2)
