"""Run a case, and compare it with its truth."""

import json
import time
import warnings
from typing import NamedTuple

import numpy as np

import ctebd
from benchmarks.long_chains.draw import Case

_TRUTH_ERROR = 1e-12


class Verdict(NamedTuple):
    status: str
    method: str
    tolerance: float
    error: float  # the largest; NaN if there is no answer
    estimate: float
    seconds: float  # of the processor

    @property
    def done(self) -> bool:
        return self.status == "done"

    @property
    def wrong(self) -> bool:
        return self.done and not self.error <= self.tolerance

    @property
    def covered(self) -> bool:
        return not self.error > self.estimate + _TRUTH_ERROR


def judge(case: Case, budget: float, method: str | None = None) -> Verdict:
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=ctebd.ResultWarning):
        result = ctebd.run(**case.keys, budget=budget, method=method)
    seconds = time.process_time() - start
    error, estimate = np.abs(result.density.values - case.density).max(), result.density_error.values.max()
    taken = json.loads(result.notes.item() or "{}").get("method", "")
    return Verdict(result.status.item(), taken, case.keys["tolerance"], float(error), float(estimate), seconds)
