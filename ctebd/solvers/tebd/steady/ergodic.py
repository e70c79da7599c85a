"""A quick sufficient test that a chain has one steady state only, whatever it starts from."""

from math import isqrt

import numpy as np

from ctebd.solvers.tebd.gates import distinct


def meeting_states(terms: np.ndarray) -> list[int]:
    """Local states that can fill the chain from any configuration. Finding none proves nothing.

    The proof works inwards from one end: if all sites past a bond's left site can be set to the target without
    touching it, it is enough that the bond's own moves then set that site too.
    """
    d = isqrt(terms.shape[1])
    moves = (terms > 0).reshape(-1, d, d, d, d)  # bond, to left, to right, from left, from right
    mirrored = moves[::-1].transpose(0, 2, 1, 4, 3)
    return [target for target in range(d) if _can_be_set(moves, target) or _can_be_set(mirrored, target)]


def absorbs(terms: np.ndarray, state: int) -> bool:
    """Whether nothing ever happens on a chain filled with this state."""
    return not terms[:, :, state * (isqrt(terms.shape[1]) + 1)].any()


def _can_be_set(moves: np.ndarray, target: int) -> bool:
    d = moves.shape[1]
    last_site_alone = np.einsum("stsu->stu", moves[-1]).all(axis=0)
    if not _all_reach(last_site_alone, target):
        return False
    reset = np.zeros((d, d, d, d), bool)
    reset[np.arange(d), target, np.arange(d)] = True
    return all(_all_reach((moves[bond] | reset).reshape(d * d, -1), target * (d + 1)) for bond in distinct(moves)[0])


def _all_reach(moves: np.ndarray, goal: int) -> bool:
    reach = np.arange(len(moves)) == goal
    while (wider := reach | moves[reach].any(axis=0)).sum() > reach.sum():
        reach = wider
    return bool(reach.all())
