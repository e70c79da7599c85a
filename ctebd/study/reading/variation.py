"""The keys `derivatives` and `fit`."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ctebd.errors import StudyError
from ctebd.models.errors import show, suggest
from ctebd.models.parameters import Key
from ctebd.questions.catalogue import OBSERVABLES
from ctebd.study.reading import limits
from ctebd.study.reading.data import Measured, read_measured
from ctebd.study.reading.values import about, check_keys, choice, listed, number

_KEY = re.compile(r"\s*(\S+?)(\s+by[\s_-]+(site|bond|place)s?)?\s*")
_DIMENSIONS = ("time", "site", "bond", "other_site", "state", "patterns", "particles", "lag", "order")


@dataclass(frozen=True, eq=False)
class GivenFit:
    """One value of the key `fit`. Its data are not yet placed on a lattice."""

    label: str
    vary: tuple[Key, ...]
    data: tuple[Measured, ...]
    prior: float | None


def read_keys(given: Any, names: list[str]) -> tuple[Key, ...]:
    """Such as [alpha, hop by site]. `names` are those that the rates use."""
    keys: dict[str, Key] = {}
    for text in given.split(",") if isinstance(given, str) else listed(given):
        if not (found := isinstance(text, str) and _KEY.fullmatch(text)):
            raise StudyError(f"{show(text)} is not known; write a parameter's name, alone or as in `hop by site`")
        if found[1] not in names:
            raise StudyError(f"no rate uses {show(found[1])}; {suggest(found[1], names)}")
        if found[1] in keys:
            raise StudyError(f"{found[1]} is named twice; the derivative as a whole is the sum of those by site")
        keys[found[1]] = Key(found[1], bool(found[2]))
    return tuple(keys.values())


def read_fits(given: Any, names: list[str], folder: Path) -> tuple[list[GivenFit], bool]:
    """The values of the key `fit`, with labels that differ, and whether they are an axis."""
    each, is_axis = _each_fit(given)
    fits = [_read_fit(own, names, folder) for own in each]
    keys = {key for fit in fits for key in fit.vary}
    for key in (key for key in keys if key.by_site and Key(key.name) in keys):
        raise StudyError(f"vary: one fit of the sweep has {key.name} and another {key}; put them in two sweeps")
    counts = Counter(fit.label for fit in fits)
    numbered = (
        replace(fit, label=f"{fit.label} {number}") if counts[fit.label] > 1 else fit
        for number, fit in enumerate(fits, 1)
    )
    return list(numbered), is_axis


def _each_fit(given: Any) -> tuple[list[Any], bool]:
    """A list of data for an observable is a list of fits."""
    found, is_axis = [], isinstance(given, list)
    for fit in listed(given):
        if not isinstance(fit, dict):
            raise StudyError("it must hold keys, as in {vary: alpha, to: {current: {value: 0.19}}}")
        check_keys(fit, ("vary", "to", "sigma", "scale", "prior"), required=("vary", "to"))
        if not (isinstance(fit["to"], dict) and fit["to"]):
            raise StudyError("to: give each observable its data, as in {density: {file: profile.csv}}")
        lists = {name: data for name, data in fit["to"].items() if _is_several(data)}
        if len({len(data) for data in lists.values()}) > 1:
            raise StudyError("to: lists of data go together one by one, so they must be equally long")
        count = max(map(len, lists.values()), default=1)
        found += [fit | {"to": fit["to"] | {name: data[own] for name, data in lists.items()}} for own in range(count)]
        is_axis = is_axis or bool(lists)
    return found, is_axis


def _is_several(data: Any) -> bool:
    return isinstance(data, list) and any(isinstance(own, dict | list) or _is_name(own) for own in data)


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and bool(re.search(r"\.[A-Za-z]{2,5}$", value))


def _read_fit(given: dict[str, Any], names: list[str], folder: Path) -> GivenFit:
    with about("vary"):
        vary = read_keys(given["vary"], names)
    with about("prior"):
        prior = number(given["prior"]) if given.get("prior") is not None else None
        if prior is not None and not limits.NARROWEST_PRIOR <= prior <= 1 / limits.NARROWEST_PRIOR:
            raise StudyError(f"it must be from {limits.NARROWEST_PRIOR:g} to {1 / limits.NARROWEST_PRIOR:g}")
    shared, data = {key: own for key, own in given.items() if key in ("sigma", "scale")}, {}
    for text, own in given["to"].items():
        with about("to"):
            name = choice(text, [name for name, observable in OBSERVABLES.items() if observable.mean])
            if name in data or not set(OBSERVABLES[name].dims) <= set(_DIMENSIONS):
                raise StudyError(f"{name} is named twice" if name in data else f"{name} cannot be fitted")
            with about(name):
                data[name] = read_measured(name, own, shared, folder)
    weighed = {name: own.are_counts or own.readings.sigmas is not None for name, own in data.items()}
    if len(set(weighed.values())) > 1:
        bare = next(name for name in weighed if not weighed[name])
        raise StudyError(f"to: {bare}: it has no sigma, so it cannot be weighed against data that have one")
    return GivenFit(", ".join(own.label for own in data.values()), vary, tuple(data.values()), prior)


def with_arrays_written_out(fit: Any) -> Any:
    """A `fit` from Python, with each DataArray as `values` beside lists of its coordinates."""
    if isinstance(fit, list | tuple):
        return [with_arrays_written_out(own) for own in fit]
    if not (isinstance(fit, Mapping) and isinstance(fit.get("to"), Mapping)):
        return fit
    return {**fit, "to": {name: _written_out(data, fit.get("sigma")) for name, data in fit["to"].items()}}


def _written_out(data: Any, sigma: Any) -> Any:
    if isinstance(data, list | tuple):
        return [_written_out(own, sigma) for own in data]
    if _is_labelled(data):
        data = {"values": data}
    if not isinstance(data, Mapping):
        return data
    form = next((form for form in ("values", "sites", "value") if _is_labelled(data.get(form))), None)
    if not form:
        return data
    array, found = data[form], {key: value for key, value in data.items() if key != form}
    array = array.squeeze([dim for dim in array.dims if dim not in _DIMENSIONS and array.sizes[dim] == 1])
    if array.ndim > 1 and (others := [dim for dim in array.dims if dim not in _DIMENSIONS]):
        raise StudyError(f"to: the data have a dimension {show(others[0])}; select one value, or list the arrays")
    # Along a dimension without coordinates, the order of the rows tells the place. So time goes first.
    array = array.transpose(*(dim for dim in array.dims if dim == "time"), ...)
    rows = list(product(*map(range, array.shape)))
    for dim in (dim for dim in _DIMENSIONS if dim in array.coords and dim not in found):
        labels = array[dim].values.tolist()
        found[dim] = [labels[row[array.dims.index(dim)]] for row in rows] if dim in array.dims else labels
    if _is_labelled(sigma := found.get("sigma", sigma)):
        found["sigma"] = _flat(sigma.reindex_like(array).broadcast_like(array).transpose(*array.dims, ...))
    return found | ({"values": _flat(array)} if array.ndim else {"value": array.item()})


def _is_labelled(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords") and hasattr(value, "__array__")


def _flat(array: Any) -> list[float | None]:
    return [None if isinstance(own, float) and math.isnan(own) else own for own in np.ravel(array.values).tolist()]
