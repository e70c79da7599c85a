"""Sums over sampled configurations, and the means and standard errors that follow from them."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from ctebd.algorithms.snapshots import Resumable
from ctebd.compiling import jit
from ctebd.models.chain import Chain, Event
from ctebd.sampling.tables import Moves

OF_SITES = ("density", "occupation", "coverage")
SCALARS = ("mean_density", "count_rate")
_COVARIANCES = ("correlation", "two_time")


class Estimate(NamedTuple):
    """Time is the first axis."""

    mean: np.ndarray
    error: np.ndarray
    grain: np.ndarray  # (time,): by how much one more sample could move a mean
    independent: float | np.ndarray  # the number of values whose scatter gave the error


class Lagging(NamedTuple):
    """For `two_time`, samples are taken at more moments than the times."""

    origin: int  # from 0
    now: np.ndarray  # (time,): which moment each is
    later: np.ndarray  # (time, lag)


Estimates = dict[str, Estimate]
Sums = dict[str, np.ndarray]


def from_occupation(name: str, occupation: np.ndarray, chain: Chain) -> np.ndarray:
    """One of OF_SITES, from an array whose last axes are (site, state)."""
    if name == "occupation":
        return occupation
    density = (occupation * chain.contents)[..., 1:].sum(axis=-1)
    covered = density.copy()
    for behind in range(1, chain.footprint if name == "coverage" else 1):
        covered[..., behind:] += density[..., :-behind]
        if chain.lattice.periodic:
            covered[..., :behind] += density[..., -behind:]
    return covered


class Tally(Resumable):
    """Samples are independent, unless they come in families. Then only the families are."""

    kept: ClassVar[tuple[str, ...]] = ("sums", "_family", "_spread", "blocked")

    def __init__(
        self,
        moves: Moves,
        names: Sequence[str],
        patterns: Sequence[tuple[int, ...]],
        times: Sequence[float],
        averaged: Sequence[str] = (),
        lagging: Lagging | None = None,
    ) -> None:
        """Those of the names that are `averaged` are not taken from samples, but given to `close_family`."""
        self.chain, self.patterns, self.lagging = moves.chain, patterns, lagging
        self.names = tuple(name for name in dict.fromkeys(names) if name not in averaged)
        self.sums: Sums = {}  # over all samples
        self._family: Sums = {}  # over those of the family that is still open
        self._spread: Sums = {}  # of the closed families' means and their squares, weighted by size
        self.times, self.blocked = np.array(times), np.zeros(self.chain.N)  # events that a capacity had no room for
        if "current" in names:
            bond, move, particles = moves.crossings()
            rates = [moves.rates(time)[move] for time in (times if self.chain.time_dependent else [0.0])]
            weights = np.broadcast_to(particles * np.array(rates), (len(times), len(move))).copy()
            bonds = self.chain.lattice.bonds(self.chain.N)
            key_start = np.concatenate([[0], moves.needs.cumsum(dtype=np.int64)])
            where = np.searchsorted(bond, np.arange(bonds + 1)), move, key_start, *np.divmod(moves.keys, self.chain.d)
            self._hops = (weights, *where)
            self._largest_current = np.array([np.bincount(bond, np.abs(row), bonds) for row in weights], dtype=float)

    def add(self, samples: np.ndarray, related: bool = False) -> None:
        """`samples` is shaped (moment, site, sample). Related ones join the open family."""
        sums = {"count": np.array(float(samples.shape[2]))}
        now = samples[self.lagging.now] if self.lagging else samples
        for name in dict.fromkeys("occupation" if name in OF_SITES else name for name in self.names):
            sums[name] = self._lagged(samples) if name == "two_time" else self._sum(name, now)
        self.sums = _added(self.sums, sums)
        if related:
            self._family = _added(self._family, sums)

    def close_family(self, averages: Sums) -> None:
        """Families are of one size. `averages` are this one's means of observables that are not among `names`."""
        more = {"count": np.array(1.0)} | {name: np.stack([mean, mean**2]) for name, mean in averages.items()}
        for name in self.names:
            if name in _COVARIANCES:
                both, a, b = self._factors(name, self._family)
                more[name] = np.stack(np.broadcast_arrays(both, a, b, both**2, both * a, both * b, a**2, a * b, b**2))
            else:
                mean = self._moments(name, self._family)[0]
                more[name] = np.stack([mean, mean**2])
        self._spread, self._family = _added(self._spread, more), {}

    def estimates(self, count: float) -> Estimates:
        """`count` is the number of samples, or of the spans of time between them."""
        found, families = {}, float(self._spread.get("count", 0))
        for name in dict.fromkeys([*self.names, *(name for name in self._spread if name != "count")]):
            error = np.zeros(1)
            if families:
                moments = self._spread[name] / families
                mean = moments[0]
                variance = _variance_of_covariance(*moments) if name in _COVARIANCES else moments[1] - mean**2
                error = np.sqrt(np.maximum(variance, 0) / (families - 1))
            if name in self.names:
                mean, variance = self._moments(name, self.sums)
                error = np.maximum(error, np.sqrt(np.maximum(variance, 0) / (count - 1 or np.nan)))
            found[name] = Estimate(mean, error, self._largest(name) / count, families or count)
        return found

    def _largest(self, name: str) -> np.ndarray:
        """The range of a sampled value, at each time."""
        if name == "count_rate":
            return np.sum([abs(own.count) * own.rates_at(self._now).sum(axis=1) for own in self.chain.events], axis=0)
        return self._largest_current.max(axis=1) if name == "current" else np.ones(len(self.times))

    @property
    def _now(self) -> np.ndarray:
        return np.nan_to_num(self.times, posinf=0.0)

    def _rates(self, event: Event, sites: np.ndarray, time: float) -> np.ndarray:
        """Shaped (place, sample)."""
        ready = (sites[self.chain.sites(event)] == np.array(event.source)[:, None]).all(axis=1)
        return self.chain.rates(event, time)[:, None] * ready

    def _scalar(self, name: str, sites: np.ndarray, time: float) -> np.ndarray:
        """One of SCALARS, in each sample."""
        if name == "mean_density":
            return self.chain.contents[sites].mean(axis=0)
        rates = (
            event.count * self._rates(event, sites, time).sum(axis=0) for event in self.chain.events if event.count
        )
        return sum(rates, np.zeros(sites.shape[1]))

    def _factors(self, name: str, sums: Sums) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of a covariance: the mean of the product, that of the one factor, and that of the other."""
        shares = sums[name] / sums["count"]
        if name == "two_time":
            return shares[0], shares[1], shares[2]
        density = np.diagonal(shares, axis1=1, axis2=2)
        return shares, density[:, :, None], density[:, None, :]

    def _sum(self, name: str, samples: np.ndarray) -> np.ndarray:
        N, d = self.chain.N, self.chain.d
        if name == "occupation":
            return np.stack([_count(samples == state) for state in range(d)], axis=-1)
        if name == "current":
            sums = np.zeros((2, *self._largest_current.shape))
            _sum_currents(samples, *self._hops, np.zeros(samples.shape[2]), np.zeros(samples.shape[2], np.uint8), sums)
            if not self.chain.lattice.is_open:
                sums[..., 0] = np.nan
            return sums
        if name == "overflow":  # there is no capacity
            return np.zeros((2, len(samples)))
        if name in SCALARS:
            values = np.array([self._scalar(name, own, time) for own, time in zip(samples, self._now, strict=True)])
            return np.stack([values.sum(axis=-1), (values**2).sum(axis=-1)])
        if name == "triple":
            return self._count_runs(samples > 0, (1, 1, 1))
        if name == "pattern":
            runs = [self._count_runs(samples, pattern) for pattern in self.patterns]
            return np.reshape(runs, (len(runs), len(samples), N)).swapaxes(0, 1)
        if name == "particle_number":
            return _histograms((samples > 0).sum(axis=1), N + 1)
        if name == "probabilities":
            return _histograms(d ** np.arange(N)[::-1] @ samples, d**N)
        occupied = (samples > 0).astype(np.float32)  # exact for the counts of one batch
        return (occupied @ occupied.swapaxes(1, 2)).astype(float)

    def _lagged(self, samples: np.ndarray) -> np.ndarray:
        """Shaped (3, time, lag, site): how often both were occupied, the origin, and the site."""
        assert self.lagging
        occupied, (origin, now, later) = samples > 0, self.lagging
        both = [_count(occupied[moments] & occupied[own, origin]) for own, moments in zip(now, later, strict=True)]
        each = _count(occupied)
        return np.stack(np.broadcast_arrays(np.array(both), each[now, origin, None, None], each[later]))

    def _count_runs(self, samples: np.ndarray, run: tuple[int, ...]) -> np.ndarray:
        counts = np.full(samples.shape[:2], np.nan)
        if len(run) <= self.chain.N:
            sites = self.chain.lattice.runs(self.chain.N, len(run))
            matches = samples[:, sites[:, 0]] == run[0]
            for offset, state in enumerate(run[1:], 1):
                matches &= samples[:, sites[:, offset]] == state
            counts[:, : len(sites)] = _count(matches)
        return counts

    def _moments(self, name: str, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and the variance of a single sample."""
        count = float(sums["count"])
        if name in ("current", "overflow", *SCALARS):
            mean, square = sums[name] / count
            return mean, square - mean**2
        if name in _COVARIANCES:
            return _covariance(*self._factors(name, sums), count)
        share = (from_occupation(name, sums["occupation"], self.chain) if name in OF_SITES else sums[name]) / count
        return share, share * (1 - share)


