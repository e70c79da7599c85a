"""A point is one run of one solver. Its identity is a hash of the numbers that the solver is given.

So the way that a study spells them never matters, and a changed rate always does.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctebd.accuracy.solve import solve
from ctebd.algorithms.journal import Checkpoints
from ctebd.models.chain import Chain
from ctebd.models.lattice import Lattice
from ctebd.models.model import Model
from ctebd.models.parameters import Parameters
from ctebd.models.rates import DrivenRate, Rate
from ctebd.models.target import Target
from ctebd.questions.problem import Problem, Solution
from ctebd.states.grouping import Grouped
from ctebd.states.initial import Initial as Start
from ctebd.states.mps import MPS
from ctebd.study.reading.initial import Initial
from ctebd.study.reading.period import period_at
from ctebd.study.reading.questions import Until
from ctebd.varying.family import Family
from ctebd.varying.solve import Variation, solve_varied


@dataclass(frozen=True, eq=False, slots=True)
class Point:
    """Small enough to send to a worker, which needs nothing else: it holds the contents of any rate file."""

    key: str
    lineage: str  # the key without the times: points that share it can continue from one another
    earlier_keys: tuple[str, ...]  # under which earlier releases stored it, the latest first
    parameters: dict[str, Any]  # as the dataset shows them, without those that the method ignores
    label: str
    cost: float  # estimated seconds
    memory: int  # estimated bytes
    stored_bytes: int
    model: Model
    N: int
    rates: Mapping[str, Rate]
    lattice: Lattice
    footprint: int
    until: Until | None
    initial: Initial
    times: tuple[float, ...]
    settings: Mapping[str, Any]
    variation: Variation | None = None
    period: Rate | None = None  # as it follows from the rates, which a variation changes

    def solve(self, checkpoints: Checkpoints | None = None) -> Solution:
        if self.variation:
            return solve_varied(self.family(), self.variation, checkpoints)
        return solve(self.problem(), checkpoints)

    def problem(self) -> Problem:
        return self.family().problem

    def family(self) -> Family:
        return Family(Parameters(self.model, self.N, self.rates, self.lattice, self.footprint), self._posed)

    def _posed(self, parameters: Parameters) -> Problem:
        chain = parameters.chain
        target = self.until.target(chain) if self.until else None
        settings = dict(self.settings)
        if self.period:
            settings["period"] = period_at(self.period, {"N": self.N, **self.model.defaults, **parameters.values})
        return Problem.of(chain, self.initial.state(chain), self.times, until=target, **settings)


def digest(value: object) -> str:
    """For Python's own numbers, text and containers, whose `repr` is exact and does not change."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:32]


def digest_chain(chain: Chain, target: Target | None, counts: bool = True) -> tuple[str, str]:
    """Its digest, and the part of that which the first numerics version knew.

    The `counts` that a built-in model gets on a ring are left out, since stored points had none.
    """
    events = [
        (e.source, e.target, float(e.count) if counts else 0.0, e.flow, e.boundary, exactly(e.rates))
        for e in chain.events
    ]
    plain = [(*event[:3], 0, None, event[5]) if event[4] == "ends" else event for event in events]
    shape = [(event.offsets, event.span) for event in chain.events], chain.lattice.periodic, chain.lattice.edges
    first = digest((chain.N, chain.d, plain)) if chain.lattice.is_open and chain.footprint == 1 else ""
    whole = digest((chain.N, chain.d, events, shape, chain.footprint))
    if any(event.listed is not None for event in chain.events):
        whole, first = digest((whole, [e.listed is not None and exactly(e.listed) for e in chain.events])), ""
    if chain.capacities:
        tables = [exactly(event.change.tables) for event in chain.events if event.change]
        whole, first = digest((whole, chain.capacities, chain.bounded, tables)), ""
    return (digest((whole, target.identity)), "") if target else (whole, first)


def digest_state(state: Start) -> str:
    if not isinstance(state, MPS):
        return str(state)
    if isinstance(state, Grouped):
        return digest((digest_state(state.row), exactly((state.cells.order, state.cells.starts, state.cells.local))))
    entries = np.concatenate([tensor.ravel() for tensor in state.tensors])
    return digest(([tensor.shape for tensor in state.tensors], exactly(entries), state.log_scale))


def exactly(value: Any) -> Any:
    if isinstance(value, DrivenRate):
        return exactly(value.tree), exactly(value.places.own)
    if isinstance(value, tuple):
        return tuple(map(exactly, value))
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.astype("<f8", copy=False).tobytes()).hexdigest()
    return value if isinstance(value, str) else float(value)
