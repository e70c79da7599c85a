"""All that can be asked for."""

from collections.abc import Iterable

from ctebd.questions import cumulants, gap, passage, state, trajectory, two_time

QUESTIONS = (
    state.QUESTION,
    gap.QUESTION,
    two_time.QUESTION,
    passage.QUESTION,
    cumulants.QUESTION,
    trajectory.QUESTION,
)
OBSERVABLES = {name: observable for question in QUESTIONS for name, observable in question.observables.items()}


def about_change(names: Iterable[str]) -> bool:
    """Whether any of these observables is about how the state changes, and not about the state itself."""
    return any(name not in state.QUESTION.observables for name in names)


def is_relative(name: str) -> bool:
    """Whether a variable's tolerance is a part of its value."""
    return name in OBSERVABLES and OBSERVABLES[name].relative
