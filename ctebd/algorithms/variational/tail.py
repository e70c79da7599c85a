"""The far tail of a distribution, through which it meets a target such as the empty lattice.

Its probability may be 1e-30, and is the product of a factor for each cell. Those come out right if the norm gives the
tail nearly the weight of the bulk. With less it is cut away, and with more the sweeps lose the bulk.
"""

import math
from functools import cached_property

import numpy as np

from ctebd.algorithms.variational.eigen import on_cells
from ctebd.algorithms.variational.modes import Tensors, between, constant
from ctebd.algorithms.variational.phases import Phase
from ctebd.models.cells import Cells
from ctebd.operators.mpo import MPO, entering
from ctebd.operators.operator import Operator

_RAISED = 0.85  # the part of the tail's logarithm that the norm makes up for
_DAMPINGS = np.linspace(0.2, 1.0, 17)
_INSIDE = 0.5  # a phase that has more than this probability in the target has no survivors to speak of


class Tail:
    def __init__(self, operator: Operator, cells: Cells) -> None:
        self._operator, self._cells, self._target = operator, cells, operator.target
        self._is_far = bool(self._target and not self._target.local)

    def hazard(self, vector: Tensors) -> float:
        """The rate at which it enters the target, as a part of its total."""
        return between(constant(vector), vector, self._entering).over(between(constant(vector), vector))

    def damping(self, weights: list[np.ndarray], vector: Tensors, usual: float) -> float:
        """A cell that agrees with the target, which has the weight w, has the squared norm 1 + damping^2 (1/w - 1)."""
        if not self._is_far or usual == 1:
            return usual
        odds = np.array([1 / (own @ inside) - 1 for own, inside in zip(weights, self._inside, strict=True)])
        log_norms = np.log1p(_DAMPINGS[:, None] ** 2 * odds).sum(axis=1) / 2
        hazard = abs(self.hazard(vector)) / self._operator.chain.rate_range[1]
        found = float(np.interp(_RAISED * (1 - math.log(hazard or 1e-300)), log_norms, _DAMPINGS))
        # Independent cells make the tail far too thin, and near the target there is no tail.
        if max(map(len, vector)) == 1:
            return min(found, usual)
        return max(found, usual) if np.interp(usual, _DAMPINGS, log_norms) < 1 else found

    def outside(self, phases: list[Phase]) -> list[Phase]:
        """Those that are not in the target. If none is, the survivors are a few sites away from it."""
        if not (self._target and self._is_far):
            return phases
        N, d = phases[0].middle.shape
        allowed = self._target.allowed(d)
        if found := [own for own in phases if (own.middle * allowed).sum(axis=1).prod() < _INSIDE]:
            return found
        return [phases[0]._replace(middle=(phases[0].middle + 1 / N) / (1 + d / N), left=np.ones((N, d)))]

    @cached_property
    def _entering(self) -> MPO:
        return entering(self._operator, self._cells)

    @cached_property
    def _inside(self) -> list[np.ndarray]:
        assert self._target
        return on_cells(self._target.allowed(self._cells.site_states).astype(float), self._cells)
