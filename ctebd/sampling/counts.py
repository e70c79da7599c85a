"""The cumulants of the count, from the counts of independent trajectories."""

import math
from typing import ClassVar

import numpy as np

from ctebd.algorithms.status import NotConverged
from ctebd.sampling import relaxation
from ctebd.sampling.kernel import Schedule
from ctebd.sampling.recurrence import Recurrence
from ctebd.sampling.sampler import PAIRS, Sampler, burn_in
from ctebd.sampling.tables import Moves
from ctebd.sampling.tally import Estimate, Estimates, Tally
from ctebd.sampling.walker import Walker, batch_size
from ctebd.states.mps import MPS
from ctebd.states.particles import Particles

_POWERS = np.arange(7)  # the variance of a third cumulant needs the sixth moment
_SEVERAL_CLASSES = "the start may lead to several closed classes, so the cumulants need not grow in proportion to time"


class Counts(Tally):
    """Of pairs of counts x and y along one trajectory. It estimates the cumulants of y less those of x."""

    kept: ClassVar[tuple[str, ...]] = (*Tally.kept, "centres")

    def __init__(self, moves: Moves) -> None:
        super().__init__(moves, (), (), ())
        self.centres: np.ndarray | None = None  # the means of the first batch, which keep the powers small

    def add_pairs(self, pairs: np.ndarray) -> None:
        """Shaped (x or y, time, trajectory)."""
        if self.centres is None:
            self.centres = pairs.mean(axis=2, keepdims=True)
        deviations = pairs - self.centres
        x, y = deviations[..., None] ** _POWERS
        self.sums = {
            "powers": self.sums.get("powers", 0.0) + x.swapaxes(1, 2) @ y,  # time, power of x, power of y
            "farthest": np.maximum(self.sums.get("farthest", 0.0), np.abs(deviations).max(axis=(0, 2))),
        }

    def estimates(self, count: float) -> Estimates:
        assert self.centres is not None
        means, errors = np.empty((2, len(self.sums["powers"]), 3))
        for at, moments in enumerate(self.sums["powers"] / count):
            (of_x, by_x), (of_y, by_y) = _cumulants(moments[:, 0], count), _cumulants(moments[0], count)
            means[at] = of_y - of_x
            for order in range(3):
                influence = np.zeros((4, 4))
                influence[0] += by_y[order]
                influence[:, 0] -= by_x[order]
                variance = sum(
                    own * np.vdot(influence, moments[i : i + 4, j : j + 4]) for (i, j), own in np.ndenumerate(influence)
                )
                errors[at, order] = math.sqrt(max(variance, 0.0) / (count - 1))
        means[:, 0] += (self.centres[1] - self.centres[0])[:, 0]
        step = max(abs(event.count) for event in self.chain.events)
        farthest = np.maximum(self.sums["farthest"], step)
        return {"cumulants": Estimate(means, errors, np.maximum(farthest, farthest**3) / count, count)}


def _cumulants(moments: np.ndarray, n: float) -> tuple[np.ndarray, np.ndarray]:
    """Unbiased, from a sample's moments. With them, how each feels one more sample, as a cubic in its value."""
    mean = moments[1]
    second, third = moments[2] - mean**2, moments[3] - 3 * mean * moments[2] + 2 * mean**3
    deviation = np.polynomial.Polynomial([-mean, 1.0])
    influences = deviation, deviation**2 - second, deviation**3 - 3 * second * deviation - third
    unbiased = [mean, second * n / (n - 1), third * n**2 / ((n - 1) * (n - 2)) if n > 2 else math.nan]
    return np.array(unbiased), np.array([np.pad(own.coef, (0, 4 - len(own.coef))) for own in influences])


class CountSampler(Sampler):
    """At `steady` it takes their growth from a time T to 2 T, where T is long enough for the start to be forgotten."""

    def _from_limit(self, walker: Walker, start: MPS | Particles) -> Estimates:
        recurrence = Recurrence(walker, start)
        if not self.steady:
            return self._after_relaxing(walker, recurrence)
        if recurrence.anchor is None:
            raise NotConverged(_SEVERAL_CLASSES)
        window = relaxation.relax(walker, recurrence, PAIRS, f"search for {self.name}")[0]
        time = burn_in(window, self.problem.settings.trajectories)
        self.notes, self.moments = {"burn_in": time}, np.array([time, 2 * time])
        mean, error, grain, independent = self._independent(recurrence.draw)["cumulants"]
        return {"cumulants": Estimate(mean / time, error / time, grain / time, independent)}

    def _tally(self, averaged: list[str] | None = None) -> Counts:
        return Counts(self.walker.moves)

    def _batch_size(self) -> int:
        chain = self.problem.chain
        return batch_size(8 * len(self._timetable[0].ends) * (chain.N * chain.d + len(self.walker.moves)))

    def _add(self, tally: Tally, sites: np.ndarray, rng: np.random.Generator) -> None:
        assert isinstance(tally, Counts)
        (ends, sample, *_), rates = self._timetable
        batch = self.walker.run(sites, Schedule(ends, np.full(len(ends), -1), slot_length=1), rng, rates)
        counts = (batch.fired @ self.walker.moves.counts).cumsum(axis=1)[:, sample >= 0].T  # moment, trajectory
        tally.add_pairs(counts[:, None] if self.steady else np.stack([0 * counts, counts]))
