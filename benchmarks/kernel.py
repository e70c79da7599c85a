"""ctebd beside its peers, on one thread: python -m benchmarks.kernel [chi ...]

All first take the same ten steps from the same state, and must agree. Then each is timed, setup included, over as
many steps as it takes in about a second. With no chi given it also redraws docs/images/speed.png.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import ctebd
from benchmarks.peers import PEERS
from benchmarks.timing import TASEP, full_state, interleaved, steps_lasting
from ctebd.reports.style import look, paper_style
from ctebd.states.marginals import Marginals

N, DT, CHIS = 40, 5e-3, (4, 8, 16, 32, 64, 100)
OURS = ("weighted", "l2")


def own_density(method, state, chi, steps):
    keys = {"N": N, "initial": state, "chi": chi, "dt": DT, "cutoff": 0, "times": steps * DT}
    result = ctebd.run(**TASEP, **keys, method=method, observables=["density"])
    assert result.bond_dimension == chi
    return result.density.values[0]


def peer_density(peer, state, terms, chi, steps):
    pairs = Marginals(ctebd.MPS(peer(state.tensors, terms, chi, DT, steps))).pairs.reshape(-1, 2, 2)
    return np.append(pairs[:, 1].sum(axis=1), pairs[-1, :, 1].sum())


def disagreement(densities, start):
    """The largest distance from the NumPy loop's densities, as a share of how far the steps moved them."""
    reference = densities["NumPy loop"]
    return {
        name: np.abs(values - reference).max() / np.abs(reference - start).max() for name, values in densities.items()
    }


def measure(chi):
    state, terms = full_state(TASEP | {"N": N}, chi)
    codes = {method: partial(own_density, method, state, chi) for method in OURS}
    codes |= {name: partial(peer_density, peer, state, terms, chi) for name, peer in PEERS.items()}
    apart = disagreement({name: code(10) for name, code in codes.items()}, codes["NumPy loop"](0))
    # `weighted` cuts in another norm, so it can agree only as far as the truncation error allows.
    assert max(value for name, value in apart.items() if name != "weighted") < 1e-2, apart
    assert apart["weighted"] < (1e-3 if chi >= 32 else 1), apart
    steps = {name: steps_lasting(code, 1.0) for name, code in codes.items()}
    times = interleaved({name: partial(code, steps[name]) for name, code in codes.items()})
    return {name: 1e6 * taken / (steps[name] * 2 * (N - 1)) for name, taken in times.items()}, apart


def draw(rows, path):
    with paper_style():
        figure = Figure(figsize=(5, 3.4), layout="constrained")
        axes = figure.add_subplot(xlabel="bond dimension", ylabel="microseconds per gate", xscale="log", yscale="log")
        for number, name in enumerate([*OURS, *PEERS]):
            label = f"ctebd {name}" if name in OURS else name
            axes.plot(list(rows), [row[name] for row in rows.values()], label=label, **look(number))
        axes.set_xticks(list(rows), list(map(str, rows)))
        axes.legend(ncols=2)
        figure.savefig(path, dpi=120)


def main(chis):
    columns = ["chi", *OURS, *PEERS, "`weighted`, times faster", "`l2`, times faster"]
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    rows = {}
    for chi in chis or CHIS:
        rows[chi], apart = measure(chi)
        fastest = min(rows[chi][name] for name in PEERS)
        cells = [f"{float(f'{value:.3g}'):g}" for value in rows[chi].values()]
        cells += [f"{fastest / rows[chi][name]:.1f}" for name in OURS]
        print(f"| {chi} | {' | '.join(cells)} |", flush=True)
        print("Disagreement:", *(f"{k} {v:.0e};" for k, v in apart.items()), file=sys.stderr)
    if not chis:
        draw(rows, Path(__file__).parent.parent / "docs" / "images" / "speed.png")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ctebd.ResultWarning)
    with threadpool_limits(1):
        main([int(chi) for chi in sys.argv[1:]])
