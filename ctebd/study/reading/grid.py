"""One sweep's keys, each read and checked by itself."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, product
from pathlib import Path
from typing import Any, NamedTuple

from ctebd.accuracy.damping import asks_for_many_sites
from ctebd.algorithms.settings import Settings
from ctebd.errors import StudyError
from ctebd.models.errors import ModelError, show, suggest
from ctebd.models.expression import Expression
from ctebd.models.lattice import OPEN, Lattice
from ctebd.models.model import NUMBERED, Model
from ctebd.models.parameters import Key as Varied
from ctebd.models.rates import OF_PLACES, Rate, Table
from ctebd.models.separation import NUMBERS
from ctebd.states.observables import OF_A_TILT
from ctebd.study.reading import limits
from ctebd.study.reading.data import sites_of
from ctebd.study.reading.initial import Initial, read_initial
from ctebd.study.reading.lattice import read_lattice
from ctebd.study.reading.number_initial import read_number_initial
from ctebd.study.reading.period import read_period
from ctebd.study.reading.questions import (
    Until,
    read_all_times,
    read_observables,
    read_origin,
    read_patterns,
    read_until,
)
from ctebd.study.reading.rates import read_rate
from ctebd.study.reading.reactions import read_model
from ctebd.study.reading.settings import INTEGERS, SETTINGS, setting_reader
from ctebd.study.reading.values import about, expand, is_range
from ctebd.study.reading.variation import GivenFit, read_fits, read_keys

KEYS = (
    "model",
    "lattice",
    "derivatives",
    "fit",
    *SETTINGS,
    "initial",
    "times",
    "observables",
    "patterns",
    "until",
    "origin",
    "lags",
    "period",
)
# Keys that came after the first release. Where a model has a parameter of that name, the name stays the model's.
_YIELDING = {"derivatives", "fit", "damping", "footprint", "lattice", "until", "origin", "lags", "ensemble", "period"}
_TAKEN = {"pi": "the number 3.14159...", "i": "the site", "t": "the time"}
_RESOURCES = {"cores", "threads", "workers", "memory", "mem", "queue", "partition", "account", "walltime"}


class Follows(NamedTuple):
    """N where it is left out, and differs along an axis."""

    axis: str
    sizes: list[int]


@dataclass(frozen=True, eq=False)
class Key:
    values: list[Any]
    labels: list[Any]  # its coordinate in the dataset
    is_axis: bool
    is_list_of_numbers: bool  # of several, each written out
    follows: Follows | None = None


@dataclass(frozen=True, eq=False)
class Grid:
    keys: dict[str, Key]  # in the order written
    parameters: dict[tuple[Model, Lattice], list[str]]  # the keys that the rates use
    times: dict[int, tuple[float, ...]]  # for each N
    lags: dict[int, tuple[float, ...]]  # for each N, if two_time or trajectory is asked for
    observables: tuple[str, ...]
    patterns: dict[str, tuple[int, ...]]
    method_given: bool
    derivatives: tuple[Varied, ...] = ()
    only_fitted: tuple[str, ...] = ()  # the observables that a fit has added
    written_times: dict[int, tuple[float, ...]] = field(default_factory=dict)  # without those that its data have added
    capacities: tuple[int, int] | None = None  # if the models have them: the largest, and the largest sum over sites

    @property
    def variables(self) -> tuple[str, ...]:
        """The observables, with those that a tilt adds."""
        if "tilt" not in self.keys or self.observables == ("scgf",):
            return self.observables
        return tuple(dict.fromkeys((*self.observables, *OF_A_TILT)))

    @property
    def states(self) -> tuple[str, ...]:
        return self.keys["model"].values[0].states[: self.capacities[0] + 1 if self.capacities else None]

    @property
    def most_particles(self) -> int:
        return self.capacities[1] if self.capacities else max(self.times)

    @property
    def axes(self) -> dict[str, int]:
        return {name: len(key.values) for name, key in self.keys.items() if key.is_axis}

    @property
    def size(self) -> int:
        return math.prod(self.axes.values())

    def values(self, name: str) -> list[Any]:
        return self.keys[name].values if name in self.keys else []

    def setting(self, name: str) -> list[Any]:
        """The values of one of ctebd's own keys: none, if the name is that of a model's parameter."""
        return [] if any(name in names for names in self.parameters.values()) else self.values(name)

    @property
    def lattices(self) -> list[Lattice]:
        return self.setting("lattice") or [OPEN]

    def sizes(self, lattice: Lattice) -> list[int]:
        return _sizes_on(lattice, self.keys["N"])

    def all_times(self) -> list[float]:
        return sorted(set().union(*self.times.values()))

    def all_lags(self) -> list[float]:
        return sorted(set().union(*self.lags.values()))


def read_grid(given: dict[str, Any], folder: Path) -> Grid:
    if "model" not in given:
        _refuse_near_misses(given, "model")
    keys = {"model": _read_key("model", given["model"], partial(read_model, folder=folder))}
    models: list[Model] = keys["model"].values
    states = models[0].states
    if any(model.states != states for model in models):
        raise StudyError("model: the models of one sweep must have the same states")
    for model in models:
        _read_parameters(model, given, folder, keys)
    _check_names(given, models, keys)
    of_rates = set(keys)
    for name in SETTINGS:
        if name in given and name not in keys:
            keys[name] = _read_key(name, given[name], setting_reader(name))
    lattices = [OPEN]
    if "lattice" in given and "lattice" not in keys:
        keys["lattice"] = _read_key("lattice", given["lattice"], partial(read_lattice, folder=folder))
        lattices = keys["lattice"].values
    fits: list[GivenFit] = []
    if "fit" in given and "fit" not in keys:
        with about("fit"):
            fits, is_axis = read_fits(given["fit"], sorted(of_rates - {"model"}), folder)
        keys["fit"] = Key(fits, [fit.label for fit in fits], is_axis, is_list_of_numbers=False)
    if "N" not in keys:
        keys["N"] = _size_of(lattices, fits)
    parameters = {
        (model, lattice): _parameters_on(lattice, model, given, folder, keys)
        for model in models
        for lattice in lattices
    }
    for name in sorted(of_rates.difference(["model"], *parameters.values())):
        if name in given:
            raise StudyError(f"{name}: it is a rate at an end, and this lattice has no such end; leave it out")
        del keys[name]
    capacities = _largest_capacities(models, keys) if states == NUMBERED else None
    states = states[: capacities[0] + 1] if capacities else states
    own = {name: value for name, value in given.items() if name not in of_rates}
    observables, patterns = read_observables(own), read_patterns(own["patterns"], states) if "patterns" in own else {}
    with about("derivatives"):
        derivatives = read_keys(own["derivatives"], sorted(of_rates - {"model"})) if "derivatives" in own else ()
    fitted = dict.fromkeys(data.observable for fit in fits for data in fit.data)
    if only_fitted := tuple(name for name in fitted if name not in (*observables, *OF_A_TILT)):
        observables = read_observables(own | {"observables": [*observables, *only_fitted]})
    if "until" in own:
        keys["until"] = _read_key(
            "until", own["until"], partial(read_until, states=states, are_numbers=bool(capacities))
        )
    if "period" in own:
        keys["period"] = _read_key("period", own["period"], read_period)
    if "origin" in own:
        keys["origin"] = _read_key("origin", own["origin"], read_origin)
    if not (method_given := "method" in given):
        method = "damped" if "tolerance" in given and not asks_for_many_sites(observables) else Settings.method
        if capacities:
            method = "auto" if "tolerance" in given else "variational"
        keys["method"] = _read_key("method", method, str)
    given = given | {"method": None} | {"initial": given.get("initial", "empty")}
    read_start = read_number_initial if capacities else partial(read_initial, states=states)
    keys["initial"] = _read_key("initial", given["initial"], read_start, by_site="{configuration: [...]}")
    keys = {name: keys[name] for name in [*given, *keys] if name in keys}
    _check_size(keys)
    times, lags = (read_all_times(key, own[key], keys["N"].values) if key in own else {} for key in ("times", "lags"))
    all_times = _with_times_of_data(times, fits, keys["N"].values)
    return Grid(
        keys,
        parameters,
        all_times,
        lags,
        observables,
        patterns,
        method_given,
        derivatives,
        only_fitted,
        times,
        capacities,
    )


def _largest_capacities(models: list[Model], keys: dict[str, Key]) -> tuple[int, int]:
    """Over all points: the largest of a site, and the largest sum over the sites."""
    _check_size(keys)
    largest = total = 0
    for model in models:
        names = names_used_by(model.capacity, keys)
        for N, *values in product(keys["N"].values, *(keys[name].values for name in names)):
            try:
                held = model.capacities(N, dict(zip(names, values, strict=True)))
            except ModelError as error:
                raise StudyError(str(error)) from None
            largest, total = max(largest, int(held.max())), max(total, int(held.sum()))
    return largest, total


def names_used_by(rate: Rate | None, keys: dict[str, Key]) -> list[str]:
    """The keys that a rate uses, directly or through other keys."""
    names = list(rate.names) if isinstance(rate, Expression) else []
    for name in names:
        for value in keys[name].values if name in keys else ():
            if isinstance(value, Expression):
                names += [used for used in value.names if used not in names]
    return [name for name in names if name in keys]


def _with_times_of_data(
    times: dict[int, tuple[float, ...]], fits: list[GivenFit], sizes: list[int]
) -> dict[int, tuple[float, ...]]:
    of_data = {time for fit in fits for data in fit.data for time in data.times}
    if not (times or of_data):
        raise StudyError("times: it is missing")
    if len(of_data) > limits.TIMES:
        raise StudyError(f"fit: its data have more times than the limit of {limits.TIMES:,}")
    return {N: tuple(sorted(of_data.union(times.get(N, ())))) for N in sizes} if of_data else times


def _read_key(name: str, given: Any, read: Callable[[Any], Any], by_site: str = "") -> Key:
    """`by_site` is how the key takes a value for each site, if it can."""
    with about(name):
        values = [read(item) for item in expand(given, integers=name in INTEGERS)]
        labels = [_label(value) for value in values]
        if any(isinstance(label, str) for label in labels):
            labels = [label if isinstance(label, str) else repr(label).removesuffix(".0") for label in labels]
        counts = Counter(labels)
        is_numbers = isinstance(given, list) and len(given) > 1 and not any(map(is_range, given))
        is_numbers = is_numbers and not any(isinstance(label, str) for label in labels)
        for index, (value, label) in enumerate(zip(values, labels, strict=True)):
            if counts[label] > 1 and (isinstance(value, Table) or label in ("MPS", "custom", "graph")):
                labels[index] = f"{label} {index + 1}"
            elif counts[label] > 1:
                hint = "; if that comes from a decimal comma, write a point" if label == 0 else ""
                if by_site and is_numbers:
                    hint += f"; a list is an axis, so for a value on each site write {by_site}"
                raise StudyError(f"the value {show(label)} is repeated{hint}")
    return Key(values, labels, isinstance(given, list) or is_range(given), is_numbers)


def _label(value: Any) -> Any:
    if isinstance(value, Table | Initial | Lattice | Until):
        return value.label
    return value.text if isinstance(value, Expression) else value.name if isinstance(value, Model) else value


def _read_parameters(model: Model, given: dict[str, Any], folder: Path, keys: dict[str, Key]) -> list[str]:
    """Add to `keys` the model's parameters, and those that their expressions use in turn."""
    names = model.parameters
    rates = {reaction.rate.text for reaction in model.reactions if isinstance(reaction.rate, Expression)}
    for name in names:
        if name in KEYS and name not in _YIELDING:
            raise StudyError(f"{name}: it is a key of every sweep, so a rate cannot use it; choose another name")
        if name not in keys and (name in given or name in model.defaults):
            read = partial(read_rate, folder=folder, key=name, in_expression=name not in rates)
            keys[name] = _read_key(name, given.get(name, model.defaults.get(name)), read, by_site="{sites: [...]}")
        for value in keys[name].values if name in keys else ():
            if isinstance(value, Expression):
                names += [used for used in value.names if used not in model.variables and used not in names]
        if len(names) > limits.REACTIONS:
            raise StudyError(f"the rates use more than the limit of {limits.REACTIONS:,} parameters")
    return names


