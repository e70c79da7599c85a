"""The `initial` key: the distribution at time 0."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctebd.errors import StudyError
from ctebd.models.cells import clashes
from ctebd.models.chain import Chain
from ctebd.models.errors import show, suggest
from ctebd.models.expression import Expression, evaluate, parse, parse_in
from ctebd.states.grouping import Grouped, as_held, of_the_sites
from ctebd.states.initial import Initial as Start
from ctebd.states.marginals import Marginals
from ctebd.states.mps import MPS
from ctebd.states.particles import Particles
from ctebd.study.reading.reactions import read_run
from ctebd.study.reading.values import about, check_keys, number, whole

_DENSITIES = {"empty": "0", "full": "1", "step": "i <= N/2"}
_ROUND_OFF = 1e-12
_TRACE = 1e-4  # of a probability
_NAMES = (*_DENSITIES, "uniform", "steady")


@dataclass(frozen=True, eq=False)
class Initial:
    label: str | float
    # A density by site, one for each of some states, the states of a configuration, a number of particles, a whole
    # state, "uniform" or "steady".
    form: Expression | dict[int, Expression] | tuple[int, ...] | int | MPS | str
    filling: int | None = None  # the state that a density is of; otherwise all but the empty one share it

    @property
    def shares_states(self) -> bool:
        """Whether it occupies sites without saying in which state."""
        if isinstance(self.form, Expression):
            return self.filling is None and self.label not in ("empty", 0.0)
        return self.filling is None and isinstance(self.form, int) and self.form > 0

    def state(self, chain: Chain) -> Start:
        N, d = chain.N, chain.d
        if self.form == "steady":
            return "steady"
        if isinstance(self.form, int):
            room = N // chain.footprint if chain.lattice.periodic else -(-N // chain.footprint)
            if self.form > room:
                raise StudyError(f"particles: {self.form} do not fit on N = {N} sites, which have room for {room}")
            return Particles(self.form, tuple(self._shares(d).tolist()))
        state = self.form if isinstance(self.form, MPS) else MPS.product(self.table(N, d))
        if (state.N, state.d) != (N, d):
            raise StudyError(f"the MPS has {state.N} sites of {state.d} states, not {N} of {d}")
        if chain.footprint > 1 and isinstance(state, Grouped):
            _check_computed_overlaps(state, chain)
        elif chain.footprint > 1:
            _check_overlaps(state, chain)
        return state

    def _shares(self, d: int) -> np.ndarray:
        return np.full(d - 1, 1 / (d - 1)) if self.filling is None else np.eye(d)[self.filling, 1:]

    def table(self, N: int, d: int) -> np.ndarray:
        """The probabilities of independent sites, shaped (site, state)."""
        if isinstance(self.form, tuple):
            if len(self.form) != N:
                raise StudyError(f"the configuration has {len(self.form)} sites, but N = {N}")
            return np.eye(d)[list(self.form)]
        if isinstance(self.form, dict):
            return _by_state(self.form, N, d)
        if not isinstance(self.form, Expression):
            return np.full((N, d), 1 / d)
        density = _by_site(self.form, N)
        return np.column_stack([1 - density, np.outer(density, self._shares(d))])


def _by_site(expression: Expression, N: int) -> np.ndarray:
    density = evaluate(expression, N=float(N), i=np.arange(1.0, N + 1)) + np.zeros(N)
    for site in np.flatnonzero(~((density >= 0) & (density <= 1)))[:1]:
        raise StudyError(f"a density must be from 0 to 1, but at site {site + 1} it is {density[site]:g}")
    return density


def _by_state(densities: dict[int, Expression], N: int, d: int) -> np.ndarray:
    """The empty state has what is left, unless it is named too."""
    table = np.zeros((N, d))
    for state, expression in densities.items():
        table[:, state] = _by_site(expression, N)
    left = 1 - table.sum(axis=1)
    for site in np.flatnonzero((np.abs(left) if 0 in densities else -left) > _ROUND_OFF)[:1]:
        allowed = "1, since the empty state is among them" if 0 in densities else "at most 1"
        raise StudyError(f"the densities add up to {1 - left[site]:.12g} at site {site + 1}; they must make {allowed}")
    table[:, 0] += np.where(left > _ROUND_OFF, left, 0.0)
    return table


def _check_overlaps(state: MPS, chain: Chain) -> None:
    """In one sweep, which carries along each possible particle for as long as a later one could overlap it."""
    marginals, footprint = Marginals(state), chain.footprint
    density = marginals.density
    carried, rows = np.empty(0, dtype=int), np.empty((0, 1))  # sites, and the state so far with a particle on each
    for site, tensor in enumerate(state.tensors):
        if density[site] > _ROUND_OFF:
            near = clashes(carried, np.array([site]), chain.lattice, chain.N, footprint)[:, 0]
            overlapped = carried[near & (rows @ marginals.open_right[site][:, 1] > _ROUND_OFF)]
            if overlapped.size:
                other = int(overlapped[-1])
                first, second = (other, site) if site - other < footprint else (site, other)
                raise _overlap(first, second, footprint)
        rows = rows @ tensor.sum(axis=1)
        if density[site] > _ROUND_OFF:
            carried, rows = np.append(carried, site), np.vstack([rows, marginals.open_left[site][1]])
        in_reach = carried + footprint > site + 1
        if chain.lattice.periodic:  # the last sites reach round to the first
            in_reach |= carried < footprint - 1
        carried, rows = carried[in_reach], rows[in_reach] / marginals.sizes[site]


def _check_computed_overlaps(state: Grouped, chain: Chain) -> None:
    """Truncation leaves a trace of them between two cells."""
    marginals, occupied = Marginals(state.row, state.cells), np.minimum(np.arange(chain.d), 1.0)
    for distance in range(1, min(chain.footprint, chain.N)):
        pairs = chain.lattice.runs(chain.N, distance + 1)[:, [0, -1]]
        for first, second in pairs[marginals.joint(pairs, np.array([occupied] * 2)) > _TRACE][:1].tolist():
            raise _overlap(first, second, chain.footprint)


def _overlap(first: int, second: int, footprint: int) -> StudyError:
    return StudyError(
        f"particles on sites {first + 1} and {second + 1} would overlap, with a footprint of {footprint}; "
        "start from empty, {particles: n} or a configuration"
    )


def read_initial(value: Any, states: tuple[str, ...]) -> Initial:
    if isinstance(value, MPS):
        if math.isnan(value.log_total()):
            raise StudyError("the entries of the MPS do not have a positive sum")
        return Initial("MPS", of_the_sites(*as_held(value)))
    if isinstance(value, dict):
        return _read_mapping(value, states)
    if isinstance(value, str) and value.strip()[:1].isalpha():
        name = value.strip().lower()
        if name not in _NAMES:
            raise StudyError(f"{show(value)} is not known; {suggest(value, _NAMES)}")
        return Initial(name, parse(_DENSITIES[name]) if name in _DENSITIES else name)
    if isinstance(value, str) and len(value) > 1 and value.isdigit():
        raise StudyError(f"for a configuration, write {{configuration: {show(value)}}}")
    if not 0 <= (density := number(value)) <= 1:
        raise StudyError(f'a density is from 0 to 1, not {show(value)}; a configuration is {{configuration: "0110"}}')
    return Initial(density, parse(repr(density)))


def _read_mapping(given: dict[str, Any], states: tuple[str, ...]) -> Initial:
    check_keys(given, ("configuration", "density", "particles", "state"))
    if given.keys() == {"configuration"}:
        if isinstance(given["configuration"], dict):
            raise StudyError('a configuration lists all sites; for site 2 alone, write {density: "i == 2", state: ...}')
        run = read_run(given["configuration"], states)
        return Initial(spell(run, states), run)
    if given.keys() - {"state"} not in ({"density"}, {"particles"}):
        raise StudyError(
            "give either a configuration, or a density or particles and perhaps the state that they are in"
        )
    density = given.get("density")
    if isinstance(density, dict):
        if "state" in given:
            raise StudyError("state: the density names its states already, so leave it out")
        with about("density"):
            return _read_densities(density, states)
    if "particles" in given:
        if (count := whole(given["particles"])) < 0:
            raise StudyError(f"particles: it must be at least 0, not {show(count)}")
        initial = Initial(f"{show(count)} particle" + "s" * (count != 1), count)
    elif isinstance(density, str) and (expression := parse_in(density, "i", "N")).names:
        initial = Initial(expression.text, expression)
    else:
        initial = read_initial(number(density), states)
    if "state" not in given:
        return initial
    run = read_run(given["state"], states)
    if len(run) != 1 or run == (0,):
        raise StudyError(f"state: it must be one state, and not the empty one, {states[0]!r}")
    return Initial(f"{states[run[0]]}: {initial.label}", initial.form, run[0])


def _read_densities(given: dict[Any, Any], states: tuple[str, ...]) -> Initial:
    if not given:
        raise StudyError(f"it names no state; write, for example, {{{states[1]}: 0.1}}")
    densities: dict[int, Expression] = {}
    for name, value in given.items():
        if len(run := read_run(name, states)) != 1 or run[0] in densities:
            raise StudyError(f"{show(name)}: each density belongs to one state, and each state has one density")
        with about(states[run[0]]):
            is_expression = isinstance(value, str) and parse_in(value, "i", "N").names
            densities[run[0]] = parse_in(value, "i", "N") if is_expression else parse(repr(number(value)))
    return Initial(", ".join(f"{states[state]}: {densities[state].text}" for state in sorted(densities)), densities)


def spell(run: tuple[int, ...], states: tuple[str, ...]) -> str:
    return ("" if max(map(len, states)) == 1 else " ").join(states[state] for state in run)
