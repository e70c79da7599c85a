"""The truncation error of `weighted` and of `l2` on every built-in model, as a Markdown table.

python benchmarks/norms.py [N]

The error is the largest over all sites and times of the density's distance from a reference with the same dt.
There are two references, one in each norm at a larger chi. Each method is compared with its own, so neither is
favoured; the last column, their distance from each other, says which errors are too small to be resolved.
"""

import sys
import warnings

import ctebd

CHI, REFERENCE_CHI, DT = 12, 48, 0.25
TIMES = ["0.25N", "0.5N", "N", "2N"]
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


def compare(N, model, rates, initial):
    chis, methods = [CHI, REFERENCE_CHI], ["weighted", "l2"]
    density = ctebd.run(
        model=model, N=N, **rates, initial=initial, method=methods, chi=chis, dt=DT, times=TIMES
    ).density
    reference = density.sel(chi=REFERENCE_CHI)
    errors = abs(density.sel(chi=CHI) - reference).max(["time", "site"], skipna=False)
    return *errors.values, abs(reference.diff("method")).max(skipna=False).item()


if __name__ == "__main__":
    N = int(sys.argv[1]) if len(sys.argv) > 1 else 30
    warnings.simplefilter("ignore", ctebd.ResultWarning)
    print(
        "| Model | Rates | Start | `weighted` | `l2` | `l2` / `weighted` | References differ by |\n" + "|---" * 7 + "|"
    )
    for model, rates, starts in CASES:
        for initial in starts:
            weighted, plain, doubt = compare(N, model, rates, initial)
            given = ", ".join(f"{name} {value:g}" for name, value in rates.items())
            start = initial if isinstance(initial, str) else "one site"
            ratio = f"{float(f'{plain / weighted:.2g}'):g}"
            print(
                f"| `{model}` | {given} | {start} | {weighted:.0e} | {plain:.0e} | {ratio} | {doubt:.0e} |", flush=True
            )
