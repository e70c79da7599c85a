"""Does `done` keep its promise at `steady`, on long chains with slow modes?"""

import argparse
import sys

import numpy as np

from benchmarks.long_chains.draw import FAMILIES, draw
from benchmarks.long_chains.judge import judge


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2030)
    parser.add_argument("--cases", type=int, default=500)
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of some cases")
    parser.add_argument("--budget", type=float, default=15)
    parser.add_argument("--method", help="by default, ctebd chooses")
    arguments = parser.parse_args()
    results = []
    for number in arguments.only or range(arguments.cases):
        case = draw(arguments.seed, number)
        verdict = judge(case, arguments.budget, arguments.method)
        results.append((case.family, verdict))
        flag = "WRONG" if verdict.wrong else "ok" if verdict.covered else "UNCOVERED"
        numbers = (f"{name}={getattr(verdict, name):.2g}" for name in ("tolerance", "error", "estimate", "seconds"))
        print(number, flag, case.kind, f"N={case.keys['N']}", *numbers, verdict.method, verdict.status, file=sys.stderr)
    print(f"| Family | Count | Done with `budget: {arguments.budget:g}` | Done, but wrong | Covered | Median seconds |")
    print("|---|---|---|---|---|---|")
    for family in [*FAMILIES, "all"]:
        if verdicts := [verdict for own, verdict in results if family in (own, "all")]:
            done = [verdict for verdict in verdicts if verdict.done]
            counts = len(verdicts), len(done), sum(v.wrong for v in done), sum(v.covered for v in done)
            print("|", " | ".join(map(str, (family, *counts))), f"| {np.median([v.seconds for v in verdicts]):.1f} |")


if __name__ == "__main__":
    main()
