"""The table of methods. Nothing else compares a method's name: it asks an entry here.

Engines are imported on first use, so that a study is checked without loading numba.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from ctebd.models.cells import cells_of
from ctebd.mps import MPS
from ctebd.solvers import cost, exact, gillespie
from ctebd.solvers.problem import Checkpoints, Problem, Solution
from ctebd.solvers.tebd import driver
from ctebd.solvers.tebd.engine import Engine, Stepper
from ctebd.solvers.tebd.svd import SvdEngine


@dataclass(frozen=True)
class Method:
    solve: Callable[[Problem, Checkpoints], Solution]
    settings: frozenset[str]  # the optional fields of a Problem that change this method's result
    cost: Callable[[Problem], cost.Cost]
    refusal: Callable[[Problem], str | None] = lambda problem: None
    stepper: Stepper | None = None  # of a TEBD method
    compile: Callable[[], object] | None = None  # slow the first time, so one worker does it for all
    sampled: bool = False  # it gives errors even without a tolerance
    exact: bool = False  # others can be compared with it
    among: tuple[str, ...] = ()  # the methods that it chooses from, for a tolerance


def _svd_engine(initial: MPS, chi: int, problem: Problem) -> Engine:
    return SvdEngine(initial, chi, problem.cutoff, cells_of(problem.chain, problem.merge).sizes)


def _kernel_engine(weighted: bool, damped: bool, initial: MPS, chi: int, problem: Problem) -> Engine:
    from ctebd.solvers.tebd.kernel import KernelEngine

    damping, sizes = problem.damping if damped else 1.0, cells_of(problem.chain, problem.merge).sizes
    return KernelEngine(initial, chi, problem.cutoff, weighted, damping, problem.bounded, sizes)


def _compile_kernel() -> None:
    from ctebd.solvers.tebd.kernel import ensure_compiled

    ensure_compiled()


def _nmf_engine(distance: str, initial: MPS, chi: int, problem: Problem) -> Engine:
    from ctebd.solvers.nmf import NmfEngine

    return NmfEngine(initial, chi, distance, problem.seed, problem.restarts)


def _nmf_refusal(problem: Problem) -> str | None:
    if not problem.conserves:
        return f"it keeps the total probability fixed, so it takes no {'tilt' if problem.tilt else 'until'}"
    for name in {"gap", "two_time"}.intersection(problem.observables):
        return f"{name} needs a vector with negative entries, which it cannot hold"
    return driver.refusal(problem)


_STEPPED = frozenset({"chi", "dt", "accelerate", "merge"})


def _tebd(stepper: Stepper, compile: Callable[[], object] | None = None) -> Method:
    solve, price = partial(driver.solve, stepper), partial(cost.of_tebd, stepper.gate_seconds)
    settings = _STEPPED | {"cutoff", "tolerance", "budget"} | ({"damping"} if stepper.damped else set())
    return Method(solve, settings, price, driver.refusal, stepper, compile)


def _kernel(weighted: bool, damped: bool = False) -> Method:
    return _tebd(
        Stepper(partial(_kernel_engine, weighted, damped), cost.kernel_gate, weighted, damped), _compile_kernel
    )


def _nmf(distance: str) -> Method:
    stepper = Stepper(partial(_nmf_engine, distance), cost.kernel_gate, linear=False)
    return Method(partial(driver.solve, stepper), _STEPPED | {"seed", "restarts"}, cost.of_nmf, _nmf_refusal, stepper)


def candidates(problem: Problem) -> list[Problem]:
    """The problem under each method that may solve it."""
    others = [replace(problem, method=name) for name in METHODS[problem.method].among]
    return [other for other in others if not METHODS[other.method].refusal(other)] if others else [problem]


def _auto_solve(problem: Problem, checkpoints: Checkpoints) -> Solution:
    raise ValueError(_auto_refusal(problem))


def _auto_refusal(problem: Problem) -> str | None:
    if problem.tolerance is None:
        return "it chooses a method for a tolerance, so give one"
    if candidates(problem) or not exact.refusal(problem):
        return None
    names = "exact", *METHODS[problem.method].among
    return f"no method can solve this ({'. '.join(f'{name}: {METHODS[name].refusal(problem)}' for name in names)})"


def _auto_cost(problem: Problem) -> cost.Cost:
    """The time of the quickest, but the memory of any that may be begun."""
    costs = [METHODS[other.method].cost(other) for other in candidates(problem)]
    if not costs or exact.always_fits(problem.chain) or exact.in_closed_form(problem):
        costs.append(exact.cost(problem))
    return cost.Cost(
        min(costs).seconds, max(own.entries for own in costs if own.seconds <= max(problem.budget, min(costs).seconds))
    )


METHODS: dict[str, Method] = {
    "weighted": _kernel(weighted=True),
    "damped": _kernel(weighted=True, damped=True),
    "l2": _kernel(weighted=False),
    "svd": _tebd(Stepper(_svd_engine, cost.svd_gate)),
    "nmf-l1": _nmf("l1"),
    "nmf-kl": _nmf("kl"),
    "nmf-l2": _nmf("l2"),
    "exact": Method(exact.solve, frozenset(), exact.cost, exact.refusal, compile=exact.compile, exact=True),
    "gillespie": Method(
        gillespie.solve,
        frozenset({"seed", "trajectories", "tolerance", "budget"}),
        gillespie.cost,
        gillespie.refusal,
        compile=gillespie.compile,
        sampled=True,
    ),
    "auto": Method(
        _auto_solve,
        frozenset({"seed", "tolerance", "budget"}),
        _auto_cost,
        _auto_refusal,
        compile=_compile_kernel,
        among=("damped", "gillespie"),
    ),
}
