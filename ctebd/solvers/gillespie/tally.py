"""Counts over sampled configurations, and the means and standard errors that follow from them."""

import numpy as np

from ctebd.models.chain import Chain
from ctebd.solvers.gillespie.kernel import count_pairs
from ctebd.solvers.problem import Problem

Estimate = tuple[np.ndarray, np.ndarray]  # the mean, and the variance of a single sample


class Tally:
    """Every array of counts has time as its first axis."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.N, self.d = problem, problem.chain.N, problem.chain.d
        self.counts = {"pairs": np.zeros((len(problem.times), self.N - 1, self.d, self.d))}

    def add(self, samples: np.ndarray) -> None:
        """`samples` is shaped (trajectory, time, site)."""
        count_pairs(samples, self.counts["pairs"])
        for name in set(self.problem.observables):
            if (counts := self._count(name, samples)) is not None:
                self.counts[name] = self.counts.get(name, 0.0) + counts

    def variables(self) -> dict[str, np.ndarray]:
        variables, n = {}, self.problem.trajectories
        for name in self.problem.observables:
            variables[name], variance = self._estimate(name, n)
            variables[f"{name}_error"] = np.sqrt(np.maximum(variance, 0) / (n - 1 or np.nan))
        return variables

    def _count(self, name: str, samples: np.ndarray) -> np.ndarray | None:
        if name == "triple":
            return _count_runs(samples > 0, (1, 1, 1))
        if name == "pattern":
            runs = [_count_runs(samples, pattern) for pattern in self.problem.patterns]
            return np.reshape(runs, (len(runs), *samples.shape[1:])).swapaxes(0, 1)
        if name == "particle_number":
            return _histograms(np.count_nonzero(samples, axis=2), self.N + 1)
        if name == "probabilities":
            return _histograms(samples @ self.d ** np.arange(self.N)[::-1], self.d**self.N)
        if name == "correlation":
            occupied = (samples > 0).swapaxes(0, 1).astype(np.float32)  # exact for the counts of one batch
            return (occupied.swapaxes(1, 2) @ occupied).astype(float)
        return None

    def _estimate(self, name: str, n: int) -> Estimate:
        pairs = self.counts["pairs"]
        singles = np.concatenate([pairs.sum(axis=3), pairs[:, -1:].sum(axis=2)], axis=1)
        if name == "current":
            at_entry, inside, at_exit = _current_weights(self.problem.chain)
            parts = (singles[:, :1], at_entry), (pairs, inside), (singles[:, -1:], at_exit)
            mean, square = (
                np.hstack([(c * w**power).reshape(*c.shape[:2], -1).sum(axis=2) for c, w in parts]) / n
                for power in (1, 2)
            )
            return mean, square - mean**2
        if name == "correlation":
            return _covariance(self.counts[name] / n, n)
        share = (self.counts | {"occupation": singles, "density": singles[..., 1:].sum(axis=2)})[
            name.replace("coverage", "density")
        ] / n
        return share, share * (1 - share)


def _covariance(both: np.ndarray, n: int) -> Estimate:
    """The unbiased covariance of two indicators, from how often both are 1."""
    density = np.diagonal(both, axis1=1, axis2=2)
    a, b = density[:, :, None], density[:, None, :]
    covariance, spreads, others = both - a * b, a * (1 - a) * b * (1 - b), n - 1 or np.nan
    fourth_moment = (1 - 2 * a) * (1 - 2 * b) * covariance + spreads
    return covariance * n / others, fourth_moment - covariance**2 + (covariance**2 + spreads) / others


def _count_runs(samples: np.ndarray, run: tuple[int, ...]) -> np.ndarray:
    counts, starts = np.full(samples.shape[1:], np.nan), samples.shape[2] - len(run) + 1
    if starts > 0:
        matches = np.ones((*samples.shape[:2], starts), dtype=bool)
        for offset, state in enumerate(run):
            matches &= samples[..., offset : offset + starts] == state
        counts[:, :starts] = matches.sum(axis=0)
    return counts


def _histograms(values: np.ndarray, size: int) -> np.ndarray:
    return np.array([np.bincount(column, minlength=size) for column in values.T])


def _current_weights(chain: Chain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    at_ends, inside = np.zeros((2, chain.d)), np.zeros((chain.N - 1, chain.d, chain.d))
    for event in chain.events:
        for bonds, particles in chain.crossings(event):
            if event.boundary:
                at_ends[bonds // chain.N, event.source[0]] += particles * chain.rates(event, 0.0)
            else:
                inside[(bonds - 1, *event.source)] += particles * chain.rates(event, 0.0)
    return at_ends[0], inside, at_ends[1]
