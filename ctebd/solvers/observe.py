"""Measure a problem's observables on a state, and gather the measurements of all times."""

import numpy as np

from ctebd.models.cells import Cells
from ctebd.mps import MPS
from ctebd.mps.observables import OBSERVABLES, Context, Views
from ctebd.solvers.problem import Problem

Row = dict[str, np.ndarray]


def views_of(
    problem: Problem, state: MPS, time: float, cells: Cells | None = None, reference: np.ndarray | None = None
) -> Views:
    """`reference` is the exact vector, for the observables that compare with it."""
    return Views(state, Context(problem.chain, time if np.isfinite(time) else 0.0, problem.patterns, reference, cells))


def growth_rate(views: Views, tilt: float) -> float:
    """d/dt of the log of the total weight."""
    counted = [event for event in views.context.chain.events if tilt * event.count]
    return float(sum(np.expm1(tilt * event.count) * views.flux(event).sum() for event in counted))


def largest_growth_rate(problem: Problem) -> float:
    """What `growth_rate` would be if every event could happen at once, and none took from another."""
    chain, tilt = problem.chain, problem.tilt or 0.0
    return float(sum(abs(np.expm1(tilt * event.count)) * chain.rates(event, 0.0).sum() for event in chain.events))


def rows_of(variables: dict[str, np.ndarray]) -> list[Row]:
    return [dict(zip(variables, row, strict=True)) for row in zip(*variables.values(), strict=True)]


def stack(rows: list[Row]) -> dict[str, np.ndarray]:
    """Join rows along a new first axis, with NaN for whatever a row lacks."""
    variables = {}
    for name in dict.fromkeys(name for row in rows for name in row):
        values = {index: np.asarray(row[name]) for index, row in enumerate(rows) if name in row}
        shape = tuple(map(max, zip(*(value.shape for value in values.values()), strict=True)))
        variables[name] = np.full((len(rows), *shape), np.nan)
        for index, value in values.items():
            if name in OBSERVABLES and "kept" in OBSERVABLES[name].dims:
                variables[name][index] = 0.0 * value[..., -1:]  # keeping more values than a state has drops nothing
            corner = tuple(slice(size) for size in value.shape)
            variables[name][index, ...][corner] = value
    return variables
