"""TEBD at growing chi and halving dt, extrapolated to dt = 0. The next run is always the one that helps most."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from ctebd.accuracy.estimates import (
    UNSEEN_BELOW_CUTOFF,
    error_per_loss,
    extrapolated,
    romberg_weights,
    step_error,
    worst,
)
from ctebd.accuracy.ledger import Ledger
from ctebd.accuracy.relaxer import Settings
from ctebd.accuracy.route import Proposal, Route, is_relative
from ctebd.accuracy.runner import Runner
from ctebd.models.pieces import Unresolved
from ctebd.solvers.journal import Entry
from ctebd.solvers.problem import Problem
from ctebd.solvers.tebd.confinement import UNSEEN_LEAK
from ctebd.solvers.tebd.engine import Stepper
from ctebd.solvers.tebd.record import BOUNDS

_CHIS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
_FEWEST_STEP_SIZES, _MOST_STEP_SIZES = 3, 12
_TIGHT, _MODEST_CHI = 1e-6, 24  # past either, one more step size is foreseen
_TRUNCATION_SHARE, _RELAXATION_SHARE = 0.6, 0.05  # of the tolerance
_LOOSEST_RELAXATION, _LOOSEST_PASSAGE = 1e-5, 5e-4  # the flux into a target settles long after any profile
_LARGEST_CUTOFF, _LARGEST_MAGNIFIED_CUTOFF = 1e-4, 1e-10  # the second, where whatever is dropped can grow
_STEADY_GAIN = 3  # a steady state that forgets loses about this many times less when dt is halved
_WORTH_A_RUN = 0.02  # of the truncation error
_MOST_FAILURES = 3  # a larger chi mends some
_ROUNDOFF_PER_GATE = 1e-16
_ROUNDOFF_IN_TOTAL = 1e-15  # of a gate: it is the same at every step, and adds up in log_norm


class Stepped(Route):
    def __init__(self, stepper: Stepper, problem: Problem, ledger: Ledger) -> None:
        super().__init__(problem, ledger)
        loosest = _LOOSEST_PASSAGE if "passage_time" in self.names else _LOOSEST_RELAXATION
        self.stepper, self.enough = stepper, min(self.relaxed(_RELAXATION_SHARE), loosest)
        self.damping = problem.damping if stepper.damped else 1.0
        self.failures = 0
        self._begin()

    def _begin(self) -> None:
        self.chi_index = -1
        self.by_chi: list[tuple[Settings, Entry]] = []  # the runs at the coarsest step
        self.by_dt: list[tuple[Settings, Entry]] = []  # the best run so far at each step
        self.truncation = np.empty(0)  # the largest error that each of those adds to the answer
        self.needs_larger_chi, self.compared_norms = True, False
        self.answer = None

    @cached_property
    def runner(self) -> Runner | None:
        try:
            runner = Runner(self.stepper, self.problem, self.ledger, self.enough)
        except Unresolved as error:
            self.give_up(str(error))
            return None
        # To be in one configuration is a correlation among all sites.
        until, end = self.problem.chain.until, runner.relaxer and runner.relaxer.destination
        if (end and (end.absorbs or not end.suits_damping)) or (until and not until.local):
            self.damping = 1.0
        return runner

    def proposals(self) -> Iterator[Proposal]:
        if not self.runner:
            return
        if self.needs_larger_chi:
            yield from self._larger_chi()
            return
        if self.within_tolerance:
            yield Proposal(0.0, self._confirm)
            return
        assert self.answer
        chi, forgets = _CHIS[self.chi_index], self.runner.forgets
        foreseen = _FEWEST_STEP_SIZES + (self.tolerance < _TIGHT) + (forgets and chi >= _MODEST_CHI)
        to_come = max(0, foreseen - len(self.by_dt))
        allowed = _TRUNCATION_SHARE * self.tolerance * (_STEADY_GAIN**to_come if forgets else 1)
        if (truncation := self.truncation.sum()) > allowed:
            if self.damping < 1 and chi >= _MODEST_CHI and not self.compared_norms and self._stalls():
                yield Proposal(self.by_chi[-1][1].seconds, self._compare_norms)
            yield from self._less_truncation(allowed)
            if not to_come and truncation > max(0.8 * self.answer.error, self.tolerance):
                self.obstacle = self._limit_of_chi() or self.obstacle
                return
        if len(self.by_dt) < _MOST_STEP_SIZES and not self._only_roundoff():
            yield self._halving(len(self.by_dt))
        else:
            self.obstacle = "smaller steps no longer help"

    def _less_truncation(self, allowed: float) -> Iterator[Proposal]:
        """Coarse runs are cheap, so they find the chi that will do before a fine one is made again."""
        losses = {settings.chi: entry["discarded"].max() + 1e-300 for settings, entry in self.by_chi}
        chis, top = np.array([settings.chi for settings, _ in self.by_dt]), _CHIS[self.chi_index]
        expected = self.truncation @ [losses[top] / losses[chi] for chi in chis]
        if (expected > allowed or chis.min() == top) and not self._limit_of_chi():
            yield from self._larger_chi()
        halvings = int((self.truncation * (chis < top)).argmax())
        if chis[halvings] < top and self.truncation[halvings] > _WORTH_A_RUN * self.truncation.sum():
            yield self._halving(halvings)

    def _limit_of_chi(self) -> str:
        if self.chi_index + 1 == len(_CHIS):
            return f"chi = {_CHIS[-1]} is not enough"
        losses = [entry["discarded"].max() for _, entry in self.by_chi]
        stalled = (
            len(losses) > 2 and self.by_chi[-1][0].cutoff <= self.problem.cutoff and losses[-1] >= 0.9 * losses[-2]
        )
        roomy = all(entry["bond_dimension"].max() < _CHIS[self.chi_index] for _, entry in self.by_dt)
        return "round-off or the cutoff allows no better" if stalled and roomy else ""

    def _only_roundoff(self) -> bool:
        """Whether round-off alone is above the tolerance, and the error of the step has sunk into it."""
        floors = {name: self._roundoff() * self.scale(name) for name in self.names}
        sunk = all(self._step_error(name).max() < floors[name] for name in floors)
        return sunk and any(floor > self.tolerance * self.unit(name) for name, floor in floors.items())

    def _step_error(self, name: str) -> np.ndarray:
        return step_error([_compared(entry, name) for _, entry in self.by_dt], self.problem.chain.time_dependent)

    def _stalls(self) -> bool:
        """Whether the last chi changed the answer about as much as the one before it did."""
        changes = [self._distance(self.by_chi[at][1], self.by_chi[at + 1][1]) for at in range(len(self.by_chi) - 1)]
        return len(changes) > 2 and changes[-1] > changes[-3] / 4

    def _larger_chi(self) -> Iterator[Proposal]:
        if self.chi_index + 1 == len(_CHIS):
            self.obstacle = self._limit_of_chi()
            return
        # A larger chi is of no use unless the runs that extrapolate it can be paid for too.
        runs = 2 ** max(_FEWEST_STEP_SIZES, len(self.by_dt)) - 1 if len(self.by_chi) > 1 else 1
        settings = self._settings(self.chi_index + 1, 0)
        seconds = self._forecast(settings)
        foreseen = (2**_FEWEST_STEP_SIZES - 1) * seconds * (runs == 1)
        yield Proposal(runs * seconds, partial(self._run, self.chi_index + 1, settings), foreseen)

    def _halving(self, halvings: int) -> Proposal:
        settings = self._settings(self.chi_index, halvings)
        return Proposal(self._forecast(settings), partial(self._run, self.chi_index, settings))

    def _settings(self, chi_index: int, halvings: int) -> Settings:
        # The cutoff falls as chi grows, so that smaller bonds gain too, and with dt, to drop no more per unit time.
        magnifies = self.problem.follows or not self.problem.conserves
        cutoff = min(self.tolerance, _LARGEST_MAGNIFIED_CUTOFF if magnifies else _LARGEST_CUTOFF)
        cutoff = max(cutoff * 0.1**chi_index / 2**halvings, self.problem.cutoff)
        return Settings(_CHIS[chi_index], cutoff, self.damping, halvings)

    def _forecast(self, settings: Settings) -> float:
        assert self.runner
        return self.runner.forecast(settings, self.by_dt[: settings.halvings + 1][-1] if self.by_dt else None)

    def _run(self, chi_index: int, settings: Settings, room: float) -> None:
        assert self.runner
        entry, self.chi_index = self.runner.run(settings, room), chi_index
        if not entry.done:
            self.needs_larger_chi = True
            self.failures += 1
            self.obstacle = f"a run at chi = {settings.chi} ended as '{entry.solution.status}'"
            self.ended = self.failures == _MOST_FAILURES
            return
        self.by_dt[settings.halvings : settings.halvings + 1] = [(settings, entry)]
        self.by_chi += [(settings, entry)] * (settings.halvings == 0)
        self.needs_larger_chi = len(self.by_chi) < 2
        self._estimate()

    def _roundoff(self) -> float:
        gates = self.problem.chain.N * self.by_dt[-1][1].steps
        return _ROUNDOFF_PER_GATE * (100 + gates) ** 0.75 + (0.0 if self.problem.conserves else 10 * UNSEEN_LEAK)

    def _estimate(self) -> None:
        runs, sizes = [entry for _, entry in self.by_dt], np.abs(romberg_weights(len(self.by_dt)))
        coarse, variables, errors = [entry for _, entry in self.by_chi], dict(runs[-1].solution.variables), {}
        for name in BOUNDS:  # those of the extrapolated vector. No one path leads to a steady state found in stages.
            variables[name] = sizes @ [entry[name] for entry in runs] * (np.nan if self.steady else 1)
        if self.steady and self.problem.conserves:
            variables["norm"] = np.ones(1)
        losses = sizes[:, None] * [entry["discarded"] for entry in runs]
        remaining = sizes * [entry.remaining for entry in runs]
        # A run ends further than asked from being stationary only if truncation keeps it moving.
        fluctuation = remaining * (remaining > sizes * self.enough)
        self.truncation = np.zeros(len(runs))
        for name in self.names:
            values = [_compared(entry, name) for entry in runs]
            variables[name] = extrapolated(values)
            scale = self.scale(name, variables[name])
            per_loss = error_per_loss(
                [_compared(entry, name) for entry in coarse], [entry["discarded"] for entry in coarse], scale
            )
            errors[name] = (losses * per_loss).sum(axis=0) + self._step_error(name)
            errors[name] += scale * (
                self._roundoff() + remaining.sum() + UNSEEN_BELOW_CUTOFF * self.by_dt[-1][0].cutoff
            )
            errors[name] += (name == "log_norm") * _ROUNDOFF_IN_TOTAL * self.problem.chain.N * runs[-1].steps
            own = ((losses * per_loss).max(axis=1) + scale * fluctuation) / self.unit(name)
            self.truncation = np.maximum(self.truncation, own * np.isfinite(variables[name]).any())
        errors = self.pooled(errors)
        with np.errstate(over="ignore"):
            for name in filter(is_relative, self.names):
                variables[name], errors[name] = np.exp(variables[name]), np.expm1(errors[name])
        self.conclude(variables, errors)

    def _distance(self, one: Entry, other: Entry) -> float:
        return max(
            float(worst(_compared(one, name) - _compared(other, name)).max()) / self.unit(name) for name in self.names
        )

    def _compare_norms(self, room: float) -> None:
        """The damped norm drops correlations among many sites at every chi. Where they matter, begin again without."""
        assert self.runner
        self.compared_norms, damped = True, self.by_chi[-1][1]
        own = max(self.tolerance, self._distance(self.by_chi[-2][1], damped) * self.within_tolerance)
        before = None
        for index in range(max(0, self.chi_index - 2), min(self.chi_index + 2, len(_CHIS))):
            entry = self.runner.run(self._settings(index, 0)._replace(damping=1.0), room, is_check=True)
            unsettled = entry.remaining * self.fastest / self.rate_unit * ("gap" in self.names)
            drift = 2 * self._distance(before, entry) if before and entry.done else 0
            if entry.done and self._distance(entry, damped) <= own + drift + unsettled:
                return
            before = entry if entry.done else None
        if before:
            self.damping = 1.0
            self._begin()

    def _confirm(self, room: float) -> None:
        assert self.runner
        if self.damping < 1 and (self.problem.follows or not self.runner.forgets):
            self._compare_norms(room)
            if not self.answer:
                return
        if objection := self.runner.objection(*self.by_dt[-1], room):
            self.refute(objection)
        elif self.runner.redirected:
            self.runner.redirected = False
            self._begin()
        else:
            self.confirmed = True


def _compared(entry: Entry, name: str) -> np.ndarray:
    """A long time has its errors in the exponent, so it is the logarithm that is compared and extrapolated."""
    return np.log(entry[name]) if is_relative(name) else entry[name]
