"""Errors of a sample that cover the truth as surely as four standard errors of a normal mean do."""

import numpy as np

from ctebd.questions.problem import Solution

SIGMAS = 4.0


def half_width(error: np.ndarray, grain: np.ndarray, independent: np.ndarray | float) -> np.ndarray:
    """From a standard error with time as its first axis. It is four of those where the samples are many.

    It allows for an error that was itself estimated (Student), and for events that were seldom or never seen (Wilson),
    so with n samples it is at least 16 / n of the range.
    """
    from scipy.special import ndtr, stdtrit

    unseen = SIGMAS**2 / 2 * grain
    return (unseen + np.hypot(stdtrit(independent - 1.0, ndtr(SIGMAS)) * error.T, unseen)).T


def half_widths(solution: Solution) -> dict[str, np.ndarray]:
    widths, independent = {}, np.array(solution.notes["independent"])
    for name, grain in solution.notes["grain"].items():
        if (error := solution.variables.get(f"{name}_error")) is not None:
            widths[name] = np.full_like(error, np.nan)
            widths[name][: len(grain)] = half_width(error[: len(grain)], np.array(grain), independent)
    return widths


def growth_for(solution: Solution, name: str, half_width: float) -> float:
    """How many times larger a sample would bring all `half_widths` of this observable down to that one."""
    unseen = SIGMAS**2 / 2 * np.array(solution.notes["grain"][name])
    widths = half_widths(solution)[name][: len(unseen)].T
    return float(np.fmax.reduce(widths**2 - 2 * unseen * (widths - half_width), axis=None, initial=0.0)) / half_width**2
