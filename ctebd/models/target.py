"""The configurations at which a process is stopped."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

Condition = tuple[tuple[int, int], ...]  # sites, each with the state that it must be in


@dataclass(frozen=True, eq=False)
class Target:
    """Those that have these states on the sites of any one place."""

    states: tuple[int, ...]
    sites: np.ndarray  # (place, column)
    local: bool = True  # otherwise it is the empty lattice, which no pair of cells can recognise

    @classmethod
    def empty(cls, N: int) -> "Target":
        return cls((0,) * N, np.arange(N)[None], local=False)

    @cached_property
    def conditions(self) -> list[Condition]:
        return [tuple(zip(sites, self.states, strict=True)) for sites in self.sites.tolist()]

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
