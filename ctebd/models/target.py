"""The configurations at which a process is stopped."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

Condition = tuple[tuple[int, int], ...]  # sites, each with the state that it must be in


@dataclass(frozen=True, eq=False)
class Target:
    """Those that have these states on the sites of any one place. A column may allow several, as a tuple."""

    states: tuple[int | tuple[int, ...], ...]
    sites: np.ndarray  # (place, column)
    local: bool = True  # otherwise it asks the same of every site, which no pair of cells can recognise

    @classmethod
    def everywhere(cls, states: tuple[int, ...], N: int) -> "Target":
        """Every site is in one of these states."""
        return cls((states if len(states) > 1 else states[0],) * N, np.arange(N)[None], local=False)

    @classmethod
    def empty(cls, N: int) -> "Target":
        return cls.everywhere((0,), N)

    @cached_property
    def choices(self) -> list[tuple[int, ...]]:
        """For each column, the states that it allows."""
        return [own if isinstance(own, tuple) else (own,) for own in self.states]

    def allowed(self, d: int) -> np.ndarray:
        """The same as a mask, shaped (column, state)."""
        return np.array([np.isin(np.arange(d), own) for own in self.choices])

    def is_left_by(self, before: Iterable[int], after: Iterable[int]) -> bool:
        """Whether a move between these states can lead out of a target that is not local."""
        return set(before) <= set(self.choices[0]) and not set(after) <= set(self.choices[0])

    @cached_property
    def identity(self) -> list[tuple]:
        """Equal for equal targets, in Python's own types."""
        return [tuple(zip(sites, self.states, strict=True)) for sites in self.sites.tolist()]

    @cached_property
    def conditions(self) -> list[Condition]:
        """A local target is met where any of these holds."""
        assert self.local
        choices = list(product(*self.choices))
        return [tuple(zip(sites, states, strict=True)) for sites in self.sites.tolist() for states in choices]

    @cached_property
    def _watching(self) -> dict[int, list[Condition]]:
        watching: dict[int, list[Condition]] = {}
        for condition in self.conditions:
            for site, _ in condition:
                watching.setdefault(site, []).append(condition)
        return watching

    def threats(self, sites: list[int], before: tuple[int, ...], after: tuple[int, ...]) -> list[Condition]:
        """A move on these sites enters a local target if the other sites meet any one of these conditions."""
        result = dict(zip(sites, after, strict=True))
        changed = (site for site, old, new in zip(sites, before, after, strict=True) if old != new)
        return [
            tuple((site, state) for site, state in condition if site not in result)
            for condition in dict.fromkeys(found for site in changed for found in self._watching.get(site, ()))
            if all(result.get(site, state) == state for site, state in condition)
        ]
