"""The quick route to a steady state that is the only one: come near it in coarse steps, then solve at growing chi."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ctebd.accuracy.damping import damping_of
from ctebd.accuracy.estimates import UNSEEN_BELOW_CUTOFF, error_per_loss
from ctebd.accuracy.planning import setup_of
from ctebd.accuracy.search import Proposal, Route
from ctebd.algorithms import cost
from ctebd.algorithms.direct.algorithm import Attempt, DirectSolve
from ctebd.algorithms.journal import Journal
from ctebd.algorithms.settings import Settings
from ctebd.algorithms.tebd.algorithm import Memory, Refinement, Tebd
from ctebd.algorithms.tebd.engine import Stepper
from ctebd.algorithms.tebd.run import state_of
from ctebd.algorithms.tebd.watch import Goal, Watch
from ctebd.classes.destination import Destination, destination_of
from ctebd.questions.answer import Answer, ProblemStart, answer
from ctebd.questions.problem import Problem
from ctebd.states.marginals import Marginals
from ctebd.states.mps import MPS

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
    """Its error is judged from solves at successive chi. A run of TEBD from the opposite start confirms it."""

    def __init__(self, stepper: Stepper, problem: Problem, journal: Journal) -> None:
        super().__init__(problem, journal)
        self.stepper, self.cells = stepper, problem.operator.cells(problem.settings.merge)
        self.setup = setup_of(problem, journal)
        slowest, fastest = problem.chain.rate_range
        self.rarity = float(np.clip(fastest / slowest / _UNEQUAL, 1, _MOST_RARITY))
        self.settings: list[Settings] = []
        self.solves: list[Answer] = []
        self.state: MPS | None = None  # the last good one
        self.tried, self.failures, self.unstable = 0, 0, False
        self.dampings = [1.0]  # the one in use comes first
        self.seconds = 0.0  # of the last solve

    @cached_property
    def destination(self) -> Destination:
        return destination_of(self.problem.classes, self.cells, True)

    @cached_property
    def chis(self) -> list[int]:
        """A set that the state is confined to needs bonds of its own, and so does a cell of many states."""
        bonds = [len(tensor) for tensor in self.destination.confinement or ()]
        return [chi for chi in (_FIRST_CHI, *_CHIS) if chi >= max([min(self.cells.d, _TOO_SMALL_TO_TELL), *bonds])]

    def proposals(self) -> Iterator[Proposal]:
        if not self.setup.done:
            yield self.setup.proposal()
            return
        if not self.destination.forgets:
            return
        if self.within_tolerance:
            yield Proposal(0.0, self._confirm)
        elif self.failures < _MOST_FAILURES and self.tried < len(self.chis) and not self._at_the_floor():
            to_come = self.chis[max(1, self.tried) :][: max(0, _FEWEST_SOLVES - len(self.solves))]
            seconds, least = _COST_PER_CHI * self.seconds, sum(cost.of_direct_solve(self.cells, chi) for chi in to_come)
            yield Proposal(seconds, self._solve if self.state else self._approach, max(0.0, least - seconds))

    def _settings(self, chi: int, cutoff: float, damping: float) -> Settings:
        return replace(self.problem.settings, chi=chi, cutoff=cutoff, damping=damping, bounded=False)

    def _approach(self, room: float) -> None:
        slowest = self.problem.chain.rate_range[0]

        def near(watch: Watch) -> bool:
            return len(watch.judge.terms) > 2 and watch.judge.changes(1)[0] <= _NEAR * min(1.0, watch.window * slowest)

        damping = damping_of(self.problem) if self.stepper.damped else 1.0
        refinement = Refinement(0, Goal(_NEAR, room, counted=True, suffices=near))
        steps = Tebd(self.stepper, self._settings(self.chis[0], _FIRST_CUTOFF, damping), self.journal, None, refinement)
        found, self.tried = steps.limit(self.problem.operator, ProblemStart(self.problem, steps)), 1
        if not found.done:
            self.failures = _MOST_FAILURES
            return
        self.state = state_of(found)
        if damping < 1:
            is_sparse = 1 - Marginals(self.state, self.cells).occupation.max(axis=1).mean() < _SPARSE
            self.dampings = [_SPARSE_DAMPING, _DENSE_DAMPING] if is_sparse else [_DENSE_DAMPING, _SPARSE_DAMPING]

    def _solve(self, room: float) -> None:
        assert self.state
        problem, chi = self.problem, self.chis[self.tried]
        cutoff = max(min(self.tolerance, _FIRST_CUTOFF) * 0.1**self.tried, problem.settings.cutoff)
        settings = self._settings(chi, cutoff, self.dampings[0])
        enough = min(self.relaxed(_RELAXATION_SHARE), _LOOSEST) / self.rarity
        attempt = Attempt(
            self.state,
            enough,
            self.unstable,
            lambda views: replace(views, patterns=problem.patterns).measure(self.names),
        )
        refinement = Refinement(0, Goal(_NEAR, room, counted=True))
        algorithm = DirectSolve(self.stepper, settings, self.journal, Memory(), refinement, attempt)
        start = ProblemStart(problem, algorithm)
        found, behaviour = answer(problem, algorithm, start), algorithm.behaviour
        self.tried, self.unstable, self.seconds = self.tried + 1, behaviour.unstable, found.seconds
        # A solve that went astray leaves the last good state, from which a larger chi or another norm may do better.
        if not found.done and chi > _TOO_SMALL_TO_TELL:
            self.failures += 1
        troubled = not found.done or (behaviour.restless and self.dampings[0] == _DENSE_DAMPING)
        if troubled and len(self.dampings) > 1:
            self.dampings.reverse()
            self.solves, self.settings, self.unstable = [], [], False
        elif found.done:
            self.state = state_of(algorithm.limit(problem.operator, start))
            self.solves.append(found)
            self.settings.append(settings)
            if len(self.solves) > 1:
                self._estimate(behaviour.response or {})

    def _at_the_floor(self) -> bool:
        if len(self.solves) < 3 or self.settings[-2].cutoff > self.problem.settings.cutoff:
            return False
        return bool(self.solves[-1]["bond_dimension"][0] < self.settings[-1].chi)

    def _estimate(self, response: dict[str, float]) -> None:
        last, N, errors = self.solves[-1], self.problem.chain.N, {}
        losses = [found.discarded for found in self.solves]
        for name in self.names:
            scale = self.scale(name, last[name])
            errors[name] = losses[-1] * error_per_loss([found[name] for found in self.solves], losses, scale * N)
            errors[name] += max(response[name], _LEAST_RESPONSE * scale) * self.rarity * last.remaining
            errors[name] += scale * UNSEEN_BELOW_CUTOFF * self.settings[-1].cutoff
            errors[name] += scale * _ROUNDOFF_PER_SITE * N * self.rarity
        self.conclude(last.variables, self.pooled(errors))

    def _confirm(self, room: float) -> None:
        if objection := self.solves[-1].verdict(room).objection:
            self.refute(objection)
        else:
            self.confirmed = True
