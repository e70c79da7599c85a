"""The truncation error of the three norms at equal chi, on every built-in model: python -m benchmarks.norms [N]

The error is the largest over all sites and times of the density's distance from a reference with the same dt. Each norm
is run at a larger chi, and the reference is the median of the three, so no norm is its own judge. Its doubt is how far
it lies from the nearer of the other two. In the ratios, no error counts as less than that.
"""

import json
import sys
import warnings

import numpy as np
from scipy.stats import gmean

import ctebd

CHI, REFERENCE_CHI, DT = 12, 48, 0.25
TIMES = ["0.25N", "0.5N", "N", "2N"]
DAMPINGS = (0.2, 0.3, 0.4, 0.5, 0.7, 0.9)
# The damping is given, since a default of 1 would make two of them the same.
JUDGES = {"method": "l2"}, {"method": "weighted"}, {"method": "damped", "damping": 0.4}
ROUNDOFF = 1e-13  # of a density, after so many steps
CASES = [
    ("tasep", {"alpha": 0.3, "beta": 0.6}, ["empty", "step"]),
    ("tasep", {"alpha": 0, "beta": 1}, ["full"]),  # drains into the absorbing empty chain
    ("tasep", {"alpha": 0, "beta": 0}, ["step"]),  # ends as one jam
    ("asep", {"alpha": 0.5, "beta": 0.4, "q": 0.3, "gamma": 0.1, "delta": 0.1}, ["empty", "step"]),
    ("ssep", {"alpha": 1, "beta": 1}, ["empty", "step"]),
    ("tasep-langmuir", {"alpha": 0.2, "beta": 0.6, "attach": 0.03, "detach": 0.01}, ["empty", "step"]),
    ("contact", {"infection": 1}, ["full", "step"]),  # dies out
    ("contact", {"infection": 1.65}, ["full", "step"]),  # critical
    ("contact", {"infection": 2.5}, ["step", {"density": "i == N // 2"}]),
    ("east", {"c": 0.2}, ["empty", "step"]),
    ("fredrickson-andersen", {"c": 0.2}, ["empty", "step"]),
]


def _model(name, *changes):
    reactions = [{"from": source, "to": target, "rate": 1} for source, target in changes]
    return {"name": name, "states": [0, 1], "reactions": reactions}


# Hard cases for the choice of a damping: on either side of its rule, and where the rule is wrong.
BORDERLINE = [
    (_model("annihilation", ("1 0", "0 1"), ("0 1", "1 0"), ("1 1", "0 0")), {}, ["full"]),
    (_model("driven annihilation", ("1 0", "0 1"), ("1 1", "0 0")), {}, ["full"]),
    (_model("driven coagulation", ("1 0", "0 1"), ("1 1", "0 1")), {}, ["full"]),
    ("ssep", {"alpha": 0, "beta": 1}, ["full"]),
    ("ssep", {"alpha": 0, "beta": 0}, ["step"]),
    ("tasep", {"alpha": 0.01, "beta": 0.01}, ["step"]),
]


def compare(**keys):
    """The error of each method and of each damping, the doubt of the reference, and the default damping."""

    def run(**settings):
        return ctebd.run(**keys, **settings, dt=DT, times=TIMES, observables="density")

    def density(**settings):
        return run(**settings).density.values

    low, reference, high = np.sort([density(**norm, chi=REFERENCE_CHI) for norm in JUDGES], axis=0)
    runs = {method: density(method=method, chi=CHI) for method in ("l2", "weighted")}
    runs |= {damping: density(method="damped", damping=damping, chi=CHI) for damping in DAMPINGS}
    default = run(method="damped", chi=CHI)
    runs["default"] = default.density.values
    errors = {name: np.abs(values - reference).max() for name, values in runs.items()}
    doubt = np.fmin(reference - low, high - reference).max()
    return errors, max(doubt, ROUNDOFF), json.loads(default.notes.item())["damping"]


def table(cases, N):
    print("| Model | Rates | Start | `l2` | `weighted` | `damped` | `damping` | `weighted` / `damped` | Doubt |")
    print("|---" * 9 + "|")
    rows = {}
    for model, rates, starts in cases:
        for initial in starts:
            errors, doubt, default = compare(N=N, model=model, **rates, initial=initial)
            given = ", ".join(f"{name} {value:g}" for name, value in rates.items())
            name = f"`{model}`" if isinstance(model, str) else model["name"]
            case = name, given, initial if isinstance(initial, str) else "one site"
            row = rows[case] = {name: np.maximum(error, doubt) for name, error in errors.items()}
            shown = [f"{errors[name]:.0e}" for name in ("l2", "weighted", "default")]
            gain = float(f"{row['weighted'] / row['default']:.2g}")
            print("|", " | ".join([*case, *shown, f"{default:g}", f"{gain:g}", f"{doubt:.0e}"]), "|", flush=True)
    print()
    for damping in *DAMPINGS, "default":
        gain = gmean([row["weighted"] / row[damping] for row in rows.values()])
        excess = {case: row[damping] / min(row["weighted"], row["l2"]) for case, row in rows.items()}
        worse = [f"{' '.join(case)} ({ratio:.2g} times)" for case, ratio in excess.items() if not ratio <= 1]
        print(f"damping {damping}: {gain:.1f} times below `weighted` in the geometric mean;", end=" ")
        print(f"above the better of `weighted` and `l2` in {len(worse)} of {len(rows)} rows", *worse, sep="\n    ")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ctebd.ResultWarning)
    for cases in CASES, BORDERLINE:
        table(cases, int(sys.argv[1]) if len(sys.argv) > 1 else 30)
