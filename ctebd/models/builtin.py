"""The built-in models. A new one is one entry of MODELS."""

from dataclasses import replace

from ctebd.models.expression import parse
from ctebd.models.model import NUMBERED, Model, read_states
from ctebd.models.reaction import Reaction

_STATES = ("0", "1")


def _reaction(change: str, rate: str, at: str = "all", count: float = 0.0, flow: int | None = None) -> Reaction:
    source, target = (read_states(side, _STATES) for side in change.split("->"))
    return Reaction(f"reaction {change}", source, target, parse(rate), (at,), count, flow)


_ENTRY = _reaction("0 -> 1", "alpha", at="first", count=1.0)
_EXIT = _reaction("1 -> 0", "beta", at="last")
_TASEP = (_ENTRY, _reaction("10 -> 01", "hop"), _EXIT)
_RESERVOIRS = (
    _ENTRY,
    _reaction("1 -> 0", "gamma", at="first", count=-1.0),
    _EXIT,
    _reaction("0 -> 1", "delta", at="last"),
)
_CONTACT = (
    _reaction("10 -> 11", "infection", count=1.0),
    _reaction("01 -> 11", "infection", count=1.0),
    _reaction("1 -> 0", "recovery"),
    _reaction("0 -> 1", "spontaneous", count=1.0),
)
# A site flips only beside an excited one. The wall counts as excited.
_FROM_THE_LEFT = (
    _reaction("10 -> 11", "c", count=1.0),
    _reaction("11 -> 10", "1 - c", count=1.0),
    _reaction("0 -> 1", "c", at="first", count=1.0, flow=0),
    _reaction("1 -> 0", "1 - c", at="first", count=1.0, flow=0),
)
_FROM_THE_RIGHT = (
    _reaction("01 -> 11", "c", count=1.0),
    _reaction("11 -> 01", "1 - c", count=1.0),
    _reaction("0 -> 1", "c", at="last", count=1.0, flow=0),
    _reaction("1 -> 0", "1 - c", at="last", count=1.0, flow=0),
)


def _leaving(steps: tuple[int, ...], rate: str, at: str = "all", count: float = 0.0) -> Reaction:
    """In its rate, n1 is the number on the site that loses a particle."""
    reaction = Reaction.adding(f"reaction {' '.join(f'{step:+}' for step in steps)}", steps, parse(rate), at=(at,))
    return replace(reaction, count=count, numbers=reaction.numbers[:: -1 if steps[-1] < 0 else 1])


_ZERO_RANGE = (
    _leaving((1,), "alpha", at="first", count=1.0),
    _leaving((-1,), "gamma * u", at="first", count=-1.0),
    _leaving((-1, 1), "p * u"),
    _leaving((1, -1), "q * u"),
    _leaving((-1,), "beta * u", at="last"),
    _leaving((1,), "delta", at="last"),
)

MODELS = {
    model.name: replace(model, built_in=True)
    for model in (
        Model("tasep", _STATES, _TASEP, {"hop": 1.0}, hop_and_exit=("hop", "beta"), extensible=True),
        Model(
            "asep",
            _STATES,
            (*_RESERVOIRS, _reaction("10 -> 01", "p"), _reaction("01 -> 10", "q")),
            {"gamma": 0.0, "delta": 0.0, "p": 1.0},
        ),
        Model(
            "ssep",
            _STATES,
            (*_RESERVOIRS, _reaction("10 -> 01", "1"), _reaction("01 -> 10", "1")),
            {"gamma": 0.0, "delta": 0.0},
        ),
        Model(
            "tasep-langmuir",
            _STATES,
            (*_TASEP, _reaction("0 -> 1", "attach"), _reaction("1 -> 0", "detach")),
            {"hop": 1.0},
            hop_and_exit=("hop", "beta"),
        ),
        Model("contact", _STATES, _CONTACT, {"recovery": 1.0, "spontaneous": 0.0}),
        Model("east", _STATES, _FROM_THE_LEFT),
        Model("fredrickson-andersen", _STATES, _FROM_THE_LEFT + _FROM_THE_RIGHT),
        Model(
            "zero-range",
            NUMBERED,
            _ZERO_RANGE,
            {"gamma": 0.0, "delta": 0.0, "p": 1.0, "q": 0.0, "u": 1.0},
            capacity=parse("capacity"),
        ),
    )
}