def _check_names(given: dict[str, Any], models: list[Model], keys: dict[str, Key]) -> None:
    in_rates = [value.names for key in keys.values() for value in key.values if isinstance(value, Expression)]
    known = dict.fromkeys(chain(KEYS, *(model.parameters for model in models), *in_rates))
    for key in given:
        if key in _TAKEN:
            raise StudyError(f"{key}: the name is taken: in a rate it is {_TAKEN[key]}; give the parameter another")
        if key in NUMBERS and key in models[0].variables:
            raise StudyError(f"{key}: the name is taken: in a rate it is a number of particles; choose another")
        if key == "capacity" and key not in known:
            raise StudyError("capacity: it belongs in the model; for an axis, write capacity: K there, and list K here")
        if key in _RESOURCES and key not in known:
            raise StudyError(f"unknown key {key!r}; cores, queues and memory belong in a profile, not in a study")
        if key not in known:
            raise StudyError(f"unknown key {show(key)}; {suggest(key, known)}")
    if "times" not in given and "fit" not in given:
        raise StudyError("times: it is missing")


def _size_of(lattices: list[Lattice], fits: list[GivenFit]) -> Key:
    """N, where it is left out: that of each lattice, or else that of each fit's profile."""
    follows = Follows("lattice", [lattice.least_size for lattice in lattices])
    if fits and not any(follows.sizes):
        follows = Follows("fit", [max(map(sites_of, fit.data)) for fit in fits])
    if not all(follows.sizes):
        raise StudyError("N: it is missing")
    with about("N"):
        sizes = list(map(setting_reader("N"), dict.fromkeys(follows.sizes)))
    return Key(sizes, sizes, False, False, follows if len(sizes) > 1 else None)


