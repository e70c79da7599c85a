"""The `initial` key: the distribution at time 0."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ctebd.errors import StudyError
from ctebd.models.errors import show, suggest
from ctebd.models.expression import Expression, evaluate, parse, parse_in
from ctebd.mps import MPS
from ctebd.sweep.study.reactions import read_run
from ctebd.sweep.study.values import check_keys, number

_DENSITIES = {"empty": "0", "full": "1", "step": "i <= N/2"}
_NAMES = (*_DENSITIES, "uniform", "steady")


@dataclass(frozen=True, eq=False)
class Initial:
    label: str | float
    # A density by site, the states of a configuration, a whole state, "uniform" or "steady".
    form: Expression | tuple[int, ...] | MPS | str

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
        return np.column_stack([1 - density, *[density / (d - 1)] * (d - 1)])


def read_initial(value: Any, states: tuple[str, ...]) -> Initial:
    if isinstance(value, MPS):
        log_total = value.log_total()
        if math.isnan(log_total):
            raise StudyError("the entries of the MPS do not have a positive sum")
        return Initial("MPS", MPS(value.tensors, value.log_scale - log_total))
    if isinstance(value, dict):
        check_keys(value, ("configuration", "density"))
        if len(value) != 1:
            raise StudyError("give either configuration or density")
        if "configuration" in value:
            run = read_run(value["configuration"], states)
            return Initial(spell(run, states), run)
        value = value["density"]
        if isinstance(value, str) and (expression := parse_in(value, "i", "N")).names:
            return Initial(expression.text, expression)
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


def spell(run: tuple[int, ...], states: tuple[str, ...]) -> str:
    return ("" if max(map(len, states)) == 1 else " ").join(states[state] for state in run)
