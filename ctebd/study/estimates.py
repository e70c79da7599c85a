"""Rough time, memory and disk of a point: for planning, ordering the work and refusing what cannot fit."""

import math
from collections.abc import Iterable

from ctebd.mps.observables import OBSERVABLES
from ctebd.solvers.cost import LONGEST_DENSE, is_small, of_whole_vector, reachable
from ctebd.solvers.methods import METHODS
from ctebd.solvers.problem import Problem

# A worker takes 320 MB to compile the kernel, and about 400 MB to compile every method. It is stopped at 95% of its
# limit, and its nanny takes 90 MB of the job.
_PROCESS_BYTES = 550 * 10**6
_SCALARS_PER_TIME = 8


def seconds(problem: Problem) -> float:
    method = METHODS[problem.method]
    overhead = 2e-3 + 3e-5 * problem.chain.N * (1 + len(problem.times))
    compared = not method.exact and any(OBSERVABLES[name].needs_reference for name in problem.observables)
    return overhead + method.cost(problem).seconds + compared * of_whole_vector(problem).seconds


def memory(problem: Problem) -> int:
    method = METHODS[problem.method]
    dense = not method.exact and any(OBSERVABLES[name].dense for name in problem.observables)
    entries = method.cost(problem).entries + dense * of_whole_vector(problem).entries
    return _PROCESS_BYTES + 8 * entries + 2 * stored_bytes(problem)


def stored_bytes(problem: Problem) -> int:
    N, d = problem.chain.N, problem.chain.d
    sizes = spectrum_length(N, d, problem.chi), len(problem.patterns), problem.chain.lattice.bonds(N)
    values = values_per_time(problem.observables, N, d, *sizes, len(problem.lags))
    with_errors = 2 if problem.tolerance is not None or METHODS[problem.method].sampled else 1
    return 2000 + 8 * with_errors * values * len(problem.times)


def spectrum_length(N: int, d: int, chi: int | None) -> int:
    """Without a chi, a long chain is the exact TASEP, which has at most N + 1 values."""
    return reachable(N // 2, d, chi or (2**LONGEST_DENSE if is_small(N, d) else N + 1))


def values_per_time(
    observables: Iterable[str], N: int, d: int, width: int, patterns: int, bonds: int, lags: int
) -> int:
    lengths = {"site": N, "other_site": N, "bond": bonds, "particles": N + 1, "state": d, "patterns": patterns}
    lengths |= {"mu": width, "lag": lags, "configuration": d ** min(N, 64)}
    sizes = (math.prod(lengths.get(dim, 1) for dim in OBSERVABLES[name].dims) for name in observables)
    return _SCALARS_PER_TIME + sum(sizes)
