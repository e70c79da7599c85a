"""Error estimates from runs at several chi and dt. Each is one number for each time: the worst over the chain."""

import numpy as np

# Chosen on cases other than those of the benchmark.
_STEP_SAFETY = 3.0
_LEAST_RATIO, _LEAST_DRIVEN_RATIO = 0.07, 0.7  # over a whole pulse the low powers of dt cancel, and hide the next
_TRUNCATION_SAFETY = 3.0
UNSEEN_BELOW_CUTOFF = 0.01  # of it. A smooth error that is smaller is dropped as it arises, so nothing corrects it.
_INFORMATIVE = 1.5  # times the last run's loss
_LEAST_AVOIDED = 0.05  # of a run's loss, if the last run lost as much
_LEAST_LOSS = 1e-15  # round-off is not counted as discarded, but it too makes runs differ


def worst(values: np.ndarray) -> np.ndarray:
    """The largest size at each time. NaN marks what is not defined, such as a triple at the last site."""
    return np.fmax.reduce(np.abs(values).reshape(len(values), -1), axis=1, initial=0.0)


def romberg_weights(levels: int) -> np.ndarray:
    """What to multiply runs at dt, dt/2, dt/4, ... by, to cancel the first even powers of dt."""
    squares = 0.25 ** np.arange(levels)
    return np.array([np.prod([other / (other - own) for other in squares if other != own]) for own in squares])


def extrapolated(runs: list[np.ndarray]) -> np.ndarray:
    return np.tensordot(romberg_weights(len(runs)), runs, 1)


def step_error(runs: list[np.ndarray], driven: bool) -> np.ndarray:
    """The error of `extrapolated`: how much the last run changed it, times the rate at which such changes shrink."""
    if len(runs) == 1:
        return np.full(len(runs[0]), np.inf)
    if len(runs) == 2:  # nothing shows yet that they shrink
        return _STEP_SAFETY * worst(runs[1] - runs[0])
    answers = [extrapolated(runs[:count]) for count in range(1, len(runs) + 1)]
    changes = np.array([worst(change) for change in np.diff(answers, axis=0)])
    ratios = np.minimum(changes[1:] / np.maximum(changes[:-1], 1e-300), 1.0)
    # A change can be small by chance. In the limit each ratio is a quarter of the one before.
    expected = ratios[-2] / 4 if len(ratios) > 1 else 0.0
    least = (_LEAST_DRIVEN_RATIO if driven else _LEAST_RATIO) / len(ratios)
    next_ratio = np.clip(_STEP_SAFETY * np.maximum(ratios[-1], expected), least, 1.0)
    return np.maximum(changes[-1], expected * changes[-2]) * next_ratio


def error_per_loss(values: list[np.ndarray], losses: list[np.ndarray], at_most: float) -> np.ndarray:
    """How much error a unit of discarded weight causes, from runs at growing chi.

    Errors of observables are not monotonic in chi, so two runs can agree by chance. The discarded weight does fall
    steadily. It is calibrated by the two runs before the last, and the worse of the two counts.
    """
    if len(values) < 2:
        return np.full(len(values[0]), at_most)
    measured = []
    for value, loss in zip(values[-3:-1], losses[-3:-1], strict=True):
        avoided = np.maximum(loss - losses[-1], _LEAST_AVOIDED * loss)
        measured.append(worst(value - values[-1]) / np.maximum(avoided, _LEAST_LOSS))
    per_loss = _TRUNCATION_SAFETY * np.max(measured, axis=0)
    if len(values) < 3:
        return np.maximum(per_loss, at_most)
    # If the error falls more slowly than the loss, it will go on doing so: at worst it has stopped falling.
    slowing = np.minimum(
        measured[1] / np.maximum(measured[0], 1e-300), losses[-2] / np.maximum(losses[-1], _LEAST_LOSS)
    )
    per_loss *= np.maximum(slowing, 1.0)
    # Where those runs lost no more than the last, they say nothing.
    return np.where(losses[-3] > _INFORMATIVE * losses[-1], per_loss, np.maximum(per_loss, at_most))
