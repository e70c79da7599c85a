"""Runs of `merge` sites joined into single sites, so that fewer bonds are cut."""

import numpy as np

from ctebd.mps import MPS


def merge_terms(terms: np.ndarray, d: int, merge: int) -> np.ndarray:
    """The bond terms of the merged chain. What acts inside a merged site is shared equally by the bonds beside it."""
    if merge == 1:
        return terms
    sites = _count_merged(len(terms) + 1, merge)
    merged = np.zeros((sites - 1, d ** (2 * merge), d ** (2 * merge)))
    for bond, term in enumerate(merged):
        for offset in range(2 * merge - 1):
            is_shared = (offset < merge - 1 and bond > 0) or (offset >= merge and bond < sites - 2)
            before, after = d**offset, d ** (2 * merge - 2 - offset)
            diagonal = np.einsum("aibajb->abij", term.reshape(before, d * d, after, before, d * d, after))  # a view
            diagonal += terms[bond * merge + offset] * (0.5 if is_shared else 1.0)
    return merged


def merge_state(state: MPS, merge: int) -> MPS:
    if merge == 1:
        return state
    tensors = []
    for site in range(_count_merged(state.N, merge)):
        joined, *others = state.tensors[site * merge : (site + 1) * merge]
        for tensor in others:
            joined = np.tensordot(joined, tensor, 1).reshape(len(joined), -1, tensor.shape[2])
        tensors.append(joined)
    return MPS(tensors, state.log_scale)


def split_state(state: MPS, d: int, merge: int) -> MPS:
    """The same vector on the original sites. Nothing is factorised, so the new bonds are larger than they need be."""
    if merge == 1:
        return state
    middle = merge // 2
    tensors = []
    for tensor in state.tensors:
        left, _, right = tensor.shape
        tensors += [np.eye(left * d ** (k + 1)).reshape(left * d**k, d, -1) for k in range(middle)]
        tensors.append(tensor.reshape(left * d**middle, d, -1))
        tensors += [np.eye(right * d**k).reshape(-1, d, right * d ** (k - 1)) for k in range(merge - middle - 1, 0, -1)]
    return MPS(tensors, state.log_scale)


def split_bonds(values: np.ndarray, merge: int) -> np.ndarray:
    """Values on the merged chain's bonds, ends included, placed on the original bonds. NaN inside a merged site."""
    spread = np.full((len(values) - 1) * merge + 1, np.nan)
    spread[::merge] = values
    return spread


def _count_merged(N: int, merge: int) -> int:
    if N % merge or 2 * merge > N:
        raise ValueError(f"merge = {merge} must divide N = {N} into two or more sites")
    return N // merge
