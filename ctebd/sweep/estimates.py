"""Rough time, memory and disk of a point: for planning, ordering the work and refusing what cannot fit."""

import math
from collections.abc import Iterable

from ctebd.mps.observables import OBSERVABLES
from ctebd.solvers.cost import reachable, step_seconds
from ctebd.solvers.problem import Problem

_ORDINARY_CORE = 2  # times slower than the cost formula's
_NMF_SLOWER = 100  # than the kernel, for each restart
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
    step = step_seconds(N // problem.merge, d**problem.merge, problem.chi or _TYPICAL_CHI, problem.method)
    slower = _NMF_SLOWER * problem.restarts if problem.method.startswith("nmf-") else 1
    cost = _ORDINARY_CORE * step * slower * duration / (problem.dt or _TYPICAL_DT)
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
        chi = reachable(sites // 2, states, problem.chi or 4 * _TYPICAL_CHI)
        entries += 4 * sites * states * chi**2 + 16 * (states * chi) ** 2 + 4 * sites * states**4
    return _PROCESS_BYTES + 8 * entries + 2 * stored_bytes(problem)


def stored_bytes(problem: Problem) -> int:
    N, d = problem.chain.N, problem.chain.d
    values = values_per_time(problem.observables, N, d, spectrum_length(N, d, problem.chi), len(problem.patterns))
    with_errors = 2 if problem.tolerance is not None or problem.method == "gillespie" else 1
    return 2000 + 8 * with_errors * values * len(problem.times)


def spectrum_length(N: int, d: int, chi: int | None) -> int:
    """Without a chi, a long chain is the exact TASEP, which has at most N + 1 values."""
    return reachable(N // 2, d, chi or (2**_LONGEST_DENSE if _is_small(N, d) else N + 1))


def values_per_time(observables: Iterable[str], N: int, d: int, width: int, patterns: int) -> int:
    lengths = {"site": N, "other_site": N, "bond": N + 1, "particles": N + 1, "state": d, "patterns": patterns}
    lengths |= {"mu": width, "configuration": d ** min(N, 64)}
    sizes = (math.prod(lengths.get(dim, 1) for dim in OBSERVABLES[name].dims) for name in observables)
    return _SCALARS_PER_TIME + sum(sizes)


def _is_small(N: int, d: int) -> bool:
    return N * math.log2(d) <= _LONGEST_DENSE
