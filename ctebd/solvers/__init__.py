"""Every method, behind one signature: `solve(problem, checkpoints) -> Solution`."""

from importlib import import_module
from typing import NamedTuple

from ctebd.solvers.problem import Checkpoints, Problem, Solution


class Method(NamedTuple):
    module: str  # holds `solve`; imported on first use, so that a study is checked without loading numba
    settings: frozenset[str]  # the optional fields of a Problem that change this method's result


_STEPPED = frozenset({"chi", "dt", "accelerate", "merge"})
_TEBD = Method("ctebd.solvers.tebd", _STEPPED | {"cutoff", "tolerance", "budget"})
_NMF = Method("ctebd.solvers.tebd", _STEPPED | {"seed", "restarts"})

METHODS = {
    "weighted": _TEBD,
    "l2": _TEBD,
    "svd": _TEBD,
    "nmf-l1": _NMF,
    "nmf-kl": _NMF,
    "nmf-l2": _NMF,
    "exact": Method("ctebd.solvers.exact", frozenset()),
    "gillespie": Method("ctebd.solvers.gillespie", frozenset({"seed", "trajectories"})),
}


def solve(problem: Problem, checkpoints: Checkpoints | None = None) -> Solution:
    """Run one point."""
    module = "ctebd.solvers.tolerance" if problem.tolerance is not None else METHODS[problem.method].module
    return import_module(module).solve(problem, checkpoints or Checkpoints())
