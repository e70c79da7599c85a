"""The quick way to a steady state: come near it in coarse steps, then solve for it at growing chi."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from ctebd.accuracy.estimates import Answer, error_per_loss, scale_of, with_error
from ctebd.accuracy.ledger import Entry, Facts, Ledger
from ctebd.mps.marginals import Marginals
from ctebd.solvers.direct import improve
from ctebd.solvers.observe import stack, views_of
from ctebd.solvers.problem import Problem
from ctebd.solvers.snapshots import from_json, nest, to_json, unnest
from ctebd.solvers.status import DONE
from ctebd.solvers.tebd.engine import Stepper, pack_state, unpack_state
from ctebd.solvers.tebd.gates import Gates
from ctebd.solvers.tebd.steady.ergodic import meeting_states
from ctebd.solvers.tebd.steady.relaxation import Goal

_CHIS = (6, 8, 12, 16, 24, 32, 48)
_FIRST_CHI, _FIRST_CUTOFF, _NEAR = 4, 1e-4, 1e-3  # of the coarse steps
_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 30  # at each chi
_LEAST_SHIFT, _LARGEST_SHIFT = 1e-8, 0.1  # in units of the fastest rate
_HARMLESS = 1e-6  # a change that may grow without showing that the solve is unstable
_SHORT_STEP_SAFETY = 5  # with short steps, more of the way lies beyond the last few rounds
_ROUNDOFF_PER_SITE = 1e-15


def applies(problem: Problem, stepper: Stepper) -> bool:
    """A direct solve forgets where it started, so there must be only one steady state."""
    plain = stepper.weighted and problem.accelerate and problem.merge == 1 and problem.tilt is None
    return plain and math.isinf(problem.times[-1]) and bool(meeting_states(Gates(problem.chain, 0.0, 1).terms.constant))


class Direct:
    def __init__(self, problem: Problem, ledger: Ledger, budget: float) -> None:
        assert problem.tolerance is not None
        self.problem, self.ledger, self.budget, self.tolerance = problem, ledger, budget, problem.tolerance
        self.gates = Gates(problem.chain, 0.0, 1)
        self.rate = self.gates.terms.fastest_rate or 1.0
        # A rare event changes little in a round, however far it has to go.
        self.rarity = np.clip(0.01 * self.rate / problem.chain.rate_range[0], 1, 1e9)
        self.relaxed = min(0.05 * self.tolerance / max(1.0, self.rate), 1e-6) / self.rarity

    def answers(self) -> Iterator[Answer]:
        """One for each chi, until the budget is spent."""
        coarse = replace(self.problem, chi=_FIRST_CHI, dt=1 / self.rate, cutoff=_FIRST_CUTOFF, tolerance=None)
        most_steps = (self.budget - self.ledger.spent) / self.ledger.seconds_per_step(coarse, _FIRST_CHI)
        if self.ledger.run(coarse, 0, Goal(_NEAR, most_steps, may_fluctuate=True)).facts.status != str(DONE):
            return
        rungs: list[Entry] = []
        unstable = False
        for rung, chi in enumerate(_CHIS):
            cutoff = max(min(self.tolerance, 1e-4) * 0.1 ** (rung + 1), self.problem.cutoff)
            facts = Facts(chi, 0.0, cutoff, True, str(DONE), 0, 0.0, math.inf, unstable=unstable)
            entry = self.ledger.entry(partial(self._solve, facts, self.budget - self.ledger.spent))
            unstable = entry.facts.unstable
            if self.ledger.spent > self.budget:
                return
            # A solve that went astray leaves the last good state, from which a larger chi may do better.
            if entry.facts.status == str(DONE):
                rungs.append(entry)
                if len(rungs) >= 3:
                    yield self._answer(rungs)

    def _solve(self, facts: Facts, seconds: float) -> Entry:
        state, terms = self.ledger.steady_states[0], self.gates.terms.at(0.0)
        profile, changes = Marginals(state).pairs, []
        for snapshot in self.ledger.load():
            state, changes = unpack_state(unnest("state", snapshot)), snapshot["changes"].tolist()
            profile, facts = Marginals(state).pairs, Facts(**from_json(snapshot["facts"]))
        while True:
            # Long steps are safe only near the answer, and only they reveal the slowest modes.
            bold = bool(changes) and not facts.unstable
            shift = np.clip(10 * changes[-1], _LEAST_SHIFT, _LARGEST_SHIFT) if bold else _LARGEST_SHIFT
            try:
                state, facts.discard_rate = improve(state, terms, facts.chi, facts.cutoff, shift * self.rate)
            except (np.linalg.LinAlgError, ValueError):
                return Entry(replace(facts, status="failed: a singular system"), {})
            previous, profile = profile, Marginals(state).pairs
            changes.append(float(np.abs(profile - previous).max()))
            if shift < _LARGEST_SHIFT and not changes[-1] < max(0.9 * changes[-2], _HARMLESS):
                facts.unstable = True
            facts.seconds += sum(5e-4 + 1e-5 * state.d * tensor.size for tensor in state.tensors)
            if facts.seconds > seconds or not changes[-1] < 1:
                return Entry(replace(facts, status="not converged"), {})
            facts.remaining, stalled = _still_to_come(changes)
            facts.remaining *= _SHORT_STEP_SAFETY if facts.unstable else 1
            if facts.remaining <= self.relaxed or stalled or len(changes) == _MOST_ROUNDS:
                break
            if self.ledger.due():
                progress = {"changes": np.array(changes), "facts": to_json(asdict(facts))}
                self.ledger.save(progress | nest("state", pack_state(state)))
        self.ledger.steady_states[0] = state
        row = views_of(self.problem, state, math.inf, self.gates.terms.cells).measure(self.problem.observables) | {
            "bond_dimension": np.array(float(state.bond_dimension))
        }
        return Entry(facts, stack([row | {"norm": np.array(1.0)}]))

    def _answer(self, rungs: list[Entry]) -> Answer:
        last, N = rungs[-1], self.problem.chain.N
        unknown = ("time_reached", "truncation_bound", "truncation_bound_above_roundoff", "trotter_bound")
        variables, largest = {name: np.full(1, np.nan) for name in unknown} | last.variables, 0.0
        losses = [np.array([entry.facts.discard_rate]) for entry in rungs]
        for name in self.problem.observables:
            scale = scale_of(name, variables[name], self.rate)
            error = losses[-1] * error_per_loss([entry.variables[name] for entry in rungs], losses, scale * N)
            # A smooth error below the cutoff cannot be seen, so nothing corrects it.
            error += scale * (self.rarity * last.facts.remaining + 0.01 * last.facts.cutoff + _ROUNDOFF_PER_SITE * N)
            variables |= with_error(name, variables[name], error)
            largest = max(largest, error.max())
        return Answer(variables, largest)


def _still_to_come(changes: list[float]) -> tuple[float, bool]:
    """An estimate of the change to come, and whether more rounds have stopped helping."""
    if len(changes) < _FEWEST_ROUNDS:
        return math.inf, False
    first, second, third = changes[-3:]
    if third < 0.5 * second < 0.25 * first:
        return 2 * third, False
    if third < 0.2 * second:
        return 0.4 * second, False
    if third < 0.8 * second < 0.64 * first:
        return 6 * third, False
    stalled = len(changes) > _FEWEST_ROUNDS and min(second, third) > 0.85 * min(changes[:-2])
    return len(changes) * max(second, third), stalled
