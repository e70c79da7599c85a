"""Does a tolerance hold, and how tight are its error estimates? python -m benchmarks.tolerance [cases] [seed]"""

import sys
import warnings
from typing import NamedTuple

import numpy as np

import ctebd
from benchmarks.known_cases import KINDS, Case, cases


class Verdict(NamedTuple):
    kind: str
    done: bool
    within_tolerance: bool
    covered: bool  # at every site and time
    excess: float  # the largest estimate over the largest true error
    seconds: float


def judge(case: Case) -> Verdict:
    with warnings.catch_warnings(action="ignore", category=ctebd.ResultWarning):
        result = ctebd.run(**case.keys, tolerance=case.tolerance, method="damped")
    answer = case.answer()
    errors = np.concatenate([np.abs(result[name].values - values).ravel() for name, values in answer.items()])
    estimates = np.concatenate([result[f"{name}_error"].values.ravel() for name in answer])
    within, covered = bool(errors.max() <= case.tolerance), bool((errors <= estimates).all())
    excess = estimates.max() / max(errors.max(), 1e-300)
    return Verdict(case.kind, result.status.item() == "done", within, covered, excess, result.wall_time.item())


def main(count: int = 200, seed: int = 7) -> None:
    verdicts = []
    for number, case in enumerate(cases(seed, count)):
        verdicts.append(judge(case))
        print(number, f"N={case.keys['N']}", case.tolerance, verdicts[-1], file=sys.stderr, flush=True)
    print("| Cases | Count | Done | Done, but outside the tolerance | Covered | Median excess | Median seconds |")
    print("|---|---|---|---|---|---|---|")
    for kind in (*dict.fromkeys(KINDS), "all"):
        group = [verdict for verdict in verdicts if kind in (verdict.kind, "all")]
        counts = [len(group), sum(v.done for v in group), sum(v.done and not v.within_tolerance for v in group)]
        medians = [f"{np.median([getattr(v, name) for v in group]):.2g}" for name in ("excess", "seconds")]
        print("|", " | ".join(map(str, [kind, *counts, sum(v.covered for v in group), *medians])), "|")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
