"""Keys that can be computed, but that probably do not say what was meant. Each doubt becomes a warning."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from ctebd.models.chain import Chain
from ctebd.models.errors import show
from ctebd.models.expression import Expression
from ctebd.models.lattice import Lattice
from ctebd.models.model import Model
from ctebd.models.reaction import ANY, Reaction
from ctebd.study.reading.grid import Grid, names_used_by


def about_grid(grid: Grid) -> Iterator[str]:
    for model in grid.values("model") if not grid.capacities else ():
        yield from _several_on_a_site(model, grid)
    for model, lattice in grid.parameters:
        yield from _axes_like_profiles(model, lattice, grid)


def about_chain(chain: Chain) -> Iterator[str]:
    """An edge that is listed both ways adds the rate of a reaction to that of its mirror image."""
    if not chain.lattice.edges:
        return
    source, target = np.transpose(chain.lattice.edges)
    forward, backward = source * chain.N + target, target * chain.N + source
    pairs = [event for event in chain.events if len(event.source) == 2 and event.listed is None and not event.change]
    for event, other in combinations_with_replacement(pairs, 2):
        if (event.source, event.target) != (other.source[::-1], other.target[::-1]):
            continue
        doubled = event.places[np.isin(forward[event.places], backward[other.places])]
        if doubled.size:
            first, second = source[doubled[0]] + 1, target[doubled[0]] + 1
            yield (
                f"lattice {show(chain.lattice.label)}: sites {first} and {second} are joined both ways, and the "
                "model already acts both ways along one edge, so the rates of the two edges add up; "
                "list each pair of sites once, or give the lattice undirected: true"
            )
            return


def _several_on_a_site(model: Model, grid: Grid) -> Iterator[str]:
    if (contents := _contents(model)) is None:
        return
    cause = f"the states of the model {show(model.name)} seem to hold different numbers of particles"
    miscounted = [reaction for reaction in model.reactions if _is_miscounted(reaction, contents)]
    if miscounted and "current" in grid.observables:
        yield (
            f"{cause}, but `current` takes every occupied site for one particle, as in {miscounted[0].label}; "
            "give each reaction that moves particles a `flow`"
        )
    for initial in grid.values("initial"):
        if initial.shares_states:
            yield (
                f"initial: {initial.label}: {cause}, but this start counts occupied sites, and draws the state of each "
                f"at random; name one, as in {{particles: 3, state: {model.states[1]}}}, or give a configuration"
            )


def _contents(model: Model) -> np.ndarray | None:
    """The particles in each state, if reactions merge or split them. Otherwise the states are kinds of particle."""
    d = len(model.states)
    moves = [reaction for reaction in model.reactions if len(reaction.source) > 1]
    # Shaped (move, state): how many more sites are in that state afterwards.
    gains = np.array([[move.target.count(s) - move.source.count(s) for s in range(d)] for move in moves])
    if d == 2 or not gains.any():
        return None
    if model.states == tuple(map(str, range(d))) and (gains.any(axis=1) & (gains @ np.arange(d) == 0)).any():
        return np.arange(d)
    if not gains[:, 0].any():
        return None
    from scipy.optimize import linprog  # slow to load, and seldom needed

    conserved = linprog(np.ones(d - 1), A_eq=gains[:, 1:], b_eq=np.zeros(len(moves)), bounds=(1, None))
    return np.append(0.0, conserved.x) if conserved.success else None


def _is_miscounted(reaction: Reaction, contents: np.ndarray) -> bool:
    """Whether it leaves its flow to the default, which sees only occupation, and the particles move otherwise."""
    if reaction.flow is not None:
        return False
    changes = [(a, b) if a != ANY else (0, 0) for a, b in zip(reaction.source, reaction.target, strict=True)]
    particles = np.array([contents[after] - contents[before] for before, after in changes])
    occupied = np.array([(after > 0) - (before > 0) for before, after in changes])
    if np.allclose(particles, occupied):
        return False
    if len(changes) == 1:
        return set(reaction.at) <= {"first", "last"}
    return bool(np.isclose(particles.sum(), 0))


def _axes_like_profiles(model: Model, lattice: Lattice, grid: Grid) -> Iterator[str]:
    """A list of numbers is an axis, even if it has just one for each place of a reaction."""
    if len(grid.values("N")) > 1:
        return
    (N,) = grid.values("N")
    for reaction in model.reactions:
        if not isinstance(reaction.rate, Expression) or not {"all", "bulk"} & set(reaction.at):
            continue
        sizes = {len(lattice.runs(N, len(reaction.source)))}
        if model.hop_and_exit and lattice.is_open:
            sizes.add(N)
        for name in names_used_by(reaction.rate, grid.keys):
            key = grid.keys[name]
            if key.is_list_of_numbers and len(key.values) in sizes:
                yield (
                    f"{name}: a list is an axis, so these {len(key.values)} values give a point each, with the same "
                    f"{name} everywhere; for a value on each site or bond, write {name}: {{sites: [...]}}"
                )
