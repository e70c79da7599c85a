"""The variables of one time, and those of all times."""

import numpy as np

from ctebd.states.observables import OF_THE_STATE

Row = dict[str, np.ndarray]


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
            if name in OF_THE_STATE and "kept" in OF_THE_STATE[name].dims:
                variables[name][index] = 0.0 * value[..., -1:]  # keeping more values than a state has drops nothing
            corner = tuple(slice(size) for size in value.shape)
            variables[name][index, ...][corner] = value
    return variables
