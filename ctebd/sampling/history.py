"""Single histories, for the observable `trajectory`."""

import math
from dataclasses import replace

import numpy as np

from ctebd.questions.problem import Problem
from ctebd.questions.trajectory import seed_of
from ctebd.sampling.progress import Progress
from ctebd.sampling.sampler import Sampler
from ctebd.sampling.starts import Draw
from ctebd.sampling.tally import Estimate, Estimates
from ctebd.sampling.walker import Walker, for_time, timetable

_TRIED = 256  # trajectories, of which one must survive an `until`


class _Firsts(Sampler):
    """Draws one configuration at each time. It is NaN if no trajectory lasts so long."""

    def _independent(self, draw: Draw) -> Estimates:
        rng = self._random(0, 0)
        batch = self._run(draw(_TRIED if self.problem.operator.target else 1, rng), rng)
        alive = batch.stopped > self.moments[:, None]  # time, trajectory
        firsts = batch.samples[np.arange(len(alive)), :, alive.argmax(axis=1)]
        firsts = np.where(alive.any(axis=1, keepdims=True), firsts, np.nan)
        return {"trajectory": Estimate(firsts, firsts, firsts, 1)}

    def _along(self, walker: Walker, window: float, sites: np.ndarray) -> Estimates:
        """The search for the window is the same for every seed, so it is gone through once more."""
        return self._independent(lambda count, rng: walker.run(sites[:count], for_time(2 * window), rng).sites)


def sampled_firsts(problem: Problem, progress: Progress) -> np.ndarray:
    """Shaped (time, site), for a point that has no vector to draw from."""
    return _Firsts(replace(problem, observables=()).using(trajectories=_TRIED), progress).estimates()["trajectory"].mean


def followed(problem: Problem, firsts: np.ndarray, progress: Progress) -> np.ndarray:
    """Shaped (time, lag, site). It is NaN where there is no first configuration, and once `until` is met."""
    walker = Walker(problem.operator, progress)
    histories = np.full((len(firsts), len(problem.history), problem.chain.N), np.nan)
    for time, first, history in zip(problem.times, firsts, histories, strict=True):
        if np.isnan(first).any():
            continue
        now = time if problem.chain.time_dependent and math.isfinite(time) else 0.0
        moments, rows = np.unique([now, *(now + np.array(problem.history))], return_inverse=True)
        schedule, rates = timetable(walker, moments)
        # Every trajectory begins at time 0, so this one is held still until its own time.
        held = np.where(schedule.ends[: len(rates.high), None] <= now, 0.0, rates.high) if now else rates.high
        rng = np.random.default_rng(seed_of(problem, time, 1))
        batch = walker.run(first[None], schedule, rng, rates._replace(high=held))
        history[:] = np.where(moments[:, None] < batch.stopped[0], batch.samples[:, :, 0], np.nan)[rows[1:]]
    return histories
