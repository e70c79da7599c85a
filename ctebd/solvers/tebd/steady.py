"""Evolve until the state stops changing."""

import math
from collections.abc import Callable

import numpy as np

from ctebd.mps.observables import Context, measure
from ctebd.solvers.problem import DONE, Snapshot
from ctebd.solvers.tebd.ergodic import forgets_its_start
from ctebd.solvers.tebd.evolution import Evolution

TOLERANCE = 1e-11


class Relaxation:
    def __init__(self, evolution: Evolution) -> None:
        self.evolution = evolution
        problem, terms = evolution.problem, evolution.gates.terms
        self.rate = float(np.abs(np.einsum("bii->bi", terms)).max()) or 1.0
        assert problem.dt is not None
        self.sizes = [problem.dt]
        if problem.accelerate and forgets_its_start(terms):
            while self.sizes[0] * 4 * self.rate <= 2:
                self.sizes.insert(0, self.sizes[0] * 4)

    def finish(self, pause: Callable[[], None]) -> str:
        evolution = self.evolution
        N = evolution.problem.chain.N
        for dt in self.sizes:
            began = evolution.time
            last, change, settled = self._profile(), np.nan, 0
            steps = math.ceil(max(8, N / 2) / self.rate / dt)
            while settled < 2:
                evolution.march(evolution.time, dt, evolution.steps, evolution.steps + steps, pause)
                profile = self._profile()
                change, before, last = np.abs(profile - last).max(), change, profile
                small = change < 1e-14 or (change < before and change**2 / (before - change) < TOLERANCE)
                settled = settled + 1 if small else 0
                if not np.isfinite(change) or evolution.time - began > (200 * N * N + 1e4) / self.rate:
                    return f"not converged: still changing at t = {evolution.time:.6g}"
        return DONE

    def _profile(self) -> np.ndarray:
        context = Context(self.evolution.problem.chain.current_weights(0.0), (), None)
        values = measure(self.evolution.state(), ("occupation", "current"), context)
        return np.concatenate([values["occupation"].ravel(), values["current"] / self.rate])

    def snapshot(self) -> Snapshot:
        return {"started": np.ones(1)}

    def restore(self, snapshot: Snapshot) -> None:
        pass
