"""A study, from the user's file to checked points. Nothing that passes here is refused later for its input."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.study.checks import check_grid
from ctebd.study.expansion import make_points
from ctebd.study.points import Point, digest
from ctebd.study.reading import limits
from ctebd.study.reading.document import parse_yaml
from ctebd.study.reading.grid import Grid, read_grid
from ctebd.study.reading.text import read_text
from ctebd.study.reading.values import about, check_keys, choice, is_graph, plain
from ctebd.study.reading.variation import with_arrays_written_out
from ctebd.study.variables import FORMAT_VERSION
from ctebd.version import __version__

__all__ = ["Study", "Sweep", "load_study", "parse_study", "parse_sweep"]

_SWEEP_NAME = re.compile(r"\w([\w.+-]*[\w+-])?")
_LONGEST_NAME = 100  # bytes


class Sweep:
    def __init__(self, name: str, given: dict[str, Any], grid: Grid) -> None:
        self.name, self.grid = name, grid
        self.given: dict[str, Any] = _as_json(given)
        self._points = make_points(grid)

    def points(self) -> list[Point]:
        """The whole grid, in C order. Points may share a key."""
        return list(self._points)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of everything that shapes the store."""
        keys = [point.key for point in self._points]
        keys += [name for lattice in self.grid.lattices for name in lattice.names]
        return digest((FORMAT_VERSION, __version__, json.dumps(self.given), keys))


@dataclass(frozen=True)
class Study:
    sweeps: dict[str, Sweep]
    figures: str | None = None  # "paper" or "quick": draw the paper's figures from these sweeps


def load_study(path: Path | str) -> Study:
    path = Path(path)
    with about(str(path)):
        return parse_study(parse_yaml(read_text(path)), path.parent)


def parse_study(mapping: Any, base_dir: Path | str = ".") -> Study:
    """Rate files are found relative to `base_dir`."""
    given = plain(mapping)
    if not isinstance(given, dict) or "model" in given:
        raise StudyError("a study starts with `sweeps:`, and has each sweep's keys indented under its name")
    check_keys(given, ("sweeps", "figures"), required=["sweeps"])
    with about("figures"):
        figures = choice(given["figures"], ("paper", "quick")) if "figures" in given else None
    sweeps = given["sweeps"]
    if not isinstance(sweeps, dict) or not sweeps or isinstance(sweeps.get("model"), str):
        raise StudyError("sweeps: give each sweep a name, and indent its keys under that name")
    if len(sweeps) > limits.SWEEPS:
        raise StudyError(f"sweeps: there are more than the limit of {limits.SWEEPS:,}")
    _check_names(list(sweeps))
    grids: dict[str, Grid] = {}
    for name, keys in sweeps.items():
        with about(f"sweep {name!r}"):
            grids[name] = _checked_grid(keys, Path(base_dir))
        if sum(grid.size for grid in grids.values()) > limits.POINTS:
            raise StudyError(f"sweeps: together they have more points than the limit of {limits.POINTS:,}")
    made = {}
    for name, grid in grids.items():
        with about(f"sweep {name!r}"):
            made[name] = Sweep(name, sweeps[name], grid)
    return Study(made, figures)


def parse_sweep(keys: Mapping[str, Any], base_dir: Path | str = ".") -> Sweep:
    """A sweep that stands alone, as in `ctebd.run`."""
    given = {}
    for key, value in keys.items():
        with about(key):
            given[key] = plain(with_arrays_written_out(value) if key == "fit" else value)
    return Sweep("run", given, _checked_grid(given, Path(base_dir)))


def _checked_grid(given: Any, folder: Path) -> Grid:
    if not isinstance(given, dict):
        raise StudyError("it must hold keys, such as model, N and times")
    grid = read_grid(given, folder)
    check_grid(grid)
    return grid


def _check_names(names: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if not _SWEEP_NAME.fullmatch(name) or len(name.encode()) > _LONGEST_NAME:
            raise StudyError(
                f"sweep {show(name)}: its name becomes a file's name, so it cannot be a path; use up to "
                f"{_LONGEST_NAME} letters, digits and _, with - + . only between them"
            )
        if (other := seen.setdefault(name.casefold(), name)) != name:
            raise StudyError(f"sweep {name!r}: some disks cannot tell its name from {other!r}")


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_json(item) for item in value]
    if is_graph(value):
        return str(value)
    if value == float("inf"):
        return "steady"
    return value if value is None or isinstance(value, str | int | float) else repr(value)
