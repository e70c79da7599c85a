"""One point of a sweep as it is handed over to be solved, and what comes back."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ctebd.algorithms.settings import Settings
from ctebd.algorithms.status import DONE, Status
from ctebd.classes.classes import Classes
from ctebd.classes.fate import classes_of
from ctebd.models.chain import Chain
from ctebd.models.target import Target
from ctebd.operators.operator import Operator
from ctebd.states.initial import Initial
from ctebd.states.observables import OF_A_TILT
from ctebd.states.state import State

# Part of every point's identity. Raise it whenever a change alters computed numbers.
NUMERICS_VERSION = 3
_CUMULANTS = 3


@dataclass(frozen=True, eq=False)
class Problem:
    """A process, what is asked of it, and how that is to be computed. It has been checked already."""

    operator: Operator
    initial: Initial
    times: tuple[float, ...]  # ascending and distinct; the steady state is inf
    observables: tuple[str, ...]
    settings: Settings
    patterns: tuple[tuple[int, ...], ...] = ()  # runs of local states, for the observable `pattern`
    origin: int = 1  # of `two_time`, counted from 1
    lags: tuple[float, ...] = ()  # of `two_time`: ascending and distinct
    history: tuple[float, ...] = ()  # the same of `trajectory`
    ensemble: str = "end"  # or "middle": where in a long history that a tilt weights the observables are taken
    shelf: list[State] | None = None  # where runs leave their states, if one is wanted back

    @classmethod
    def of(
        cls,
        chain: Chain,
        initial: Initial,
        times: tuple[float, ...],
        observables: tuple[str, ...] = ("density", "current"),
        tilt: float | None = None,
        until: Target | None = None,
        period: float = 0.0,
        **keys: Any,
    ) -> "Problem":
        """From the keys of a study. Any tilt, even 0, also asks for OF_A_TILT, unless only `scgf` is named."""
        operator = Operator(chain, period=period)
        if tilt is not None:
            operator = operator.tilted(tilt)
            if observables != ("scgf",):
                observables = tuple(dict.fromkeys((*observables, *OF_A_TILT)))
        if until:
            operator = operator.stopped(until)
        settings = Settings(**{own.name: keys.pop(own.name) for own in fields(Settings) if own.name in keys})
        return cls(operator, initial, times, observables, settings, **keys)

    def using(self, **settings: Any) -> "Problem":
        """The same with other settings."""
        return replace(self, settings=replace(self.settings, **settings))

    @property
    def chain(self) -> Chain:
        return self.operator.chain

    @property
    def classes(self) -> Classes:
        """Where the start can lead."""
        return classes_of(self.operator, self.initial, self.settings.merge, self.budget)

    @property
    def in_the_middle(self) -> bool:
        """Whether it asks for the middle of a history, and that differs from the end."""
        return self.ensemble == "middle" and bool(self.operator.tilt)

    @property
    def of_the_count(self) -> list[str]:
        """Those of the observables that are derivatives with respect to the tilt, which no one state gives."""
        names = ("cumulants", "count_rate") if self.operator.tilt else ("cumulants",)
        return [name for name in names if name in self.observables]

    @property
    def needs_dual(self) -> bool:
        """Whether its steady state needs the left eigenvector too, or the backward equation."""
        return self.steady and bool(self.of_the_count or self.in_the_middle)

    @cached_property
    def evolving(self) -> Operator:
        """The operator that takes the start to the finite times."""
        return replace(self.operator, orders=_CUMULANTS) if self.of_the_count else self.operator

    @property
    def budget(self) -> float:
        """In seconds. Only a tolerance has one."""
        return math.inf if self.settings.tolerance is None else self.settings.budget

    @property
    def steady(self) -> bool:
        """Whether the steady state is among the times."""
        return math.isinf(self.times[-1])

    @property
    def finite_times(self) -> tuple[float, ...]:
        return self.times[:-1] if self.steady else self.times

    @property
    def last_finite_time(self) -> float:
        return max(self.finite_times[-1:], default=0.0)

    @property
    def longest_lag(self) -> float:
        return max(self.lags[-1:], default=0.0)


@dataclass
class Solution:
    """Variables by name, each with time as its first axis. What is unknown is NaN, or left out."""

    variables: dict[str, np.ndarray]
    status: Status = DONE
    warnings: list[str] = field(default_factory=list)  # reasons to distrust a finished run
    notes: dict[str, Any] = field(default_factory=dict)  # JSON, such as the runs that a tolerance used