def _sizes_on(lattice: Lattice, N: Key) -> list[int]:
    return [lattice.least_size] if N.follows and N.follows.axis == "lattice" else N.values


def _parameters_on(
    lattice: Lattice, model: Model, given: dict[str, Any], folder: Path, keys: dict[str, Key]
) -> list[str]:
    """Those that a model uses on a lattice, all of which must have a value."""
    try:
        forms = dict.fromkeys(model.on(lattice, N) for N in _sizes_on(lattice, keys["N"]))
    except ModelError as error:
        raise StudyError(str(error)) from None
    names: dict[str, None] = {}
    for form in forms:
        names |= dict.fromkeys(_read_parameters(form, given, folder, keys))
        for name in [name for name in names if name not in keys and name not in OF_PLACES]:
            for key in [key for key in names if key in keys]:
                if any(isinstance(value, Expression) and name in value.names for value in keys[key].values):
                    raise StudyError(f"{key}: it uses {show(name)}, which is not a key of the sweep")
            if not (form.hop_and_exit and name == form.hop_and_exit[1]):  # it may come with the hops
                raise StudyError(f"{name}: it is missing, and the rates of the model need it")
    return list(names)


def _refuse_near_misses(given: dict[str, Any], key: str) -> None:
    for word in given:
        if (advice := suggest(word, [key])).startswith("did"):
            raise StudyError(f"unknown key {show(word)}; {advice}")
    raise StudyError(f"{key}: it is missing")


def _check_size(keys: dict[str, Key]) -> None:
    axes = {name: len(key.values) for name, key in keys.items() if key.is_axis}
    size = math.prod(axes.values())
    if size > limits.POINTS:
        shape = " x ".join(f"{length} {name}" for name, length in axes.items())
        raise StudyError(f"the grid ({shape}) has more points than the limit of {limits.POINTS:,}")
    if len(axes) > limits.AXES:
        raise StudyError(f"the grid has {len(axes)} axes, more than the limit of {limits.AXES}")
    if size * sum(keys["N"].values) / len(keys["N"].values) > limits.POINT_SITES:
        raise StudyError(f"N: the points together have more sites than the limit of {limits.POINT_SITES:,}")
