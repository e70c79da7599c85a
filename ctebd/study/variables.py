"""The names, dimensions and meanings of what a dataset holds."""

from collections.abc import Iterable
from typing import NamedTuple

from ctebd.questions.catalogue import OBSERVABLES
from ctebd.states.observables import OF_A_TILT

# Raise it whenever a reader of old stores would misread a new one.
FORMAT_VERSION = 1


class Variable(NamedTuple):
    dims: tuple[str, ...]  # after the grid's and time
    meaning: str


OF_TEBD = {
    "norm": Variable((), "Total probability as evolved; observables are divided by it"),
    "truncation_bound": Variable((), "Upper bound on the L1 error from truncation"),
    "truncation_bound_above_roundoff": Variable((), "The same sum, without the cuts that are only round-off"),
    "trotter_bound": Variable((), "Upper bound on the L1 error from the time step"),
    "bond_dimension": Variable((), "Largest bond in use"),
    "time_reached": Variable((), "How far the evolution ran"),
}
_OF_NMF = {"entropy_cost": Variable(("bond",), "Entropy cost of the non-negative MPS")}
OF_A_POINT = {
    "status": "'done', or why not",
    "wall_time": "Seconds of computing",
    "warning": "Reasons to distrust the point",
    "notes": "What the solver recorded about its run, as JSON",
}
_KNOWN = {name: Variable(o.dims, o.meaning) for name, o in OBSERVABLES.items()} | OF_TEBD | _OF_NMF


def describe(name: str) -> Variable:
    if name in _KNOWN:
        return _KNOWN[name]
    if (observable := name.removesuffix("_error")) in _KNOWN:
        meaning = f"Error estimate of {observable}; for gillespie, one standard error, or four with a tolerance"
        return Variable(_KNOWN[observable].dims, meaning)
    return Variable((), name)


def names_in_use(observables: Iterable[str]) -> set[str]:
    """The names that a model's parameter cannot have in a dataset with these observables."""
    names = {*observables, *OF_TEBD, *OF_A_TILT, *_OF_NMF}
    dims = {dim for name in names for dim in _KNOWN[name].dims} - {"kept"}
    return {"time", "site", "bond", *OF_A_POINT, *names, *dims, *(f"{name}_error" for name in names)}
