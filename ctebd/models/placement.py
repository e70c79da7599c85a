"""The places at which `at` puts a reaction or a pattern."""

from functools import lru_cache

import numpy as np

from ctebd.models.errors import ModelError
from ctebd.models.expression import Expression, evaluate
from ctebd.models.lattice import Lattice
from ctebd.models.rates import Places

REGIONS = ("all", "first", "last", "bulk")
PAIRS = "pairs"
MOST_SITES_IN_PAIRS = 1000  # a million pairs
# Regions and numbers of places, as expressions in N. Or else PAIRS alone, or rows of the numbers of sites.
Where = tuple[str | Expression | tuple[Expression, ...], ...]


def lists_sites(at: Where) -> bool:
    """Whether the places are sites of its own choice, and not runs of neighbours."""
    return at[0] == PAIRS or isinstance(at[0], tuple)


@lru_cache(maxsize=64)
def places_of(label: str, width: int, at: Where, N: int, lattice: Lattice) -> list[Places]:
    """A one-site reaction that is placed at an end exchanges with a reservoir, so it is an event of its own there."""
    if lists_sites(at):
        rows = _all_pairs(label, N) if at[0] == PAIRS else _rows(label, at, N)
        return [Places.listing(rows, "pair of sites" if at[0] == PAIRS else "entry of at")]
    if width > (2 if lattice.edges else N):
        room = "on a graph a reaction acts on one site or one edge" if lattice.edges else f"N = {N}"
        advice = ", unless it lists its sites, as in at: [[1, 2, 3]]" if lattice.edges else ""
        raise ModelError(f"{label}: it spans {width} sites, but {room}{advice}")
    runs, (first, last) = lattice.runs(N, width), lattice.ends(N)
    total, kind = len(runs), "site" if width == 1 else "bond" if width == 2 else f"run of {width} sites"
    regions = {"all": np.ones(total, dtype=bool), "first": first[runs[:, 0]], "last": last[runs[:, -1]]}
    regions["bulk"] = ~(regions["first"] | regions["last"])
    written, ends = [], {}
    for entry in at:
        if isinstance(entry, Expression):
            written.append(np.array([_index(label, entry, kind, total, N)]))
        else:
            written.append(np.flatnonzero(regions[str(entry)]))
            if entry != "bulk" and not written[-1].size:
                raise ModelError(f"{label}: at: this lattice has no {entry} site; give a number")
        if width == 1 and lattice.is_open and entry not in ("all", "bulk") and written[-1][0] in (0, N - 1):
            ends[int(written[-1][0])] = "right" if written[-1][0] else "left"
    ascending, seen = np.unique(np.concatenate(written), return_index=True)
    everywhere, rest = ascending[np.argsort(seen)], np.setdiff1d(ascending, list(ends))
    weights = np.array(lattice.weights) if lattice.weights and width == 2 else None
    groups = [Places(runs, kind, everywhere, np.array([place]), side) for place, side in sorted(ends.items())]
    return [*groups, Places(runs, kind, everywhere, rest, weights=weights)] if rest.size else groups


def _index(label: str, number: Expression, kind: str, total: int, N: int) -> int:
    place = evaluate(number, N=float(N))
    if not 1 <= place <= total or place % 1:
        raise ModelError(f"{label}: at: there is no {kind} {place:g} when N = {N}")
    return int(place) - 1


def _all_pairs(label: str, N: int) -> np.ndarray:
    if not 2 <= N <= MOST_SITES_IN_PAIRS:
        raise ModelError(f"{label}: at: pairs takes from 2 to the limit of {MOST_SITES_IN_PAIRS} sites, but N = {N}")
    return np.argwhere(~np.eye(N, dtype=bool))


def _rows(label: str, at: Where, N: int) -> np.ndarray:
    rows: dict[tuple[int, ...], None] = {}
    for entry in at:
        assert isinstance(entry, tuple)
        row = tuple(_index(label, number, "site", N, N) for number in entry)
        if len(set(row)) < len(row):
            raise ModelError(f"{label}: at: {[site + 1 for site in row]} has a site twice when N = {N}")
        if row in rows:
            raise ModelError(f"{label}: at: {[site + 1 for site in row]} is repeated when N = {N}")
        rows[row] = None
    return np.array(list(rows))
