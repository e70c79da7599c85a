"""The driven (Doob) process, whose typical histories are the middle of the long histories that a tilt weights.

With the left eigenvector L, a move from x to y has the rate w exp(tilt count) L(y) / L(x).
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ctebd.algorithms.algorithm import Result
from ctebd.algorithms.journal import Journal
from ctebd.algorithms.snapshots import Resumable
from ctebd.algorithms.status import not_converged
from ctebd.operators.operator import Operator
from ctebd.states.grouping import on_sites
from ctebd.states.linalg import rescaled
from ctebd.states.products import Index
from ctebd.states.state import Listed, OnCells, State

Ratios = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # of a configuration, and moves' sites and targets

_EVENTS_AT_ONCE = 2048
MOST_EVENTS = 10**7  # some minutes
_EVENT_SECONDS = 6e-5
_HARMLESS = 0.01  # the part of all jumps that may be made at a wrong rate


class _Walk(Resumable):
    kept = ("states", "time", "rows", "events", "expected", "mistaken")

    def __init__(self, first: np.ndarray) -> None:
        self.states, self.time, self.rows, self.events = first.astype(np.int64), 0.0, list[np.ndarray](), 0
        # The rate of leaving x must be that of the plain process plus the growth. These integrate it, and its error.
        self.expected = self.mistaken = 0.0


class DrivenProcess:
    def __init__(self, operator: Operator, dual: State, growth: float) -> None:
        chain, self._growth, self._ratios = operator.chain, growth, _ratios_of(dual)
        width = max(len(event.source) for event in chain.events)
        sites, sources, targets = [], [], []
        for event in chain.events:
            columns = np.minimum(np.arange(width), len(event.source) - 1)  # a narrow move names its last site again
            sites.append(chain.sites(event)[:, columns])
            sources.append(np.tile(np.take(event.source, columns), (len(event.places), 1)))
            targets.append(np.tile(np.take(event.target, columns), (len(event.places), 1)))
        self._sites, self._sources, self._targets = (np.concatenate(own) for own in (sites, sources, targets))
        self._rates = np.concatenate([chain.rates(event, 0.0) for event in chain.events])
        logs = [np.full(len(event.places), operator.log_weight(event)) for event in chain.events]
        self._gains = self._rates * np.exp(np.concatenate(logs))

    def history(
        self, first: np.ndarray, lags: Sequence[float], seed: Sequence[int], journal: Journal
    ) -> tuple[np.ndarray, Result]:
        """The configuration at each lag, and what there is to say against it."""

        def run() -> tuple[np.ndarray, Result]:
            walk = journal.keep(_Walk(first))
            while len(walk.rows) < len(lags) and walk.events * lags[-1] <= MOST_EVENTS * walk.time:
                self._go_on(walk, lags, np.random.default_rng([*seed, walk.events]))
                journal.pause()
            journal.charge(_EVENT_SECONDS * walk.events)
            if len(walk.rows) < len(lags):
                reason = f"the driven trajectory would take more than the limit of {MOST_EVENTS:,} events"
                return np.empty(0), Result(status=not_converged(reason))
            if not walk.mistaken <= _HARMLESS * walk.expected:
                wrong = walk.mistaken / walk.expected if walk.expected else math.inf
                doubt = (
                    f"the rates along the driven trajectory are off by {wrong:.0%}; raise chi, or lower the tolerance"
                )
                return np.array(walk.rows), Result(warnings=[doubt])
            return np.array(walk.rows), Result()

        return journal.entry(run)

    def _go_on(self, walk: _Walk, lags: Sequence[float], rng: np.random.Generator) -> None:
        for wait, pick in zip(rng.exponential(size=_EVENTS_AT_ONCE), rng.random(_EVENTS_AT_ONCE), strict=True):
            (ready,) = np.nonzero((walk.states[self._sites] == self._sources).all(axis=1))
            ratios = self._ratios(walk.states, self._sites[ready], self._targets[ready])
            below = np.cumsum(self._gains[ready] * np.where(ratios > 0, ratios, 0.0))
            total, plain = (below[-1] if len(ready) else 0.0), self._rates[ready].sum()
            until = walk.time + wait / total if total > 0 else math.inf
            stay = min(until, lags[-1]) - walk.time
            walk.expected += stay * max(plain, total)
            walk.mistaken += stay * abs(total - plain - self._growth)
            while len(walk.rows) < len(lags) and lags[len(walk.rows)] <= until:
                walk.rows.append(walk.states.astype(np.uint8))
            if len(walk.rows) == len(lags):
                return
            move = ready[min(np.searchsorted(below, pick * total, side="right"), len(ready) - 1)]
            walk.states[self._sites[move]] = self._targets[move]
            walk.time, walk.events = until, walk.events + 1


def _ratios_of(dual: State) -> Ratios:
    if isinstance(dual, Listed):
        index, values = Index(dual.table, dual.d), np.append(dual.values, 0.0)

        def of_a_list(states: np.ndarray, sites: np.ndarray, targets: np.ndarray) -> np.ndarray:
            rows = np.tile(states, (len(sites) + 1, 1))
            np.put_along_axis(rows[1:], sites, targets, axis=1)
            found = values[index.rows_of(rows)]
            return found[1:] / found[0]

        return of_a_list

    from ctebd.questions.compiled.ratios import ratios

    assert isinstance(dual, OnCells)
    mps, cells = on_sites(dual.mps, dual.cells), dual.cells
    bonds = np.array([*map(len, mps.tensors), 1])
    tensors = np.zeros((mps.N, mps.d, bonds.max(), bonds.max()))
    for padded, tensor in zip(tensors, mps.tensors, strict=True):
        padded[:, : len(tensor), : tensor.shape[2]] = rescaled(tensor)[0].swapaxes(0, 1)
    return lambda states, sites, targets: ratios(tensors, bonds, states[cells.order], cells.position[sites], targets)
