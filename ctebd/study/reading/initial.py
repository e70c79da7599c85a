"""The `initial` key: the distribution at time 0."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ctebd.errors import StudyError
from ctebd.models.errors import show, suggest
from ctebd.models.expression import Expression, evaluate, parse, parse_in
from ctebd.mps import MPS
from ctebd.study.reading.reactions import read_run
from ctebd.study.reading.values import check_keys, number

_DENSITIES = {"empty": "0", "full": "1", "step": "i <= N/2"}
_NAMES = (*_DENSITIES, "uniform", "steady")


@dataclass(frozen=True, eq=False)
class Initial:
    label: str | float
    # A density by site, the states of a configuration, a whole state, "uniform" or "steady".
    form: Expression | tuple[int, ...] | MPS | str
    filling: int | None = None  # the state that a density is of; otherwise all but the empty one share it

    def state(self, N: int, d: int) -> MPS | Literal["steady"]:
        if self.form == "steady":
            return "steady"
        if not isinstance(self.form, MPS):
            return MPS.product(self.table(N, d))
        if (self.form.N, self.form.d) != (N, d):
            raise StudyError(f"the MPS has {self.form.N} sites of {self.form.d} states, not {N} of {d}")
        return self.form

    def table(self, N: int, d: int) -> np.ndarray:
        """The probabilities of independent sites, shaped (site, state)."""
        if isinstance(self.form, tuple):
            if len(self.form) != N:
                raise StudyError(f"the configuration has {len(self.form)} sites, but N = {N}")
            return np.eye(d)[list(self.form)]
        if not isinstance(self.form, Expression):
            return np.full((N, d), 1 / d)
        density = evaluate(self.form, N=float(N), i=np.arange(1.0, N + 1)) + np.zeros(N)
        for site in np.flatnonzero(~((density >= 0) & (density <= 1)))[:1]:
            raise StudyError(f"a density must be from 0 to 1, but at site {site + 1} it is {density[site]:g}")
        shares = np.full(d - 1, 1 / (d - 1)) if self.filling is None else np.eye(d)[self.filling, 1:]
        return np.column_stack([1 - density, np.outer(density, shares)])


def read_initial(value: Any, states: tuple[str, ...]) -> Initial:
    if isinstance(value, MPS):
        log_total = value.log_total()
        if math.isnan(log_total):
            raise StudyError("the entries of the MPS do not have a positive sum")
        return Initial("MPS", MPS(value.tensors, value.log_scale - log_total))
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
    check_keys(given, ("configuration", "density", "state"))
    if given.keys() == {"configuration"}:
        run = read_run(given["configuration"], states)
        return Initial(spell(run, states), run)
    if "density" not in given or "configuration" in given:
        raise StudyError("give either a configuration, or a density and perhaps the state that it is of")
    density = given["density"]
    if isinstance(density, str) and (expression := parse_in(density, "i", "N")).names:
        initial = Initial(expression.text, expression)
    else:
        initial = read_initial(number(density), states)
    if "state" not in given:
        return initial
    run = read_run(given["state"], states)
    if len(run) != 1 or run == (0,):
        raise StudyError(f"state: it must be one state, and not the empty one, {states[0]!r}")
    return Initial(f"{states[run[0]]}: {initial.label}", initial.form, run[0])


def spell(run: tuple[int, ...], states: tuple[str, ...]) -> str:
    return ("" if max(map(len, states)) == 1 else " ").join(states[state] for state in run)
