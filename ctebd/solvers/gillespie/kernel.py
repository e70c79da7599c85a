"""The rejection-free event loop. Indices are unsigned, which spares numba's check for negative ones."""

import math
from typing import NamedTuple

import numba
import numpy as np
from numba import uint64

from ctebd.solvers.gillespie.tables import Tables

MOST_GROUPS = 24  # with more distinct rates than this, a tree finds the next event faster

_compiled = numba.njit(cache=True, nogil=True, error_model="numpy")
_inlined = numba.njit(inline="always", error_model="numpy")
_ONE = np.uint64(1)
Random = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


class Batch(NamedTuple):
    """Trajectories under way. The loop changes these arrays in place, and they are all that it needs to go on."""

    sites: np.ndarray  # (trajectory, site), padded at both ends
    samples: np.ndarray  # (trajectory, time, site)
    done: np.ndarray  # (1,): samples taken so far, one trajectory after another
    clock: np.ndarray  # (1,): the time of the trajectory that is running
    random: np.ndarray  # (4,)


@_compiled
def run_grouped(tables: Tables, times: np.ndarray, batch: Batch, budget: int) -> None:
    """Run up to `budget` events. Bonds are listed by their present rate, so an event costs the same at any N."""
    group, rates = tables.group, tables.group_rates
    bonds, groups = len(group), len(rates)
    members, sizes = np.zeros((groups, bonds), np.uint32), np.zeros(groups, np.uint32)
    group_of, slot_of, below = np.zeros(bonds, np.uint32), np.zeros(bonds, np.uint32), np.zeros(groups + 1)
    random, clock = (batch.random[0], batch.random[1], batch.random[2], batch.random[3]), batch.clock[0]
    listed = -1
    while budget > 0 and batch.done[0] < len(batch.sites) * len(times):
        trajectory, end = batch.done[0] // len(times), times[batch.done[0] % len(times)]
        sites = batch.sites[trajectory]
        if listed != trajectory:
            listed = trajectory
            sizes[:] = 0
            for place in range(bonds):
                new = group[place, sites[place], sites[place + 1]]
                group_of[place], slot_of[place], members[new, sizes[new]] = new, sizes[new], place
                sizes[new] += 1
        while budget > 0:
            total = 0.0
            for g in range(1, groups):
                below[g] = total
                total += sizes[g] * rates[g]
            random, wait = _uniform(random)
            clock -= math.log(wait) / total
            if clock > end:
                break
            random, pick = _uniform(random)
            pick *= total
            chosen = _ONE
            for g in range(2, groups):
                chosen += uint64(below[g] <= pick)
            random, pick = _uniform(random)
            bond = uint64(members[chosen, uint64(np.int64(pick * sizes[chosen]))])
            random = _fire(tables.moves, tables.threshold, tables.outcome, sites, bond, random)
            # Relisting all three bonds, changed or not, costs less than mispredicted branches do.
            for offset in range(3):
                near = bond + uint64(offset) - _ONE
                old, new = group_of[near], group[near, sites[near], sites[near + _ONE]]
                sizes[old] -= 1
                last = members[old, sizes[old]]
                members[old, slot_of[near]], slot_of[last] = last, slot_of[near]
                group_of[near], slot_of[near], members[new, sizes[new]] = new, sizes[new], near
                sizes[new] += 1
            budget -= 1
        if clock > end:
            clock = _take_sample(batch, times)
    batch.random[0], batch.random[1], batch.random[2], batch.random[3] = random
    batch.clock[0] = clock


