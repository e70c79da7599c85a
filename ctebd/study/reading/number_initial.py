"""The `initial` key of a model with a capacity."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import pdtrc

from ctebd.errors import ResultWarning, StudyError
from ctebd.models.chain import Chain
from ctebd.models.errors import show, suggest
from ctebd.models.expression import Expression, evaluate, parse, parse_in
from ctebd.states.grouping import as_held
from ctebd.states.initial import Initial as Start
from ctebd.states.initial import uniform
from ctebd.states.mps import MPS
from ctebd.states.scattered import Scattered, poisson
from ctebd.study.reading.changes import whole_numbers
from ctebd.study.reading.initial import Initial, read_initial
from ctebd.study.reading.values import about, check_keys, number, whole

_NAMES = ("empty", "full", "uniform", "steady")
_MOST_CHANCES = 2 * 10**7  # of a start with a given number of particles: that number times N times the capacity
_CUT_OFF = 1e-9  # of a Poisson distribution, beyond which it earns a warning


@dataclass(frozen=True, eq=False)
class NumberInitial(Initial):
    """Its density is the mean of independent Poisson sites."""

    def state(self, chain: Chain) -> Start:
        form, capacities = self.form, np.array(chain.capacities)
        if isinstance(form, int):
            return _scattered(form, chain)
        if isinstance(form, Expression):
            return _poisson(evaluate(form, N=float(chain.N), i=np.arange(1.0, chain.N + 1)) + np.zeros(chain.N), chain)
        if isinstance(form, MPS):
            super().state(chain)
            row, cells = as_held(form)
            occurs = np.array([tensor.any(axis=(0, 2)) for tensor in row.tensors])[cells.cell_of]
            for site in np.flatnonzero((occurs & (cells.local > capacities[:, None])).any(axis=1))[:1].tolist():
                raise StudyError(f"the MPS has entries beyond the capacity of site {site + 1}")
            return form
        if form in ("steady", "uniform"):
            return "steady" if form == "steady" else uniform(chain)
        numbers = capacities if form == "full" else np.array(form)
        if len(numbers) != chain.N:
            raise StudyError(f"the configuration has {len(numbers)} sites, but N = {chain.N}; put spaces between them")
        for site in np.flatnonzero(numbers > capacities)[:1].tolist():
            raise StudyError(f"site {site + 1} has {numbers[site]} particles, but a capacity of {capacities[site]}")
        return MPS.product(np.arange(chain.d) == numbers[:, None])


def _scattered(count: int, chain: Chain) -> Scattered:
    if count > chain.most_particles:
        raise StudyError(f"particles: {show(count)} do not fit on sites that have room for {chain.most_particles}")
    if count * chain.N * chain.d > _MOST_CHANCES:
        raise StudyError(
            f"particles: their number times N times the capacity is more than the limit of {_MOST_CHANCES:,}; "
            "give a configuration"
        )
    return Scattered(count)


def _poisson(means: np.ndarray, chain: Chain) -> MPS:
    for site in np.flatnonzero(~((means >= 0) & (means <= chain.capacities)))[:1]:
        raise StudyError(f"a mean must be from 0 to the capacity, but at site {site + 1} it is {means[site]:g}")
    beyond = pdtrc(chain.capacities, means)
    if chain.may_overflow and beyond.max() > _CUT_OFF:
        warnings.warn(
            f"initial: the capacity of site {beyond.argmax() + 1} cuts off {beyond.max():.1g} of its Poisson "
            "distribution, which lowers its mean",
            ResultWarning,
            stacklevel=2,
        )
    return MPS.product(poisson(means, chain))


def read_number_initial(value: Any) -> NumberInitial:
    if isinstance(value, MPS):
        return NumberInitial("MPS", read_initial(value, ()).form)
    if isinstance(value, str) and value.strip()[:1].isalpha():
        if (name := value.strip().lower()) not in _NAMES:
            raise StudyError(f"{show(value)} is not known with a capacity; {suggest(value, _NAMES)}")
        return NumberInitial(name, parse("0") if name == "empty" else name)
    if not isinstance(value, dict):
        return NumberInitial(mean := number(value), parse(repr(mean)))
    check_keys(value, ("configuration", "density", "particles"))
    if len(value) != 1:
        raise StudyError("give one of configuration, density and particles")
    ((key, given),) = value.items()
    with about(key):
        if key == "configuration":
            numbers = whole_numbers(given, least=0)
            return NumberInitial(" ".join(map(str, numbers)), numbers)
        if key == "particles":
            if (count := whole(given)) < 0:
                raise StudyError(f"it must be at least 0, not {show(count)}")
            return NumberInitial(f"{show(count)} particle" + "s" * (count != 1), count)
        if isinstance(given, str) and (expression := parse_in(given, "i", "N")).names:
            return NumberInitial(expression.text, expression)
        return read_number_initial(number(given))
