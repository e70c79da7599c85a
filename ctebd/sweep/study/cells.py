"""From a grid to a checked point for each of its cells."""

from collections.abc import Iterator
from dataclasses import fields
from itertools import product
from typing import Any

from ctebd.errors import StudyError
from ctebd.models.errors import ModelError
from ctebd.solvers import METHODS
from ctebd.solvers.problem import NUMERICS_VERSION, Problem
from ctebd.sweep import estimates
from ctebd.sweep.points import Point, digest, digest_chain, digest_state
from ctebd.sweep.study.checks import check_chain, check_problem
from ctebd.sweep.study.grid import Grid
from ctebd.sweep.study.settings import SETTINGS
from ctebd.sweep.study.values import about

_DEFAULTS = {field.name: field.default for field in fields(Problem)}
_CACHED_SITES = 10**6


def make_points(grid: Grid) -> list[Point]:
    """One for each cell, in C order. Cells that differ only in keys that their method ignores share a point."""
    maker = _Maker(grid)
    points: dict[tuple, Point] = {}
    cells = []
    for cell in _cells(grid):
        place = tuple(cell.items())
        if place not in points:
            points[place] = maker.point(cell)
        cells.append(points[place])
    return cells


def _cells(grid: Grid) -> Iterator[dict[str, int]]:
    """For each cell, the index of the value of every key that matters there."""
    for indices in product(*(range(len(key.values)) for key in grid.keys.values())):
        cell = dict(zip(grid.keys, indices, strict=True))
        model, method = (grid.keys[name].values[cell[name]] for name in ("model", "method"))
        used = {"model", "N", "method", "initial", "tilt", *METHODS[method].settings, *grid.parameters[model]}
        yield {name: index for name, index in cell.items() if name in used}


class _Maker:
    """Neighbouring cells share chains and initial states, so each is built and hashed once."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.observables = tuple(sorted(grid.observables))
        self.patterns = tuple(grid.patterns.values())
        self.time_digests = {N: digest(times) for N, times in grid.times.items()}
        self.built: dict[tuple, tuple[Any, str]] = {}
        self.built_sites = 0

    def point(self, cell: dict[str, int]) -> Point:
        keys = self.grid.keys
        labels = {name: keys[name].labels[index] for name, index in cell.items()}
        shown = [name for name in cell if keys[name].is_axis]
        label = " ".join(f"{name}={str(labels[name])[:40]}" for name in shown or ("model", "N", "method"))
        try:
            return self._point(cell, labels, label)
        except (StudyError, ModelError) as error:
            raise StudyError(f"{error} (at {label})" if shown else str(error)) from None

    def _point(self, cell: dict[str, int], labels: dict[str, Any], label: str) -> Point:
        values = {name: self.grid.keys[name].values[index] for name, index in cell.items()}
        model, N, initial, method = values["model"], values["N"], values["initial"], values["method"]
        rates = {name: values[name] for name in self.grid.parameters[model] if name in values}
        times = self.grid.times[N]
        if self.built_sites > _CACHED_SITES:
            self.built, self.built_sites = {}, 0
        chain_key, state_key = (model, N, *(cell[name] for name in rates)), (initial, N)
        if chain_key not in self.built:
            chain = model.chain(N, rates)
            check_chain(chain, times)
            self.built[chain_key] = chain, digest_chain(chain)
            self.built_sites += (N + 100) * len(chain.events)
        if state_key not in self.built:
            with about("initial"):
                state = initial.state(N, len(model.states))
            self.built[state_key] = state, digest_state(state)
            self.built_sites += N
        (chain, chain_digest), (state, state_digest) = self.built[chain_key], self.built[state_key]

        # Defaults are spelt out, so that writing one down changes no identity, and changing one does.
        used = sorted({"method", "tilt", *METHODS[method].settings} & SETTINGS.keys())
        settings = {name: values.get(name, _DEFAULTS[name]) for name in used}
        if settings.get("tolerance") is None:
            settings.pop("budget", None)
        settings = {name: value for name, value in settings.items() if value is not None}
        settings |= {"observables": self.observables, "patterns": self.patterns}
        problem = Problem(chain, state, times, **settings)
        check_problem(problem)
        lineage = digest((NUMERICS_VERSION, chain_digest, state_digest, settings))
        return Point(
            key=digest((lineage, self.time_digests[N])),
            lineage=lineage,
            parameters=labels,
            label=label,
            cost=estimates.seconds(problem),
            memory=estimates.memory(problem),
            stored_bytes=estimates.stored_bytes(problem),
            model=model,
            N=N,
            rates=rates,
            initial=initial,
            times=times,
            settings=settings,
        )
