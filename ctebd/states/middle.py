"""The middle of a long weighted history. Its distribution is the product of the left and the right eigenvector."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctebd.models.chain import Event
from ctebd.operators.summands import gains
from ctebd.states.marginals import Marginals
from ctebd.states.observables import Views
from ctebd.states.products import Pairing, pairing
from ctebd.states.state import State


@dataclass(frozen=True, eq=False, kw_only=True)
class MiddleViews(Views):
    """Its `state` is the right eigenvector, whose product with `dual` adds up to 1."""

    dual: State

    @cached_property
    def _pairing(self) -> Pairing:
        return pairing(self.dual, self.state)

    @cached_property
    def marginals(self) -> Marginals:
        return self._pairing.marginals()

    @cached_property
    def vector(self) -> np.ndarray:
        return self.dual.vector() * self.state.vector()

    def flux(self, event: Event) -> np.ndarray:
        """That of the driven process, whose rates are not the model's."""
        chain = self.operator.chain
        rates = chain.rates(event, 0.0) * np.exp(self.operator.log_weight(event))
        return np.sum([self._pairing.elements(summand) for summand in gains(chain, event, rates)], axis=0)
