"""`ctebd.run` and `ctebd.state`: computed now, and returned."""

import warnings
from collections.abc import Callable
from time import perf_counter
from typing import TYPE_CHECKING, Any

import xarray as xr

from ctebd.accuracy.with_state import WithState, refusal, solve_with_state
from ctebd.algorithms.journal import Checkpoints
from ctebd.algorithms.status import DONE, failed
from ctebd.api.keys import study_keys, with_signature_of
from ctebd.api.progress import ProgressLine
from ctebd.cluster.blas import one_blas_thread
from ctebd.errors import ResultWarning, StudyError
from ctebd.models.errors import ModelError
from ctebd.questions.problem import Solution
from ctebd.states.mps import MPS
from ctebd.store.dataset import Outcome, assemble
from ctebd.study import Sweep, parse_sweep
from ctebd.study.points import Point

if TYPE_CHECKING:
    from distributed import Client

_Solve = Callable[[Point, Checkpoints | None], Solution]

_BATCH_SECONDS = 0.2  # tiny points travel together
_MOST_WARNINGS = 5


@with_signature_of(study_keys)
def run(*, client: "Client | None" = None, **keys: Any) -> xr.Dataset:
    """Compute one sweep, and return the dataset that the workflow would store for it.

    >>> ds = ctebd.run(model="tasep", N=50, alpha=0.3, beta=[0.2, 0.6], times=["N", "steady"], tolerance=1e-4)
    >>> profile = ds.density.sel(beta=0.6, time=50)

    The keywords are a sweep's keys in a study file. A list, an array or a range is an axis of the dataset, except for
    `times`, `lags`, `observables`, `patterns` and `derivatives`. A key set to None is left out.

    Parameters
    ----------
    model
        A built-in name such as "tasep", or {"states": [...], "reactions": [...]}.
    **parameters
        The model's rates, such as alpha=0.3. Each is a number, an expression in the site i and the time t,
        {"sites": [...]} or {"file": ...}.
    N, lattice
        The number of sites, and "open" (the default), "ring", {"grid": [4, 4]}, {"file": ...} or a networkx graph.
    footprint
        The number of sites that a particle of "tasep" covers.
    initial
        "empty" (the default), "full", "steady", a density, {"configuration": "0110"}, {"particles": 9} or an MPS.
    times
        When to measure: numbers, multiples such as "2N", and "steady".
    observables
        What to measure. The default is ["density", "current"].
    tolerance, budget
        The error to reach in each observable, and the seconds that a point may spend on it (600).
    method, chi, dt
        In place of a tolerance: the method ("weighted", "variational", "exact", "gillespie", ...), the largest bond
        dimension and the largest time step.
    patterns
        Runs of states, such as "101", whose probabilities are wanted.
    origin, lags
        The site and the lags of "two_time". A "trajectory" takes lags too.
    until
        Stops the process at "empty", "full", {"absent": "I"} or {"pattern": "11", "at": "last"}.
    tilt, ensemble
        Weights each counted event by exp(tilt), and measures at the "end" or in the "middle" of a long history.
    period
        That of rates which repeat in time. "steady" is then their cycle.
    derivatives
        Parameters, such as ["alpha", "hop by site"], by which every observable is differentiated.
    fit
        {"vary": [...], "to": {...}}: the parameters to vary, and the data that they are to explain.
    cutoff, damping, accelerate, merge
        Finer settings of the methods. The defaults mostly serve.
    seed, trajectories, restarts
        For "gillespie", a "trajectory" and the "nmf" methods.
    client
        A Dask client to compute on. Without one, the points run in this process.

    Notes
    -----
    Bad input raises StudyError. A point that did not finish, or should not be trusted, gives a ResultWarning, and the
    dataset's `status` and `warning` say why. Progress is shown in a terminal or a notebook. Ctrl-C stops the call.
    """
    sweep = _sweep(keys)
    points = list({point.key: point for point in sweep.points()}.values())
    outcomes = _compute(points, Point.solve, client)
    _warn(points, outcomes)
    return assemble(sweep, outcomes)


