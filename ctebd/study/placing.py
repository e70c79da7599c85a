"""Puts measurements on the entries of their observable, for one problem."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.questions.catalogue import OBSERVABLES
from ctebd.questions.problem import Problem
from ctebd.study.reading.data import Measured, mean_along
from ctebd.study.reading.initial import spell
from ctebd.varying.fitting.data import Data


def placed(measured: Measured, problem: Problem, written_times: tuple[float, ...]) -> Data:
    """`written_times` are those of the key `times`, without any that data have added."""
    values, sigmas, coordinates, origins = measured.readings
    dims = OBSERVABLES[measured.observable].dims
    if "time" not in coordinates:
        if len(written_times) != 1:
            raise StudyError("the data do not say at which time they hold; give them a column `time`, or write time")
        coordinates = coordinates | {"time": [written_times[0]] * len(values)}
    index = {dim: _indices(dim, labels, _labels(dim, problem), origins) for dim, labels in coordinates.items()}
    if len(missing := [dim for dim in dims if dim not in index]) > 1:
        raise StudyError(f"the data do not say at which {missing[-1]} they hold; give them a column `{missing[-1]}`")
    groups = list(zip(*(own.tolist() for own in index.values()), strict=True))
    if missing and not mean_along(measured):
        index[missing[0]] = _in_order(groups, missing[0], len(_labels(missing[0], problem)), problem.chain.N)
    present, seen = ~np.isnan(values), dict[tuple[int, ...], int]()
    for row in np.flatnonzero(present).tolist():
        if (first := seen.setdefault(tuple(own[row] for own in index.values()), row)) != row:
            raise StudyError(f"{origins[row]}: it is at the same {' and '.join(index)} as {origins[first]}")
    return Data(
        measured.observable,
        tuple(index[dim][present] if dim in index else None for dim in ("time", *dims)),
        values[present],
        None if sigmas is None else sigmas[present],
        measured.are_counts,
        measured.scale_is_free,
    )


def _labels(dim: str, problem: Problem) -> Sequence[Any]:
    """As the dataset has them."""
    chain = problem.chain
    return {
        "time": problem.times,
        "site": range(1, chain.N + 1),
        "other_site": range(1, chain.N + 1),
        "bond": range(chain.lattice.bonds(chain.N)),
        "particles": range(chain.N + 1),
        "order": range(1, 4),
        "lag": problem.lags,
        "state": chain.states,
        "patterns": [spell(run, chain.states) for run in problem.patterns],
    }[dim]


def _indices(dim: str, given: list[Any], labels: Sequence[Any], origins: list[str]) -> np.ndarray:
    if dim in ("site", "other_site"):
        distinct = set(given)
        # Sites may be counted from 0. If all are there, they may be counted from anywhere, as along a genome.
        if min(distinct) == 0 or len(distinct) == len(labels) == max(distinct) - min(distinct) + 1:
            labels = [min(distinct) + own for own in range(len(labels))]
    position = {label: own for own, label in enumerate(labels)}
    for label, origin in zip(given, origins, strict=True):
        if label not in position:
            shown = [show(own).removesuffix(".0") for own in (label, labels[0], labels[-1])]
            raise StudyError(f"{origin}: there is no {dim} {shown[0]}; they run from {shown[1]} to {shown[2]}")
    return np.array([position[label] for label in given])


def _in_order(groups: list[tuple[int, ...]], dim: str, length: int, N: int) -> np.ndarray:
    """Rows that agree in all their coordinates follow one another along the dimension that they do not give."""
    counts, found = Counter[tuple[int, ...]](), []
    for group in groups:
        found.append(counts[group])
        counts[group] += 1
    for count in (count for count in counts.values() if count != length):
        raise StudyError(
            f"there are {count} values{' at one time' * (len(counts) > 1)}, but N = {N} needs {length}, one for each "
            f"{dim}; write NA for one that is missing, or give the data a column `{dim}` or `time`"
        )
    return np.array(found)
