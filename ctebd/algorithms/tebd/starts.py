"""States to start from, with a tensor for each cell: the one that is given, and those that check or probe a limit."""

import math
from functools import lru_cache

import numpy as np

from ctebd.algorithms.algorithm import Start
from ctebd.algorithms.status import NotConverged
from ctebd.classes.destination import Indicator
from ctebd.classes.fate import Fate
from ctebd.classes.subset import confined
from ctebd.models.cells import Cells
from ctebd.models.chain import Chain
from ctebd.states.grouping import TooCorrelated, on_cells
from ctebd.states.marginals import Marginals
from ctebd.states.mps import MPS, normalised
from ctebd.states.particles import Particles
from ctebd.states.state import OnCells, State

_CONTRAST = 8  # the power of 1 - p that weights each state of the opposite start
_LEAST_WEIGHT = 1e-3  # of a state in it, so that some of it lies in any closed class
_DISORDER = 0.5  # the spread of the logarithm of a state's weight, in a generic start


def given_start(start: Start, chain: Chain, cells: Cells) -> MPS:
    """Without the part that is in the operator's target already. Raises NotConverged."""
    fate = start.classes.along(cells) if isinstance(start.classes, Fate) else None
    try:
        return _given(start.vector, fate, chain, cells)
    except TooCorrelated as error:
        raise NotConverged(f"initial: {error}") from None


@lru_cache(maxsize=2)  # the runs of one point share it
def _given(vector: MPS | Particles | State, fate: Fate | None, chain: Chain, cells: Cells) -> MPS:
    if isinstance(vector, Particles):
        state = vector.on_cells(chain, cells)
    elif isinstance(vector, OnCells):
        state = vector.on(cells).mps
    else:
        state = on_cells(vector if isinstance(vector, MPS) else MPS.from_dense(vector.vector(), chain.d), cells)
    return spared(state, fate, cells) if fate else state


def spared(state: MPS, fate: Fate, cells: Cells) -> MPS:
    """The part of a state that is outside the target."""
    outside = fate.spared.tensors(cells)
    return confined(state, outside, state.bond_dimension * max(map(len, outside)))


def opposite_start(state: MPS, cells: Cells, inside: Indicator | None) -> MPS:
    """Every site in the state that is least likely in `state`, as far as the set `inside` allows."""
    weights = np.clip(1 - np.nan_to_num(Marginals(state, cells).occupation), 0, 1) ** _CONTRAST
    return _product(np.maximum(weights / weights.sum(axis=1, keepdims=True), _LEAST_WEIGHT), cells, inside)


def generic_start(cells: Cells, inside: Indicator | None) -> MPS:
    """Independent sites with no symmetry, and no state rare. Every scale of length has its share of the disorder."""
    N, rng = len(cells.order), np.random.default_rng(0)
    lengths = 2 ** np.arange(N.bit_length() + 1)
    logs = sum(rng.normal(size=(N // length + 1, cells.site_states))[np.arange(N) // length] for length in lengths)
    weights = np.exp(_DISORDER * logs / math.sqrt(len(lengths)))
    return _product(weights / weights.sum(axis=1, keepdims=True), cells, inside)


def _product(weights: np.ndarray, cells: Cells, inside: Indicator | None) -> MPS:
    start = on_cells(MPS.product(weights), cells)
    return normalised(confined(start, inside, max(map(len, inside))) if inside else start)
