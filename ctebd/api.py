"""`ctebd.run`: one sweep, computed now and returned as a dataset."""

import warnings
from time import perf_counter
from typing import TYPE_CHECKING, Any

import xarray as xr

from ctebd.algorithms.status import DONE, failed
from ctebd.cluster.blas import one_blas_thread
from ctebd.errors import ResultWarning, StudyError
from ctebd.models.errors import ModelError
from ctebd.questions.problem import Solution
from ctebd.store.dataset import Outcome, assemble
from ctebd.study import parse_sweep
from ctebd.study.points import Point

if TYPE_CHECKING:
    from distributed import Client

_BATCH_SECONDS = 0.2  # tiny points travel together
_MOST_WARNINGS = 5


def run(*, client: "Client | None" = None, **keys: Any) -> xr.Dataset:
    """Compute one sweep, and return the dataset that the workflow would store for it.

    The keywords are a sweep's keys in a study file, such as `model`, `N`, the model's rates, `chi`, `dt` (or
    `tolerance`), `times`, `initial` and `observables`. A list, an array or a range is an axis of the grid.
    A key set to None is left out. The points run in this process, or on `client`, a Dask client.

    Bad input raises StudyError. A point that did not finish, or should not be trusted, gives a ResultWarning,
    and the dataset's `status` and `warning` say why.

    >>> ds = run(model="tasep", N=50, alpha=0.3, beta=0.6, chi=[8, 16], dt=0.05, times=["N", "steady"])
    >>> profile = ds.density.sel(chi=16, time=50)
    """
    if client is not None and not hasattr(client, "gather"):
        raise StudyError(f"client: it must be a distributed.Client, not {type(client).__name__}")
    sweep = parse_sweep({key: value for key, value in keys.items() if value is not None})
    points = list({point.key: point for point in sweep.points()}.values())
    outcomes = _compute(points) if client is None else _compute_on(client, points)
    _warn(points, outcomes)
    return assemble(sweep, outcomes)


def _compute(points: list[Point]) -> dict[str, Outcome]:
    outcomes = {}
    with one_blas_thread():
        for point in points:
            began = perf_counter()
            try:
                solution = point.solve()
            except ModelError as error:  # a rate that turns bad between the times that were checked
                raise StudyError(str(error)) from None
            except (ArithmeticError, MemoryError, RuntimeError, ValueError) as error:
                solution = Solution({}, failed(f"{type(error).__name__}: {error}"))
            outcomes[point.key] = Outcome(solution, perf_counter() - began)
    return outcomes


def _compute_on(client: "Client", points: list[Point]) -> dict[str, Outcome]:
    from ctebd.cluster.existing import require_ctebd  # loads Dask, which the caller has done already

    require_ctebd(client)
    batches: list[list[Point]] = []
    room = 0.0
    for point in sorted(points, key=lambda point: -point.cost):
        if room <= 0:
            batches.append([])
            room = _BATCH_SECONDS
        batches[-1].append(point)
        room -= point.cost
    futures = [client.submit(_compute, batch, pure=False, priority=-rank) for rank, batch in enumerate(batches)]
    try:
        return {key: outcome for batch in client.gather(futures) for key, outcome in batch.items()}
    finally:
        client.cancel(futures)


def _warn(points: list[Point], outcomes: dict[str, Outcome]) -> None:
    messages: list[str] = []
    for point in points:
        solution = outcomes[point.key].solution
        reasons = solution.warnings if solution.status == DONE else [str(solution.status), *solution.warnings]
        messages += [f"{point.label}: {'; '.join(reasons)}"] if reasons else []
    if len(messages) > _MOST_WARNINGS:
        rest = len(messages) - _MOST_WARNINGS
        messages[_MOST_WARNINGS:] = [f"{rest} more point(s) have a status or a warning in the dataset"]
    for message in messages:
        warnings.warn(message, ResultWarning, stacklevel=3)
