"""A study's keys as a Python signature, for `help`, editors and type checkers."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, ParamSpec, TypeAlias, TypeVar

from ctebd.states.mps import MPS

if TYPE_CHECKING:
    from distributed import Client

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Spec: TypeAlias = Mapping[str, Any]  # written as in a study file, such as {"grid": [4, 4]}
Axis: TypeAlias = Value | Iterable[Value] | Spec | None  # one value, several, or a range; None leaves the key out
Rate: TypeAlias = float | str | Spec  # a number, an expression, or values by site


def study_keys(
    *,
    model: Axis[str | Spec] = None,
    N: Axis[int] = None,
    lattice: Axis[str | Spec | Iterable[Any]] = None,
    footprint: Axis[int] = None,
    initial: Axis[str | float | Spec | MPS] = None,
    times: Axis[float | str] = None,
    observables: str | Iterable[str] | None = None,
    tolerance: Axis[float] = None,
    budget: Axis[float] = None,
    method: Axis[str] = None,
    chi: Axis[int] = None,
    dt: Axis[float] = None,
    patterns: str | Iterable[str] | None = None,
    origin: Axis[int | str] = None,
    lags: Axis[float | str] = None,
    until: Axis[str | Spec] = None,
    tilt: Axis[float] = None,
    ensemble: Axis[str] = None,
    period: Axis[Rate] = None,
    derivatives: str | Iterable[str] | None = None,
    fit: Axis[Spec] = None,
    cutoff: Axis[float] = None,
    damping: Axis[Rate] = None,
    accelerate: Axis[bool] = None,
    merge: Axis[int] = None,
    seed: Axis[int] = None,
    trajectories: Axis[int] = None,
    restarts: Axis[int] = None,
    client: Client | None = None,
    **parameters: Axis[Rate],
) -> None:
    """Only its signature is used."""


def with_signature_of(
    declared: Callable[Arguments, None],
) -> Callable[[Callable[..., Value]], Callable[Arguments, Value]]:
    """The function itself takes `**keys`: only so does it learn their order, which is that of the dataset's axes."""

    def decorate(function: Callable[..., Value]) -> Callable[Arguments, Value]:
        returned = inspect.signature(function).return_annotation
        signature = inspect.signature(declared).replace(return_annotation=returned)
        function.__signature__ = signature  # type: ignore[attr-defined]
        return function

    return decorate
