"""Models with a capacity, in CPU seconds on one thread: python -m benchmarks.copy_numbers [case ...]"""

import argparse
import json
import time
import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

import ctebd

# The means of the cascade's first three species, which the later ones do not affect, from the whole vector.
KNOWN_MEANS = {50: [9.698026, 8.551914, 7.760464], 300: [10, 9.297144, 9.029742]}


def cascade(capacity: int = 63, size: float = 1.0) -> dict:
    """Each species is made at a rate that the one before it sets. The numbers grow in proportion to `size`."""
    reactions = [
        {"change": "+1", "rate": 0.7 * size, "at": "first"},
        {"change": "0 +1", "rate": f"{size} * n1 / ({5 * size} + n1)"},
        {"change": "-1", "rate": "0.07 * n1"},
    ]
    return {"capacity": capacity, "reactions": reactions}


def switches(count: int) -> dict:
    """Sites 2k - 1 and 2k repress each other, and the first of each pair helps to make the first of the next."""
    firsts = range(1, 2 * count, 2)
    pairs = [pair for site in firsts for pair in ([site, site + 1], [site + 1, site])]
    reactions = [
        {"change": "+1 0", "rate": "1 + 35 / (1 + (n2 / 10)^2)", "at": pairs},
        {"change": "-1", "rate": "n1"},
    ]
    if count > 1:
        reactions.append({"change": "0 +1", "rate": "0.03 * n1", "at": [[site, site + 2] for site in firsts[:-1]]})
    return {"model": {"capacity": 79, "reactions": reactions}, "N": 2 * count}


def timed(name: str, **keys):
    start = time.process_time()
    found = ctebd.run(**keys)
    seconds, runs = time.process_time() - start, json.loads(found.notes.item() or "{}").get("runs", [])
    errors = ", ".join(f"{key} {found[key].max():.1e}" for key in found.data_vars if key.endswith("_error"))
    chis = [run.get("chi") for run in runs]
    print(f"{name}: {seconds:.1f} s, {found.status.item()}; {errors}; chi {chis} {found.warning.item()}", flush=True)
    return found, seconds


def against_sampling(found, keys: dict, trajectories: int) -> None:
    """The time that sampling needs is scaled up from a smaller sample, to four standard errors of 1e-3."""
    sampled, seconds = timed("  gillespie", **keys, method="gillespie", trajectories=trajectories)
    scores = abs(found.density - sampled.density) / sampled.density_error
    needed = seconds * (4 * sampled.density_error.max().item() / 1e-3) ** 2
    print(f"  they differ by at most {scores.max():.1f} standard errors; 1e-3 would take gillespie {needed:.1e} s")


def run_cascade() -> None:
    keys = {"model": cascade(), "N": 20, "times": list(KNOWN_MEANS), "observables": "density"}
    found, _ = timed("cascade of 20 species", **keys, tolerance=1e-3)
    print(f"  the first three are off by {np.abs(found.density[:, :3] - list(KNOWN_MEANS.values())).max():.1e}")
    against_sampling(found, keys, 5000)


def run_zero_range() -> None:
    """Its sites are independent and geometric, with fugacities z that obey the equations of a free particle."""
    for name, rates in ("one way", {"q": 0, "gamma": 0}), ("both ways", {"q": 0.7, "gamma": 0.5}):
        N, rates = 50, rates | {"alpha": 0.5, "beta": 0.8}
        keys = {"model": "zero-range", "N": N, "capacity": 50, "times": "steady", **rates}
        found, _ = timed(f"zero-range, {name}", **keys, tolerance=1e-6)
        flows = np.eye(N, k=-1) + rates["q"] * np.eye(N, k=1)
        losses = flows.sum(axis=0) + rates["gamma"] * np.eye(N)[0] + rates["beta"] * np.eye(N)[-1]
        z = np.linalg.solve(np.diag(losses) - flows, rates["alpha"] * np.eye(N)[0])
        errors = np.abs(found.density - z / (1 - z)).max(), np.abs(found.current - rates["beta"] * z[-1]).max()
        print("  means are off by {:.1e}, and the current by {:.1e}".format(*errors))


def run_switch() -> None:
    keys = switches(1) | {"times": "steady", "method": "exact"}
    found, _ = timed("one switch, steady", **keys, observables=["density", "gap"])
    print(f"  gap {found.gap.item():.6g}")
    keys |= {"initial": {"configuration": "4 30"}, "until": {"site": 1, "at_least": 30}}
    found, _ = timed("one switch, its switching time", **keys, observables="passage_time")
    print(f"  passage_time {found.passage_time.item():.6g}")


def run_switches() -> None:
    keys = switches(3) | {"times": "steady", "observables": "density"}
    found, _ = timed("three switches, steady", **keys, tolerance=1e-3)
    exact = ctebd.run(**switches(1), times="steady", method="exact")
    print(f"  {found.density.values[0].round(4)}; switch 1 is off by {abs(found.density - exact.density).max():.1e}")
    against_sampling(found, keys, 2000)


def run_switches_in_time() -> None:
    keys = switches(3) | {"times": 5, "observables": "density"}
    found, _ = timed("three switches, from empty to t = 5", **keys, tolerance=1e-3)
    exact = ctebd.run(**switches(1), times=5, method="exact")
    print(f"  {found.density.values[0].round(4)}; switch 1 is off by {abs(found.density - exact.density).max():.1e}")
    against_sampling(found, keys, 50_000)


def run_capacity() -> None:
    """The numbers grow with the capacity, so that the same share of it is in use."""
    for capacity in 30, 100, 300:
        keys = {"model": cascade(capacity, capacity / 50), "N": 5, "observables": "density", "method": "variational"}
        for times in "steady", 20:
            timed(f"capacity {capacity}, times {times}, chi = 8", **keys, times=times, chi=8)
        tracemalloc.start()
        ctebd.run(**keys, times="steady", chi=8)
        print(f"  arrays of the steady state: {tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB", flush=True)
        tracemalloc.stop()


CASES = {name[4:].replace("_", "-"): run for name, run in list(globals().items()) if name.startswith("run_")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    chosen = parser.parse_args().cases or CASES
    for method in "exact", "gillespie", "variational":  # compile
        ctebd.run(model=cascade(20, 0.2), N=3, times=[1, "steady"], method=method, chi=8, trajectories=100)
    for name in chosen:
        CASES[name]()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
