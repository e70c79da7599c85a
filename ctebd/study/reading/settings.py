"""The keys that do not depend on the model, and the values that each may take."""

from collections.abc import Callable
from functools import cache
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

from ctebd.accuracy.methods import METHODS
from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.study.reading import limits
from ctebd.study.reading.values import choice, number, whole

_Whole = Annotated[int, BeforeValidator(whole)]
_Number = Annotated[float, BeforeValidator(number)]

# All but the first two are fields of Settings, which has the defaults, or of a Problem. Each may be an axis.
SETTINGS: dict[str, Any] = {
    "N": Annotated[_Whole, Field(ge=2, le=limits.SITES)],
    "footprint": Annotated[_Whole, Field(ge=1, le=limits.FOOTPRINT)],
    "method": Annotated[str, BeforeValidator(lambda name: choice(name, METHODS))],
    "chi": Annotated[_Whole, Field(ge=1, le=limits.CHI)],
    "dt": Annotated[_Number, Field(gt=0)],
    "cutoff": Annotated[_Number, Field(ge=0, lt=1)],
    "damping": Annotated[_Number, Field(gt=0, le=1)],
    "tolerance": Annotated[_Number, Field(gt=0, lt=1)],
    "budget": Annotated[_Number, Field(gt=0)],
    "tilt": Annotated[_Number, Field(ge=-limits.TILT, le=limits.TILT)],
    "ensemble": Annotated[str, BeforeValidator(lambda name: choice(name, ("end", "middle")))],
    "seed": Annotated[_Whole, Field(ge=0, lt=2**63)],
    "trajectories": Annotated[_Whole, Field(ge=2, le=10**12)],
    "restarts": Annotated[_Whole, Field(ge=1, le=10_000)],
    "merge": Annotated[_Whole, Field(ge=1, le=limits.SITES)],
    "accelerate": bool,
}
INTEGERS = {"N", "footprint", "chi", "seed", "trajectories", "restarts", "merge"}
_BOUNDS = {"ge": "at least", "gt": "above", "le": "at most the limit of", "lt": "below"}


@cache
def setting_reader(key: str) -> Callable[[Any], Any]:
    adapter = TypeAdapter(SETTINGS[key])

    def read(value: Any) -> Any:
        try:
            return adapter.validate_python(value)
        except ValidationError as failure:
            error = failure.errors()[0]
        context = error.get("ctx", {})
        for kind in _BOUNDS.keys() & context.keys():
            raise StudyError(f"it must be {_BOUNDS[kind]} {context[kind]:,g}, not {show(value)}")
        raise StudyError(str(context.get("error") or f"{show(value)} is neither true nor false"))

    return read
