"""The quick way to a steady state that is the only one: come near it in coarse steps, then solve at growing chi."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ctebd.accuracy.estimates import UNSEEN_BELOW_CUTOFF, error_per_loss
from ctebd.accuracy.ledger import Ledger
from ctebd.accuracy.relaxer import Relaxer, Settings
from ctebd.accuracy.route import Proposal, Route
from ctebd.models.cells import cells_of
from ctebd.mps import MPS
from ctebd.mps.marginals import Marginals
from ctebd.solvers import cost, direct
from ctebd.solvers.journal import Entry
from ctebd.solvers.problem import Problem
from ctebd.solvers.tebd.engine import Stepper
from ctebd.solvers.tebd.starts import any_start

_CHIS = (6, 8, 12, 16, 24, 32, 48, 64)
_FIRST_CHI, _FIRST_CUTOFF, _NEAR = 4, 1e-4, 1e-3  # of the coarse steps
# The solve is stable only in a window of dampings, which lies lower where few sites are out of their usual state.
_DENSE_DAMPING, _SPARSE_DAMPING, _SPARSE = 0.5, 0.35, 0.1
_LEAST_RESPONSE = 0.05  # of an observable to the change still to come, as a part of the largest that it could have
_RELAXATION_SHARE, _LOOSEST = 0.05, 1e-5  # of the tolerance, and at most
_UNEQUAL, _MOST_RARITY = 100, 1e9  # rates that differ by more than the first hide slow changes from a round
_MOST_FAILURES, _TOO_SMALL_TO_TELL = 3, 8  # a failure up to that chi is cheap, and is not counted
_FEWEST_SOLVES = 3  # before an estimate is tight
_COST_PER_CHI = 2  # how many times more the next chi costs
_ROUNDOFF_PER_SITE = 1e-15


class Direct(Route):
    def __init__(self, stepper: Stepper, problem: Problem, ledger: Ledger) -> None:
        super().__init__(problem, ledger)
        self.stepper = stepper
        slowest, fastest = problem.chain.rate_range
        self.rarity = float(np.clip(fastest / slowest / _UNEQUAL, 1, _MOST_RARITY))
        self.settings: list[Settings] = []
        self.solves: list[Entry] = []
        self.state: MPS | None = None  # the last good one
        self.tried, self.failures, self.unstable = 0, 0, False
        self.dampings = [1.0]  # the one in use comes first
        self.seconds = 0.0  # of the last solve

    @cached_property
    def relaxer(self) -> Relaxer:
        return Relaxer(self.stepper, self.problem, self.ledger, _NEAR)

    @cached_property
    def chis(self) -> list[int]:
        """A set that the state is confined to needs bonds of its own, and so does a cell of many states."""
        cells, confinement = cells_of(self.problem.chain, self.problem.merge), self.relaxer.destination.confinement
        least = max([min(cells.d, _TOO_SMALL_TO_TELL), *(len(tensor) for tensor in confinement or ())])
        return [chi for chi in (_FIRST_CHI, *_CHIS) if chi >= least]

    def proposals(self) -> Iterator[Proposal]:
        if not self.relaxer.destination.forgets:
            return
        if self.within_tolerance:
            yield Proposal(0.0, self._confirm)
        elif self.failures < _MOST_FAILURES and self.tried < len(self.chis) and not self._at_the_floor():
            cells = cells_of(self.problem.chain, self.problem.merge)
            to_come = self.chis[max(1, self.tried) :][: max(0, _FEWEST_SOLVES - len(self.solves))]
            seconds, least = _COST_PER_CHI * self.seconds, sum(cost.of_direct_solve(cells, chi) for chi in to_come)
            yield Proposal(seconds, self._solve if self.state else self._approach, max(0.0, least - seconds))

    def _approach(self, room: float) -> None:
        damps = self.stepper.damped and self.relaxer.destination.suits_damping
        settings = Settings(self.chis[0], _FIRST_CUTOFF, self.problem.damping if damps else 1.0)
        entry = self.relaxer.run(settings, any_start(self.problem), room, rough=True)
        self.state, self.tried, self.failures = entry.state, 1, 0 if entry.done else _MOST_FAILURES
        if damps and entry.done and entry.state:
            occupation = Marginals(entry.state, cells_of(self.problem.chain, self.problem.merge)).occupation
            is_sparse = 1 - occupation.max(axis=1).mean() < _SPARSE
            self.dampings = [_SPARSE_DAMPING, _DENSE_DAMPING] if is_sparse else [_DENSE_DAMPING, _SPARSE_DAMPING]

    def _solve(self, room: float) -> None:
        assert self.state
        cutoff = max(min(self.tolerance, _FIRST_CUTOFF) * 0.1**self.tried, self.problem.cutoff)
        settings, enough = Settings(self.chis[self.tried], cutoff, self.dampings[0]), self.relaxed(_RELAXATION_SHARE)
        confinement, enough = self.relaxer.destination.confinement, min(enough, _LOOSEST) / self.rarity
        entry = self.ledger.run(
            direct.Plan(settings.of(self.problem), self.state, confinement, enough, room, self.unstable)
        )
        self.tried, self.unstable, self.seconds = self.tried + 1, entry.solution.notes["unstable"], entry.seconds
        # A solve that went astray leaves the last good state, from which a larger chi or another norm may do better.
        self.failures += not entry.done and settings.chi > _TOO_SMALL_TO_TELL
        troubled = not entry.done or (entry.solution.notes["restless"] and self.dampings[0] == _DENSE_DAMPING)
        if troubled and len(self.dampings) > 1:
            self.dampings.reverse()
            self.solves, self.settings, self.unstable = [], [], False
            return
        if not entry.done:
            return
        self.state = entry.state
        self.solves.append(entry)
        self.settings.append(settings)
        if len(self.solves) > 1:
            self._estimate()

    def _at_the_floor(self) -> bool:
        if len(self.solves) < 3 or self.settings[-2].cutoff > self.problem.cutoff:
            return False
        return bool(self.solves[-1]["bond_dimension"][0] < self.settings[-1].chi)

    def _estimate(self) -> None:
        last, N, errors = self.solves[-1], self.problem.chain.N, {}
        losses = [entry["discarded"] for entry in self.solves]
        for name in self.names:
            scale = self.scale(name, last[name])
            errors[name] = losses[-1] * error_per_loss([entry[name] for entry in self.solves], losses, scale * N)
            response = max(last.solution.notes["response"].get(name, 0.0), _LEAST_RESPONSE * scale)
            errors[name] += response * self.rarity * last.remaining
            errors[name] += scale * UNSEEN_BELOW_CUTOFF * self.settings[-1].cutoff
            errors[name] += scale * _ROUNDOFF_PER_SITE * N * self.rarity
        self.conclude(last.solution.variables, self.pooled(errors))

    def _confirm(self, room: float) -> None:
        if objection := self.relaxer.contest(self.settings[-1], self.solves[-1], room).objection:
            self.refute(objection)
        self.confirmed = not objection
