"""The tally of a model with capacities, in which a sampled value is a number and not just 0 or 1."""

import numpy as np

from ctebd.models.chain import Chain, Event
from ctebd.questions.catalogue import OBSERVABLES
from ctebd.sampling.tally import Lagging, Sums, Tally


class NumberTally(Tally):
    """Each of its own sums has the powers that a mean and its variance need along the first axis."""

    def _sum(self, name: str, samples: np.ndarray) -> np.ndarray:
        chain = self.chain
        if name == "occupation":
            keys = samples + chain.d * np.arange(len(samples) * chain.N).reshape(-1, chain.N, 1)
            return np.bincount(keys.ravel(), minlength=len(samples) * chain.N * chain.d).reshape(-1, chain.N, chain.d)
        if name == "particle_number":
            totals = samples.sum(axis=1, dtype=np.int64)
            return np.array([np.bincount(row, minlength=chain.most_particles + 1) for row in totals])
        if name == "correlation":
            return np.stack([_products(own, own) for own in samples], axis=1)
        if name in ("current", "overflow"):
            rates = self._currents if name == "current" else self._overflow
            values = np.array([rates(own, time) for own, time in zip(samples, self._now, strict=True)])
            return np.stack([values.sum(axis=-1), (values**2).sum(axis=-1)])
        return super()._sum(name, samples)

    def _lagged(self, samples: np.ndarray) -> np.ndarray:
        assert isinstance(self.lagging, Lagging)
        origin, now, later = self.lagging
        pairs = [
            [_products(samples[own, origin, None], samples[lag])[:, 0] for lag in lags]
            for own, lags in zip(now, later, strict=True)
        ]
        return np.moveaxis(np.array(pairs), 2, 0)

    def _factors(self, name: str, sums: Sums) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        both, a, b = sums[name][:3] / sums["count"]
        return both, a, b

    def _moments(self, name: str, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        count = float(sums["count"])
        if name == "density":
            shares = sums["occupation"] / count
            mean = shares @ self.chain.contents
            return mean, (shares * (self.chain.contents - mean[..., None]) ** 2).sum(axis=-1)
        if name not in ("correlation", "two_time"):
            return super()._moments(name, sums)
        ab, a, b, aa, bb, aab, abb, aabb = sums[name] / count
        covariance, spreads, others = ab - a * b, (aa - a**2) * (bb - b**2), count - 1 or np.nan
        fourth = aabb - 2 * b * aab - 2 * a * abb + b**2 * aa + a**2 * bb + 4 * a * b * ab - 3 * (a * b) ** 2
        return covariance * count / others, fourth - covariance**2 + (covariance**2 + spreads) / others

    def _largest(self, name: str) -> np.ndarray:
        chain = self.chain
        if name == "overflow":
            adding = [event for event in chain.events if event.change and max(event.change.steps) > 0]
            return sum((event.rates_at(self._now).max(axis=1) for event in adding), np.zeros(len(self._now)))
        return super()._largest(name) * float(chain.d - 1) ** OBSERVABLES[name].power

    def _currents(self, sites: np.ndarray, time: float) -> np.ndarray:
        """Shaped (bond, sample)."""
        chain = self.chain
        current = np.zeros((chain.lattice.bonds(chain.N), sites.shape[1]))
        for event in chain.events:
            if crossings := list(chain.crossings(event)):
                rates = self._rates(event, sites, time, blocked=False)
                for bonds, particles in crossings:
                    np.add.at(current, bonds, particles[:, None] * rates)
        if not chain.lattice.is_open:
            current[0] = np.nan
        return current

    def _overflow(self, sites: np.ndarray, time: float) -> np.ndarray:
        rates = (self._rates(event, sites, time, blocked=True).sum(axis=0) for event in self.chain.events)
        return sum(rates, np.zeros(sites.shape[1]))

    def _rates(self, event: Event, sites: np.ndarray, time: float, blocked: bool = False) -> np.ndarray:
        """Shaped (place, sample): where there is room, or if `blocked` where there is none."""
        change, numbers = event.change, [sites[column] for column in self.chain.sites(event).T]
        assert change
        kinds = change.kinds[event.places, None]
        factors = change.factor(kinds, numbers) * (change.fits(kinds, numbers) != blocked)
        return self.chain.rates(event, time)[:, None] * factors


def tally_for(chain: Chain) -> type[Tally]:
    return NumberTally if chain.capacities else Tally


def _products(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each a in one and b in the other, shaped (site, sample): the sums of ab, a, b, aa, bb, aab, abb, aabb."""
    powers = [[own.astype(float) ** power for power in range(3)] for own in (one, other)]
    pairs = (1, 1), (1, 0), (0, 1), (2, 0), (0, 2), (2, 1), (1, 2), (2, 2)
    return np.array([powers[0][first] @ powers[1][second].T for first, second in pairs])