def _added(sums: Sums, more: Sums) -> Sums:
    """New arrays, since the old ones may have been committed."""
    return {name: np.asarray(sums.get(name, 0.0) + value) for name, value in more.items()}


def _count(matches: np.ndarray) -> np.ndarray:
    return matches.sum(axis=2, dtype=np.uint32).astype(float)


def _covariance(both: np.ndarray, a: np.ndarray, b: np.ndarray, n: float) -> tuple[np.ndarray, np.ndarray]:
    """Unbiased, and the variance of a single sample."""
    covariance, spreads, others = both - a * b, a * (1 - a) * b * (1 - b), n - 1 or np.nan
    fourth_moment = (1 - 2 * a) * (1 - 2 * b) * covariance + spreads
    return covariance * n / others, fourth_moment - covariance**2 + (covariance**2 + spreads) / others


def _variance_of_covariance(*means: np.ndarray) -> np.ndarray:
    """Among families, to first order. From the means of a family's three `_factors`, and of their products."""
    both, a, b, square, both_a, both_b, aa, ab, bb = means
    return square + b**2 * aa + a**2 * bb - 2 * (b * both_a + a * both_b - a * b * ab) - (both - 2 * a * b) ** 2


def _histograms(values: np.ndarray, size: int) -> np.ndarray:
    return np.array([np.bincount(row, minlength=size) for row in values])


@jit(fastmath={"reassoc"}, _nrt=False)  # free to reorder sums, it takes many samples at once
def _sum_currents(
    samples: np.ndarray,
    weights: np.ndarray,
    bond_start: np.ndarray,
    moves: np.ndarray,
    key_start: np.ndarray,
    sites: np.ndarray,
    states: np.ndarray,
    current: np.ndarray,
    ready: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill `sums`, shaped (power, time, bond), from the rates of the hops that are possible in each sample."""
    count = samples.shape[2]
    for time in range(len(samples)):
        for bond in range(len(bond_start) - 1):
            for sample in range(count):
                current[sample] = 0.0
            for entry in range(bond_start[bond], bond_start[bond + 1]):
                for sample in range(count):
                    ready[sample] = 1
                for key in range(key_start[moves[entry]], key_start[moves[entry] + 1]):
                    row, state = samples[time, sites[key]], np.uint8(states[key])
                    for sample in range(count):
                        ready[sample] &= row[sample] == state
                weight = weights[time, entry]
                for sample in range(count):
                    current[sample] += weight * ready[sample]
            total = squares = 0.0
            for sample in range(count):
                total += current[sample]
                squares += current[sample] * current[sample]
            sums[0, time, bond], sums[1, time, bond] = total, squares
