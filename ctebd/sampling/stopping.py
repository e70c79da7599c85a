"""Sample a process that `until` stops: how many survive, for how long, and what the survivors look like."""

import math
from collections.abc import Sequence

import numpy as np

from ctebd.classes.diagram import Undecided
from ctebd.classes.fate import Fate
from ctebd.questions.problem import Problem
from ctebd.sampling import traps
from ctebd.sampling.number_tally import tally_for
from ctebd.sampling.progress import Progress
from ctebd.sampling.recurrence import FIRST_SWEEPS
from ctebd.sampling.sampler import Sampler
from ctebd.sampling.tables import Moves
from ctebd.sampling.tally import Estimate, Estimates, Tally
from ctebd.sampling.walker import for_attempts, for_time
from ctebd.sampling.widths import SIGMAS, half_width
from ctebd.states.initial import uniform
from ctebd.states.observables import Views, of_the_state
from ctebd.states.state import OnCells

_UNMET = "some trajectories did not meet the target of until"


class Survivors(Tally):
    """Each time has its own survivors, and so a tally of its own."""

    kept = ("sums", "each", "blocked")

    def __init__(self, moves: Moves, problem: Problem, times: Sequence[float]) -> None:
        super().__init__(moves, (), (), times)
        self.problem, names, tally = problem, of_the_state(problem.observables), tally_for(problem.chain)
        self.each = [tally(moves, names, problem.patterns, [time]) for time in times] if names else []

    def add_stopped(self, samples: np.ndarray, stopped: np.ndarray) -> None:
        alive, ended = (stopped > self.times[:, None]) | np.isinf(stopped), stopped[np.isfinite(stopped)]
        for tally, sites, own in zip(self.each, samples, alive, strict=False):
            tally.add(np.ascontiguousarray(sites[None][:, :, own]))
        self.sums = {
            "alive": self.sums.get("alive", 0.0) + alive.sum(axis=1),
            "lived": self.sums.get("lived", 0.0) + np.array([ended.sum(), ended @ ended]),
            "longest": np.maximum(self.sums.get("longest", 0.0), [ended.max(initial=0.0)]),
        }

    def estimates(self, count: float) -> Estimates:
        alive = self.sums["alive"]
        share, ones = alive / count, np.ones(len(alive))
        found = {"survival": Estimate(share, np.sqrt(share * (1 - share) / (count - 1)), ones / count, count)}
        if "passage_time" in self.problem.observables and math.isinf(self.times[-1]):
            mean, square = self.sums["lived"][:, None] / count
            error = np.sqrt(np.maximum(square - mean**2, 0) / (count - 1))
            timed = Estimate(mean, error, self.sums["longest"] / count, count)
            found["passage_time"] = Estimate(np.inf * ones, 0 * ones, 0 * ones, count) if alive.any() else timed
        if not self.each:
            return found
        views = Views(OnCells.of_sites(uniform(self.chain)), self.problem.operator, patterns=self.problem.patterns)
        shapes = views.measure(self.each[0].names)
        blanks = {name: np.nan * value[None] for name, value in shapes.items()}
        unknown = {name: Estimate(blank, blank, np.ones(1), 2) for name, blank in blanks.items()}
        parts = [tally.estimates(own) if own > 1 else unknown for tally, own in zip(self.each, alive, strict=True)]
        for name in shapes:
            found[name] = Estimate(
                *(np.concatenate([np.atleast_1d(part[name][i]) for part in parts]) for i in range(4))
            )
        return found


class StoppedSampler(Sampler):
    """At `steady`, each trajectory runs until it has met the target, or never can."""

    def __init__(self, problem: Problem, progress: Progress) -> None:
        super().__init__(problem, progress)
        self.relaxes, self.safe = False, None
        fate = problem.classes
        assert isinstance(fate, Fate)
        try:
            self.safe = fate.safe if self.steady and not fate.certain else None
        except Undecided as error:
            self.warnings.append(f"rare trajectories may never meet the target of until, since {error}")

    def estimates(self) -> Estimates:
        found = super().estimates()
        for time, share in zip(self.times, found["survival"].mean, strict=True):
            if share * self.problem.settings.trajectories < 1.5 and of_the_state(self.problem.observables):
                self.warnings.append(f"too few trajectories survive to t = {time:g} to say what they look like")
                break
        if "passage_time" in found and np.isfinite(found["passage_time"].mean[0]):
            found["passage_time"] = self._allowing_for_traps(found["passage_time"])
        return found

    def _allowing_for_traps(self, time: Estimate) -> Estimate:
        """Raises an objection unless the whole vector or the rates show that no unseen history rules the mean."""
        (operator, decides), count = traps.deciding_part(self.problem.operator), self.problem.settings.trajectories
        if (exact := traps.exact_mean_time(operator, decides, self.problem.initial)) is not None:
            if abs(exact - time.mean[0]) > half_width(time.error, time.grain, count)[0]:
                self.objection = f"the samples missed a trap, which makes passage_time {exact:.6g}; use method: exact"
            return time
        longest = traps.longest_mean_time(operator)
        if math.isinf(longest):
            self.objection = "passage_time may rest on a trap that no sample met, since the rates do not rule one out"
            return time
        # A tolerance takes as many samples as the wider error asks for.
        unseen = SIGMAS**2 * longest / time.mean[0]
        if self.problem.settings.tolerance is None and count < unseen:
            self.objection = f"passage_time may rest on a trap that takes {unseen:.2g} trajectories to rule out"
        return time._replace(grain=np.maximum(time.grain, longest / count))

    def _tally(self, averaged: list[str] | None = None) -> Survivors:
        return Survivors(self.walker.moves, self.problem, [math.inf] if self.steady else self.times.tolist())

    def _add(self, tally: Tally, sites: np.ndarray, rng: np.random.Generator) -> None:
        assert isinstance(tally, Survivors)
        if self.safe:
            tally.add_stopped(sites[:0], self._fates(sites, rng))
        else:
            batch = self.walker.run(sites, for_time(), rng, search=_UNMET) if self.steady else self._run(sites, rng)
            tally.add_stopped(batch.samples, batch.stopped)

    def _fates(self, sites: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Finite for those that meet the target. When they do is of no interest, since the mean time is infinite."""
        assert self.safe
        stopped, waiting, attempts = np.full(len(sites), np.inf), np.arange(len(sites)), FIRST_SWEEPS * sites.shape[1]
        while waiting.size:
            batch = self.walker.run(sites, for_attempts(attempts), rng, search=_UNMET)
            stopped[waiting], open_ended = batch.stopped, np.isinf(batch.stopped) & ~self.safe.contains(batch.sites)
            sites, waiting, attempts = batch.sites[open_ended], waiting[open_ended], 2 * attempts
        return stopped
