"""The numbers that a fit varies. Each is the logarithm of a value over its start, so the values stay positive."""

import numpy as np

from ctebd.models.parameters import Key, Parameters
from ctebd.varying.derivatives.found import directions_of, of_key


class Unknowns:
    def __init__(self, keys: tuple[Key, ...], start: Parameters) -> None:
        self.keys, self._start, self.directions = keys, start, directions_of(keys, start)
        by_place = {key.name: start.by_place(key.name) for key in keys}
        self._first = np.array(
            [np.nanmax(by_place[name]) if place is None else by_place[name][place] for name, place in self.directions]
        )

    def __len__(self) -> int:
        return len(self.directions)

    def values(self, logs: np.ndarray) -> np.ndarray:
        return self._first * np.exp(logs)

    def parameters(self, logs: np.ndarray) -> Parameters:
        parameters = self._start
        for key in self.keys:
            factors = np.exp(np.nan_to_num(self.of_key(key, logs)))
            parameters = parameters.changed(key.name, "Mult", factors if key.by_site else float(factors))
        return parameters

    def of_key(self, key: Key, numbers: np.ndarray) -> np.ndarray:
        """From a number for each unknown, that of a key: by site an array over places, NaN where it does not act."""
        return of_key(numbers, key, self.directions, self._start)