@with_signature_of(study_keys)
def state(*, client: "Client | None" = None, **keys: Any) -> MPS:
    """Compute the probability distribution of one point at one time.

    >>> P = ctebd.state(model="tasep", N=50, alpha=0.3, beta=0.6, times="steady", tolerance=1e-6)
    >>> P.marginal([3, 10]), P.sample(1000, seed=0)

    The keywords are those of `ctebd.run`, with one value each. With a `tolerance`, it is the state that gives the
    `observables` to that accuracy; other means in it may be less accurate. Its total is 1, and it can be given as
    `initial`. With `until` it is that of the survivors, and with a `tilt` that of the weighted histories.

    Bad input raises StudyError. A state that missed its tolerance, or should not be trusted, comes with a
    ResultWarning. If there is none at all, a RuntimeError says why.
    """
    sweep = _sweep(keys)
    for name, length in sweep.grid.axes.items():
        if length > 1:
            raise StudyError(f"{name}: a state belongs to one point, so give one value and not {length}")
    (point,) = sweep.points()
    if point.variation:
        name = "derivatives" if sweep.grid.derivatives else "fit"
        raise StudyError(f"{name}: only ctebd.run takes it; give ctebd.state the values of the parameters")
    if reason := refusal(point.problem()):
        raise StudyError(reason)
    outcomes = _compute([point], _solve_with_state, client)
    solution = outcomes[point.key].solution
    if not (isinstance(solution, WithState) and solution.state):
        raise RuntimeError(f"{point.label}: there is no state: {'; '.join(_reasons(solution))}")
    _warn([point], outcomes)
    return solution.state


def _sweep(keys: dict[str, Any]) -> Sweep:
    return parse_sweep({key: value for key, value in keys.items() if value is not None})


def _solve_with_state(point: Point, checkpoints: Checkpoints | None) -> Solution:
    return solve_with_state(point.problem(), checkpoints)


def _compute(points: list[Point], solve: _Solve, client: "Client | None") -> dict[str, Outcome]:
    if client is not None and not hasattr(client, "gather"):
        raise StudyError(f"client: it must be a distributed.Client, not {type(client).__name__}")
    with ProgressLine(points) as progress:
        if client is None:
            return _compute_here(points, solve, progress)
        return _compute_on(client, points, solve, progress)


def _compute_here(points: list[Point], solve: _Solve, progress: ProgressLine | None = None) -> dict[str, Outcome]:
    outcomes = {}
    with one_blas_thread():
        for point in points:
            began = perf_counter()
            if progress:
                progress.begin(point)
            try:
                solution = solve(point, progress)
            except ModelError as error:  # a rate that turns bad between the times that were checked
                raise StudyError(str(error)) from None
            except (ArithmeticError, MemoryError, RuntimeError, ValueError) as error:
                solution = Solution({}, failed(f"{type(error).__name__}: {error}"))
            outcomes[point.key] = Outcome(solution, perf_counter() - began)
            if progress:
                progress.advance()
    return outcomes


def _compute_on(client: "Client", points: list[Point], solve: _Solve, progress: ProgressLine) -> dict[str, Outcome]:
    from distributed import as_completed  # the caller has loaded Dask already

    from ctebd.cluster.existing import require_ctebd

    require_ctebd(client)
    batches: list[list[Point]] = []
    room = 0.0
    for point in sorted(points, key=lambda point: -point.cost):
        if room <= 0:
            batches.append([])
            room = _BATCH_SECONDS
        batches[-1].append(point)
        room -= point.cost
    futures = [
        client.submit(_compute_here, batch, solve, pure=False, priority=-rank) for rank, batch in enumerate(batches)
    ]
    outcomes: dict[str, Outcome] = {}
    try:
        for future in as_completed(futures, loop=client.loop):
            outcomes |= (found := future.result())
            progress.advance(len(found))
    finally:
        client.cancel(futures)
    return outcomes


def _reasons(solution: Solution) -> list[str]:
    """To distrust it."""
    return solution.warnings if solution.status == DONE else [str(solution.status), *solution.warnings]


def _warn(points: list[Point], outcomes: dict[str, Outcome]) -> None:
    messages: list[str] = []
    for point in points:
        reasons = _reasons(outcomes[point.key].solution)
        messages += [f"{point.label}: {'; '.join(reasons)}"] if reasons else []
    if len(messages) > _MOST_WARNINGS:
        rest = len(messages) - _MOST_WARNINGS
        messages[_MOST_WARNINGS:] = [f"{rest} more point(s) have a status or a warning in the dataset"]
    for message in messages:
        warnings.warn(message, ResultWarning, stacklevel=3)
