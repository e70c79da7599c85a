"""Find out from trajectories how long the process takes to forget where it was.

They come in twins, which lie in the same closed class but start far apart in it. A window of time is cut into blocks.
It is long enough when twins differ no more than one trajectory's blocks do, and nothing drifts.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ctebd.sampling.kernel import Batch, Schedule
from ctebd.sampling.rates import constant
from ctebd.sampling.recurrence import Recurrence
from ctebd.sampling.walker import Walker, batch_size, for_attempts

BLOCKS = 8
UNRELAXED = "the trajectories did not forget how they started"
_SCRAMBLES, _SCRAMBLE_SWEEPS, _SCRAMBLE_DECADES = 32, 20, 2.0
_APART = 15.0  # standard errors between the twins of one pair: by chance, less than once in a billion
_ROUND_OFF = 1e-9  # of an average over time


class Strictness(NamedTuple):
    ratio: float  # the most for the variance between twins, over what independent blocks would give
    false_alarms: float  # the chance of seeing a drift where there is none


# A ratio of 2.5 is a window of ten relaxation times. The check of a finished average is looser, so that chance alone
# seldom has it done again.
SEARCHING, CHECKING = Strictness(2.5, 0.02), Strictness(4.0, 1e-3)


def features(walker: Walker, batch: Batch, slot_time: float) -> np.ndarray:
    """Shaped (trajectory, slot, feature): how often each reaction fired, each state's share, and each site's."""
    shares = batch.dwell / slot_time
    overall = shares.reshape(*shares.shape[:2], walker.chain.N, -1).mean(axis=2)
    totals = np.pad(batch.fired.cumsum(axis=2), [(0, 0), (0, 0), (1, 0)])
    return np.concatenate([np.diff(totals[..., walker.moves.starts]), overall, shares], axis=2)


def compare(blocks: np.ndarray) -> np.ndarray:
    """Sums for `relaxed`, from features shaped (trajectory, block, feature), in which twins follow one another."""
    twins = blocks.reshape(-1, 2, *blocks.shape[1:])
    within = twins.var(axis=2, ddof=1).mean(axis=1) + _ROUND_OFF**2
    gap = (twins[:, 0] - twins[:, 1]).mean(axis=1)
    drift = (twins[:, :, BLOCKS // 2 :] - twins[:, :, : BLOCKS // 2]).mean(axis=(1, 2))
    apart = gap**2 * BLOCKS / 2 > _APART**2 * within
    return np.stack([np.ones_like(gap), within, apart, gap, gap**2, drift, drift**2]).sum(axis=1)


def relaxed(walker: Walker, sums: np.ndarray, strictness: Strictness) -> bool:
    pairs, overall = sums[0, 0], len(walker.chain.events) + walker.chain.d
    _, within, apart, gap, gap_square, drift, drift_square = sums / pairs
    if apart.any() or (gap_square * BLOCKS / 2 > strictness.ratio * within).any():
        return False
    # The few features of the whole lattice are the sensitive ones, and get half of the false alarms.
    rivals = np.where(np.arange(len(gap)) < overall, overall, len(gap) - overall)
    most = stdtrit(pairs - 1, strictness.false_alarms / (8 * rivals)) ** 2 / (pairs - 1)
    return all(
        (mean**2 <= most * np.maximum(square - mean**2, _ROUND_OFF**2)).all()
        for mean, square in ((gap, gap_square), (drift, drift_square))
    )


def relax(walker: Walker, recurrence: Recurrence, pairs: int, name: str) -> tuple[float, np.ndarray]:
    """Double the window until it is long enough. Returns it, and the configurations at its end.

    The random numbers do not depend on the seed, so that every run of a problem means the same by one sample.
    """
    state, chain = walker.progress.resume(name), walker.chain
    if not state:
        rng = np.random.default_rng(0)
        sites = _twins(walker, recurrence.draw(pairs, rng), rng)
        state = {"sites": sites, "round": np.array(0), "done": np.array(0), "sums": np.zeros(())}
        walker.progress.commit(name, state)
    sites, number, done, sums = state["sites"], int(state["round"]), int(state["done"]), state["sums"]
    size = 2 * batch_size(16 * BLOCKS * (chain.N * chain.d + len(walker.moves)))
    while True:
        block = 2.0**number * walker.unit
        schedule = Schedule(block * np.arange(1, BLOCKS + 1), np.full(BLOCKS, -1), 1)
        for first in range(done, len(sites), size):
            rng = np.random.default_rng([1, number, first])
            batch = walker.run(sites[first : first + size], schedule, rng, search=UNRELAXED)
            sites[first : first + size], sums = batch.sites, sums + compare(features(walker, batch, block))
            state = {"sites": sites, "round": np.array(number), "done": np.array(first + size), "sums": sums}
            walker.progress.commit(name, state)
        if relaxed(walker, sums, SEARCHING):
            return BLOCKS * block, sites.copy()
        number, done, sums = number + 1, 0, np.zeros(())


def _twins(walker: Walker, sites: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Follow each configuration with one that the same moves reach at other rates, so in the same class.

    Equal rates open the doors that are seldom used, and then random ones drive the lattice to its extremes.
    """
    twins, moves = np.repeat(sites, 2, axis=0), walker.moves
    equal = constant(np.ones(len(moves)))
    for index in range(_SCRAMBLES):
        own = twins[2 * index + 1 :: 2 * _SCRAMBLES]
        uneven = constant(10 ** rng.uniform(-_SCRAMBLE_DECADES, _SCRAMBLE_DECADES, len(moves.starts))[moves.event])
        # Numbers of all remainders, since the moves may go round in a cycle.
        for rates, extra in ((equal, index), (uneven, 0))[: 1 + (index % 3 > 0)]:
            schedule = for_attempts(_SCRAMBLE_SWEEPS * walker.chain.N + extra)
            own[:] = walker.run(own, schedule, rng, rates, UNRELAXED).sites
    return twins
