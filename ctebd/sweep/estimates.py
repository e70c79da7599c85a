"""Rough time, memory and disk of a point: for planning, ordering the work and refusing what cannot fit."""

import math
from collections.abc import Iterable
from functools import lru_cache

from ctebd.mps.observables import OBSERVABLES
from ctebd.solvers.problem import Problem

_SLOWER_THAN_KERNEL = {"weighted": 1, "l2": 1, "svd": 15}
_NMF_SLOWER = 30  # for each restart
_TYPICAL_CHI, _TYPICAL_DT, _TYPICAL_RUNS = 16, 0.1, 4  # of a tolerance
_PROCESS_BYTES = 200 * 2**20
_SCALARS_PER_TIME = 8
_LONGEST_DENSE = 22  # log2 of the entries


def last_finite_time(problem: Problem) -> float:
    return next((time for time in reversed(problem.times) if time < math.inf), 0.0)


def seconds(problem: Problem) -> float:
    N, d = problem.chain.N, problem.chain.d
    duration = last_finite_time(problem) + (10 * N + 300 if math.isinf(problem.times[-1]) else 0)
    overhead = 2e-3 + 3e-5 * N * (1 + len(problem.times))
    whole_vector = 2e-9 * N * N * d**N * duration if _is_small(N, d) else 0.0
    if problem.method == "gillespie":
        return overhead + 1e-8 * problem.trajectories * N * (duration + len(problem.times))
    if problem.method == "exact":
        from ctebd.solvers.exact.tasep import recognise

        if problem.times != (math.inf,) or problem.tilt or not recognise(problem.chain):
            return overhead + whole_vector
        spectra = not {"spectrum", "entropy", "Lambda", "negativity_bound"}.isdisjoint(problem.observables)
        return overhead + (2e-8 * N**4 if spectra else 0.0)
    states = d**problem.merge
    microseconds = _step_microseconds(N // problem.merge, states, problem.chi or _TYPICAL_CHI)
    slower = _SLOWER_THAN_KERNEL.get(problem.method, _NMF_SLOWER * problem.restarts)
    cost = 1e-6 * microseconds * slower * duration / (problem.dt or _TYPICAL_DT)
    if problem.tolerance is not None:
        cost = min(_TYPICAL_RUNS * cost, problem.budget)
    compared = any(OBSERVABLES[name].needs_reference for name in problem.observables)
    return overhead + cost + compared * whole_vector


def memory(problem: Problem) -> int:
    N, d = problem.chain.N, problem.chain.d
    dense = problem.method == "exact" or any(OBSERVABLES[name].dense for name in problem.observables)
    entries = (2 * N + 20) * d**N if dense and _is_small(N, d) else 0
    if problem.method not in ("exact", "gillespie"):
        sites, states = N // problem.merge, d**problem.merge
        chi = _reachable(sites // 2, states, problem.chi or 4 * _TYPICAL_CHI)
        entries += 4 * sites * states * chi**2 + 16 * (states * chi) ** 2 + 4 * sites * states**4
    return _PROCESS_BYTES + 8 * entries + 2 * stored_bytes(problem)


def stored_bytes(problem: Problem) -> int:
    N, d = problem.chain.N, problem.chain.d
    values = values_per_time(problem.observables, N, d, spectrum_length(N, d, problem.chi), len(problem.patterns))
    with_errors = 2 if problem.tolerance is not None or problem.method == "gillespie" else 1
    return 2000 + 8 * with_errors * values * len(problem.times)


def spectrum_length(N: int, d: int, chi: int | None) -> int:
    """Without a chi, a long chain is the exact TASEP, which has at most N + 1 values."""
    return _reachable(N // 2, d, chi or (2**_LONGEST_DENSE if _is_small(N, d) else N + 1))


def values_per_time(observables: Iterable[str], N: int, d: int, width: int, patterns: int) -> int:
    lengths = {"site": N, "other_site": N, "bond": N + 1, "particles": N + 1, "state": d, "patterns": patterns}
    lengths |= {"mu": width, "configuration": d ** min(N, 64)}
    sizes = (math.prod(lengths.get(dim, 1) for dim in OBSERVABLES[name].dims) for name in observables)
    return _SCALARS_PER_TIME + sum(sizes)


def _is_small(N: int, d: int) -> bool:
    return N * math.log2(d) <= _LONGEST_DENSE


def _reachable(sites: int, d: int, chi: int) -> int:
    return min(chi, d ** min(sites, 32))


@lru_cache(maxsize=1024)
def _step_microseconds(N: int, d: int, chi: int) -> float:
    def gate(bond: int) -> float:
        return (0.5 + 0.004 * bond**2 + 0.0002 * bond**3) * (d / 2) ** 3

    near_ends = [gate(_reachable(distance, d, chi)) for distance in range(1, min((N - 1) // 2, 16) + 1)]
    return 2 * (2 * sum(near_ends) + (N - 1 - 2 * len(near_ends)) * gate(_reachable(N // 2, d, chi)))
