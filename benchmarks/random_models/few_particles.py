"""One to three particles in a random force with traps, on up to 60 sites. The truth shares no code with ctebd."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.random_models.draw import Case

_DEEPEST = 12.0  # of a trap, in units of the temperature
_LARGEST_RANGE = 22.0  # of the potential, so that doubles can start the refinement of the truth


def draw(seed: int, number: int) -> Case:
    rng = np.random.default_rng([seed, number, 4])
    N, particles, ring = int(rng.integers(8, 61)), int(rng.integers(1, 4)), rng.random() < 0.25
    site = np.arange(N)
    potential = np.cumsum(rng.normal(rng.uniform(-0.3, 0.3), rng.uniform(0, 1.2), N))
    for _ in range(rng.integers(1, 4)):
        slope, depth = rng.uniform(0.7, 3), rng.uniform(2, _DEEPEST)
        potential -= np.maximum(0, depth - slope * np.abs(site - rng.integers(N)))
    potential *= min(1.0, _LARGEST_RANGE / np.ptp(potential))
    rises = np.diff(potential)
    if ring:  # a force that is no gradient drives a current round it
        rises = np.append(rises, rng.uniform(-2, 2))
    attempts = 10 ** rng.uniform(-1, 1, len(rises)) if rng.random() < 0.3 else 1.0
    right, left = (attempts * np.exp(-np.maximum(sign * rises, 0)) for sign in (1, -1))
    keys = {"model": "asep", "N": N, "p": {"sites": right.tolist()}, "q": {"sites": left.tolist()}, "times": ["steady"]}
    keys |= {"lattice": "ring"} if ring else {"alpha": 0, "beta": 0}
    occupied = rng.permutation(N)[:particles]
    configuration = "".join("01"[own in occupied] for own in site)
    keys["initial"] = {"particles": particles} if rng.random() < 0.4 else {"configuration": configuration}
    keys["observables"] = ["density", "current"]
    if rng.random() < 0.5:
        goal = int(rng.choice(np.setdiff1d([0, N - 1, *rng.permutation(N)[:4]], occupied)))
        keys |= {"until": {"pattern": "1", "at": goal + 1}, "observables": ["passage_time"]}
    return Case(keys, 10.0 ** -int(rng.integers(2, 9)), "ring" if ring else "chain", 2, [], [], particles, N + 1)


def answers(case: Case) -> dict[str, np.ndarray]:
    keys, N = case.keys, case.keys["N"]
    placements = list(itertools.combinations(range(N), case.start))
    numbers = {placement: number for number, placement in enumerate(placements)}
    hops = []  # from, to, rate, bond, direction
    for number, placement in enumerate(placements):
        for site, (step, key) in itertools.product(placement, [(1, "p"), (-1, "q")]):
            bond, to = min(site, site + step) % N, (site + step) % N
            if bond < len(keys[key]["sites"]) and to not in placement:
                after = tuple(sorted({*placement, to} - {site}))
                hops.append((number, numbers[after], keys[key]["sites"][bond], bond, step))
    source, target, rate, bond, step = map(np.array, zip(*hops, strict=True))
    occupied = np.zeros((len(placements), N))
    np.put_along_axis(occupied, np.array(placements), 1.0, axis=1)
    if "until" in keys:
        start = np.ones(len(placements))
        if "configuration" in keys["initial"]:
            start = (occupied == list(map(int, keys["initial"]["configuration"]))).all(axis=1) + 0.0
        times = _occupation_times(source, target, rate, occupied[:, keys["until"]["at"] - 1] > 0, start / start.sum())
        return {"passage_time": np.array([float(times.sum())]), "survival": np.zeros(1)}
    # Between two stays in one placement, the time that is spent in each other is in proportion to its probability.
    potential = np.append(0, np.cumsum(np.log(keys["q"]["sites"]) - np.log(keys["p"]["sites"])))[:N]
    home = np.arange(len(placements)) == (occupied @ potential).argmin()
    weights = _occupation_times(source, target, rate, home, np.bincount(target, rate * home[source], len(home))) + home
    weights = (weights / weights.sum()).astype(float)
    current = np.bincount(bond + 1, step * rate * weights[source], N + 1)
    if "lattice" in keys:
        current[0] = np.nan
    return {"density": (weights @ occupied)[None], "current": current[None]}


def _occupation_times(source, target, rate, stops: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The mean time in each placement before one that `stops`: sparse LU, refined with exact sums of the fluxes."""
    live, size = ~stops, len(stops)
    jumps = sparse.csc_array((rate, (target, source)), shape=(size, size))
    matrix = (sparse.diags_array(np.bincount(source, rate, size)) - jumps)[live][:, live].tocsc()
    factors, times = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0), np.zeros(size, np.longdouble)
    for _ in range(30):
        # A flux is split into a multiple of a large unit, whose sums are exact, and a small rest.
        flux, residual = rate * times[source], np.zeros(size, np.longdouble)
        unit = np.ldexp(np.longdouble(1), int(np.frexp(flux.max())[1]) - 40)
        for part in (coarse := np.round(flux / unit) * unit), flux - coarse:
            net = np.zeros(size, np.longdouble)
            np.add.at(net, target, part)
            np.subtract.at(net, source, part)
            residual += net
        change = factors.solve((residual + start)[live].astype(float))
        times[live] += change
        if np.abs(change).sum() < 1e-14 * times.sum():
            return times
    raise ArithmeticError("the truth did not converge")
