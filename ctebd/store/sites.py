"""What a lattice adds to a dataset: coordinates along `site`, and its edges."""

import json
from typing import Any

import numpy as np

from ctebd.models.lattice import Lattice
from ctebd.study.reading.grid import Grid

AXES_OF_A_GRID = ("layer", "row", "column")  # a grid has the last few of these


def site_coordinates(grid: Grid, length: int) -> dict[str, tuple]:
    """Where a lattice of the sweep lacks one, or lacks the site, it is empty text or 0."""
    by_lattice, coordinates = [_of_sites(lattice) for lattice in grid.lattices], dict[str, tuple]()
    for name in dict.fromkeys(name for own in by_lattice for name in own):
        blank: list[Any] = [""] if name == "site_name" else [0]
        values = np.array([(own.get(name, []) + blank * length)[:length] for own in by_lattice])
        while name in grid.keys:  # a model's parameter keeps its name
            name = f"site_{name}"
        coordinates[name] = (("lattice", "site"), values) if "lattice" in grid.axes else (("site",), values[0])
    return coordinates


def _of_sites(lattice: Lattice) -> dict[str, list]:
    if lattice.shape:
        positions = np.indices(lattice.shape).reshape(len(lattice.shape), -1) + 1
        return dict(zip(AXES_OF_A_GRID[-len(lattice.shape) :], positions.tolist(), strict=True))
    return {"site_name": list(lattice.names)} if lattice.names else {}


def lattice_remarks(grid: Grid) -> dict[str, str]:
    """As JSON, by the label of each lattice that is a graph."""
    labelled = zip(grid.keys["lattice"].labels, grid.lattices, strict=True) if grid.setting("lattice") else ()
    graphs = {label: lattice for label, lattice in labelled if lattice.edges}
    remarks = {
        "edges": {label: np.add(lattice.edges, 1).tolist() for label, lattice in graphs.items()},
        "undirected": [label for label, lattice in graphs.items() if lattice.undirected],
        "grids": {label: lattice.shape for label, lattice in graphs.items() if lattice.shape},
    }
    return {name: json.dumps(remark) for name, remark in remarks.items() if remark}
