"""A cheap Jacobian of a steady state: the balance of each site, linearised about the true occupations.

It takes sites as independent, apart from the room that a particle with a footprint needs. That is the closure of
MacDonald, Gibbs and Pipkin. It only steers a fit, whose residuals come from the master equation.

The unknowns are the changes of the occupations of all states but the empty one, flattened as (site, state).
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lstsq, null_space

from ctebd.models.chain import Chain, Event
from ctebd.varying.derivatives.changes import Changes
from ctebd.varying.derivatives.found import Arrays

CLOSED = ("density", "occupation", "coverage", "mean_density", "current", "count_rate")
MOST_UNKNOWNS = 4000  # its matrices are dense
_LEAST = 1e-9  # an occupation is taken to be at least this


class Closure:
    def __init__(self, chain: Chain, occupation: np.ndarray) -> None:
        self._chain, self._occupation = chain, np.maximum(occupation, _LEAST)
        self._size = chain.N * (chain.d - 1)

    def jacobian(self, changes: Changes, names: tuple[str, ...]) -> Arrays:
        """With time as the first axis, and the directions as the last."""
        from ctebd.sampling.tally import from_occupation  # loads numba

        chain = self._chain
        moved, slopes = self._response(changes), {event: self._slopes(event) for event in chain.events}
        filled = moved.reshape(chain.N, chain.d - 1, -1)
        occupation = np.concatenate([-filled.sum(axis=1, keepdims=True), filled], axis=1)
        current, count = changes.currents(self._flux), changes.counts(self._flux)
        for event, slope in slopes.items():
            flux = slope @ moved
            count += event.count * flux.sum(axis=0)
            for bonds, particles in chain.crossings(event):
                np.add.at(current, bonds, particles[:, None] * flux)
        if not chain.lattice.is_open:
            current[0] = np.nan
        found = {"current": current, "count_rate": count, "mean_density": filled.sum(axis=1).mean(axis=0)}
        for name in set(names) - found.keys():
            found[name] = np.moveaxis(from_occupation(name, np.moveaxis(occupation, -1, 0), chain), 0, -1)
        return {name: found[name][None] for name in names}

    def _response(self, changes: Changes) -> np.ndarray:
        """Shaped (unknown, direction).

        The closure's own gains and losses do not quite balance, so each is taken relative to its total. A common factor
        on all rates then changes nothing, as is right.
        """
        events = self._chain.events
        steps = sparse.hstack([self._steps(event) for event in events]).tocsr()
        flux = np.concatenate([self._flux(event) for event in events])
        totals = [np.maximum((sign * steps).maximum(0) @ flux, _LEAST**2) for sign in (1, -1)]

        def balance(own: sparse.csr_array) -> sparse.csr_array:
            gains, losses = (
                sparse.diags_array(1 / total) @ (sign * own).maximum(0)
                for sign, total in zip((1, -1), totals, strict=True)
            )
            return gains - losses

        matrix = (balance(steps) @ sparse.vstack([self._slopes(event) for event in events])).toarray()
        source = np.zeros((self._size, changes.count))
        for event, sign, directions in changes.parts:
            rows = np.arange(len(directions))
            by_direction = sparse.csr_array((sign * self._flux(event), (rows, directions)), (len(rows), changes.count))
            source -= (balance(self._steps(event)) @ by_direction).toarray()
        conserved = null_space((steps @ steps.T).toarray()).T * np.abs(matrix).max()
        wanted = np.vstack([source, np.zeros((len(conserved), changes.count))])
        return lstsq(np.vstack([matrix, conserved]), wanted, lapack_driver="gelsy")[0]

    def _steps(self, event: Event) -> sparse.csr_array:
        """Shaped (unknown, place): what the event adds."""
        unit, sites = np.eye(self._chain.d)[:, 1:], self._chain.sites(event)
        gained = unit[list(event.target)] - unit[list(event.source)]  # column, state
        return self._on_unknowns(sites, np.broadcast_to(gained, (len(sites), *gained.shape))).T.tocsr()

    def _flux(self, event: Event) -> np.ndarray:
        return self._chain.rates(event, 0.0) * self._ready(event)[0]

    def _slopes(self, event: Event) -> sparse.csr_array:
        """Shaped (place, unknown): the derivative of its flux."""
        _, sites, of_logarithm = self._ready(event)
        return self._on_unknowns(sites, self._flux(event)[:, None, None] * of_logarithm)

    def _ready(self, event: Event) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The chance that it can happen, the sites that decide that, and the derivative of its logarithm by them."""
        chain, sites = self._chain, self._chain.sites(event)
        if chain.footprint > 1:
            return self._ready_with_footprint(event, sites)
        chances, unit = self._occupation[sites, event.source], np.eye(chain.d)
        by_state = (unit[:, 1:] - unit[:, :1])[list(event.source)]  # the empty state has what the others leave
        return chances.prod(axis=1), sites, by_state / chances[..., None]

    def _ready_with_footprint(self, event: Event, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        chain, density = self._chain, self._occupation[:, 1]
        if not any(event.source):  # an entry
            room = np.maximum(1 - density[sites].sum(axis=1, keepdims=True), _LEAST)
            return room[:, 0], sites, np.broadcast_to(-1 / room, sites.shape)[..., None]
        own = sites[:, :1]
        if not event.offsets:  # nothing can be ahead
            return density[own[:, 0]], own, 1 / density[own, None]
        ahead = (own + np.arange(1, chain.footprint + 1)) % chain.N
        holes = np.maximum(1 - density[ahead].sum(axis=1, keepdims=True), _LEAST)
        uncovered = holes + density[ahead[:, -1:]]
        by_ahead = (np.arange(chain.footprint) < chain.footprint - 1) / uncovered - 1 / holes
        chance = density[own] * holes / uncovered
        return chance[:, 0], np.hstack([own, ahead]), np.hstack([1 / density[own], by_ahead])[..., None]

    def _on_unknowns(self, sites: np.ndarray, values: np.ndarray) -> sparse.csr_array:
        """From values shaped (place, column, state), a matrix shaped (place, unknown)."""
        places, _, states = np.indices(values.shape)
        unknowns = sites[..., None] * values.shape[2] + states
        return sparse.csr_array((values.ravel(), (places.ravel(), unknowns.ravel())), (len(sites), self._size))