@_compiled
def run_tree(tables: Tables, times: np.ndarray, batch: Batch, budget: int) -> None:
    """Run up to `budget` events, each found in log N steps down a binary tree of summed rates."""
    rate, leaves = tables.rate, 4
    while leaves < len(rate):
        leaves *= 2
    tree = np.zeros(2 * leaves)
    random, clock = (batch.random[0], batch.random[1], batch.random[2], batch.random[3]), batch.clock[0]
    listed = -1
    while budget > 0 and batch.done[0] < len(batch.sites) * len(times):
        trajectory, end = batch.done[0] // len(times), times[batch.done[0] % len(times)]
        sites = batch.sites[trajectory]
        if listed != trajectory:
            listed = trajectory
            for place in range(len(rate)):
                tree[leaves + place] = rate[place, sites[place], sites[place + 1]]
            for parent in range(leaves - 1, 0, -1):
                tree[parent] = tree[2 * parent] + tree[2 * parent + 1]
        while budget > 0:
            random, wait = _uniform(random)
            clock -= math.log(wait) / tree[1]
            if clock > end:
                break
            random, pick = _uniform(random)
            leaf = _descend(tree, uint64(leaves), pick * tree[1])
            bond = leaf - uint64(leaves)
            random = _fire(tables.moves, tables.threshold, tables.outcome, sites, bond, random)
            for offset in range(3):
                near = bond + uint64(offset) - _ONE
                tree[near + uint64(leaves)] = rate[near, sites[near], sites[near + _ONE]]
            _sum_upwards(tree, leaf - _ONE, leaf + _ONE)
            budget -= 1
        if clock > end:
            clock = _take_sample(batch, times)
    batch.random[0], batch.random[1], batch.random[2], batch.random[3] = random
    batch.clock[0] = clock


@_inlined
def _descend(tree: np.ndarray, leaves: np.uint64, pick: float) -> np.uint64:
    node = _ONE
    while node < leaves:
        node <<= _ONE
        # Round-off must never lead into a branch with no rate.
        rightwards = (pick >= tree[node]) & (tree[node + _ONE] > 0)
        pick -= tree[node] * rightwards
        node += uint64(rightwards)
    return node


@_inlined
def _sum_upwards(tree: np.ndarray, first: np.uint64, last: np.uint64) -> None:
    """Sums are taken afresh, never adjusted, so they cannot drift."""
    while first > _ONE:
        tree[first >> _ONE] = tree[first] + tree[first ^ _ONE]
        tree[last >> _ONE] = tree[last] + tree[last ^ _ONE]
        first, last = first >> _ONE, last >> _ONE


@_inlined
def _fire(
    moves: np.ndarray, threshold: np.ndarray, outcome: np.ndarray, sites: np.ndarray, bond: np.uint64, random: Random
) -> Random:
    left, right = sites[bond], sites[bond + _ONE]
    move, last = uint64(0), moves[bond, left, right] - _ONE
    if last:
        random, pick = _uniform(random)
        pick *= threshold[bond, left, right, last]
        for earlier in range(last):
            move += uint64(threshold[bond, left, right, earlier] <= pick)
    sites[bond], sites[bond + _ONE] = outcome[bond, left, right, move, 0], outcome[bond, left, right, move, 1]
    return random


@_compiled
def _take_sample(batch: Batch, times: np.ndarray) -> float:
    """Returns the time to go on from. The wait that overshot is dropped: waits have no memory."""
    trajectory, index = divmod(batch.done[0], len(times))
    for site in range(batch.samples.shape[2]):
        batch.samples[trajectory, index, site] = batch.sites[trajectory, site + 1]
    batch.done[0] += 1
    return times[index] if index + 1 < len(times) else 0.0


@_inlined
def _uniform(random: Random) -> tuple[Random, float]:
    """Strictly between 0 and 1, from Blackman and Vigna's xoshiro256+."""
    a, b, c, d = random
    value = (np.int64((a + d) >> uint64(12)) + 0.5) * 2.0**-52
    c, d = c ^ a, d ^ b
    return (a ^ d, b ^ c, c ^ (b << uint64(17)), (d << uint64(45)) | (d >> uint64(19))), float(value)


@_compiled
def count_pairs(samples: np.ndarray, counts: np.ndarray) -> None:
    """Add to `counts`, shaped (time, bond, left state, right state)."""
    for time in range(samples.shape[1]):
        for trajectory in range(len(samples)):
            for bond in range(samples.shape[2] - 1):
                counts[time, bond, samples[trajectory, time, bond], samples[trajectory, time, bond + 1]] += 1
