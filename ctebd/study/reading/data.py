"""The data of one observable in a `fit`, in all their forms."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ctebd.errors import ResultWarning, StudyError
from ctebd.models.errors import show
from ctebd.questions.catalogue import OBSERVABLES
from ctebd.study.reading.files.data_file import Readings, read_data
from ctebd.study.reading.files.paths import text_of
from ctebd.study.reading.values import about, check_keys, choice, listed, literal, number

_FORMS = ("file", "sites", "value", "values")
_POISSON = "poisson"
_ALONG = ("site", "bond")


@dataclass(frozen=True, eq=False)
class Measured:
    observable: str
    label: str
    readings: Readings
    are_counts: bool
    scale_is_free: bool
    is_one_value: bool  # of an observable along the sites or the bonds, it is then their mean

    @property
    def times(self) -> list[float]:
        return self.readings.coordinates.get("time", [])


def read_measured(observable: str, given: Any, shared: dict[str, Any], folder: Path) -> Measured:
    """`shared` has the `sigma` and the `scale` that stand in the fit itself."""
    dims = OBSERVABLES[observable].dims
    if not isinstance(given, dict):
        is_file = isinstance(given, str) and literal(given) is None
        given = {"sites" if isinstance(given, list) else "file" if is_file else "value": given}
    check_keys(given, (*_FORMS, "column", "sigma", "scale", "time", *dims))
    given = shared | given
    if len(forms := [form for form in _FORMS if form in given]) != 1:
        raise StudyError(f"give one of {', '.join(_FORMS)}")
    if "column" in given and "file" not in given:
        raise StudyError("column: it goes with file")
    with about("sigma"):
        sigma, column = _sigma_and_column(given)
    if "file" in given:
        with text_of("file", given["file"], folder) as text:
            readings = read_data(text, dims, given.get("column"), column)
        label = given["file"] + (f"[{given['column']}]" if "column" in given else "")
        readings = readings._replace(origins=[f"file {given['file']!r}: {own}" for own in readings.origins])
    else:
        with about(forms[0]):
            values = _numbers(listed(given[forms[0]]))
            if "value" in given and len(values) > 1:
                raise StudyError("it is one number; for one on each site, write sites")
        readings = Readings(values, None, {}, [f"value {own + 1}" for own in range(len(values))])
        label = f"{values[0]:g}" if len(values) == 1 else "data"
    readings = _with_coordinates(readings, given, dims)
    with about("scale"):
        is_free = choice(given.get("scale", "fixed"), ("fixed", "free")) == "free"
    if sigma is not None and sigma != _POISSON:
        with about("sigma"):
            readings = readings._replace(sigmas=_numbers(_for_each(sigma, len(readings.values))))
    return Measured(
        observable, label, _checked(readings, sigma == _POISSON), sigma == _POISSON, is_free, "value" in given
    )


def sites_of(measured: Measured) -> int:
    """The N that they imply, if they list every site in turn. Otherwise 0."""
    coordinates, count = measured.readings.coordinates, len(measured.readings.values)
    if OBSERVABLES[measured.observable].dims != ("site",) or mean_along(measured):
        return 0
    if "site" not in coordinates:
        return count // len(set(coordinates.get("time", [0])))
    sites = set(coordinates["site"])
    return len(sites) if min(sites) in (0, 1) and max(sites) - min(sites) + 1 == len(sites) else 0


def mean_along(measured: Measured) -> str:
    """One number, or one at each time, stands for the mean over the sites or the bonds. That dimension, if so."""
    coordinates = measured.readings.coordinates
    missing = [dim for dim in OBSERVABLES[measured.observable].dims if dim not in coordinates and dim in _ALONG]
    rows = list(zip(*coordinates.values(), strict=True))
    is_single = measured.is_one_value or ("time" in coordinates and len(set(rows)) == len(rows))
    return missing[0] if missing and is_single else ""


def _sigma_and_column(given: dict[str, Any]) -> tuple[Any, Any]:
    """Numbers or poisson, or else the file's column."""
    sigma = given.get("sigma")
    if isinstance(sigma, str) and sigma.strip().lower() == _POISSON:
        return _POISSON, None
    if isinstance(sigma, dict):
        check_keys(sigma, ("column", "sites"))
        if "column" not in sigma:
            return sigma.get("sites"), None
        sigma = sigma["column"]
    elif not (isinstance(sigma, str) and literal(sigma) is None):
        return sigma, None
    if "file" not in given:
        raise StudyError(f"{show(sigma)} would be a column, but there is no file; give numbers, or {_POISSON}")
    return None, sigma


def _numbers(given: list[Any]) -> np.ndarray:
    """With NaN for a gap."""
    is_gap = [own is None or (isinstance(own, float) and math.isnan(own)) for own in given]
    return np.array([math.nan if gap else number(own) for own, gap in zip(given, is_gap, strict=True)])


def _for_each(given: Any, count: int) -> list[Any]:
    if isinstance(given, list) and len(given) != count:
        raise StudyError(f"it has {len(given)} values, but the data have {count}")
    return given if isinstance(given, list) else [given] * count


def _with_coordinates(readings: Readings, given: dict[str, Any], dims: tuple[str, ...]) -> Readings:
    """Those that stand beside the data, as one value or a list."""
    coordinates = dict(readings.coordinates)
    for dim in (dim for dim in ("time", *dims) if dim in given):
        with about(dim):
            if dim in coordinates:
                raise StudyError("the file has a column for it already")
            coordinates[dim] = [_label(dim, own) for own in _for_each(given[dim], len(readings.values))]
    return readings._replace(coordinates=coordinates)


def _label(dim: str, given: Any) -> Any:
    if dim in ("state", "patterns"):
        return str(given)
    if dim == "time" and (given == math.inf or str(given).strip().lower() in ("steady", "inf")):
        return math.inf
    if (value := number(given)) < 0:
        raise StudyError(f"{value:g} is negative")
    return value


def _checked(readings: Readings, are_counts: bool) -> Readings:
    values, sigmas, _, origins = readings
    if np.isnan(values).all():
        raise StudyError("it has no datum, only gaps")
    for row in np.flatnonzero(are_counts & (values < 0))[:1]:
        raise StudyError(f"{origins[row]}: a count cannot be negative")
    if sigmas is None:
        return readings
    present = ~np.isnan(values)
    # The root of a count of 0 is no measure of its noise.
    if (unseen := (values == 0) & (sigmas == 0)).any() and (known := sigmas[present & (sigmas > 0)]).size:
        sigmas = np.where(unseen, known.min(), sigmas)
        warnings.warn(
            f"{origins[unseen.argmax()]}: a datum of 0 with a sigma of 0 is given the least other sigma, "
            f"{known.min():g}; for counts, write sigma: {_POISSON}",
            ResultWarning,
            stacklevel=2,
        )
    for row in np.flatnonzero(present & ~(sigmas > 0))[:1]:
        raise StudyError(f"{origins[row]}: its sigma is {'missing' if np.isnan(sigmas[row]) else 'not above 0'}")
    return readings._replace(sigmas=sigmas)
