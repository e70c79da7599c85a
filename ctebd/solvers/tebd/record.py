"""What is written down at a measuring time, and the signs that it should not be trusted."""

import numpy as np

from ctebd.mps.observables import of_the_state
from ctebd.mps.signed import total
from ctebd.solvers.observe import Row, growth_rate, views_of
from ctebd.solvers.tebd.evolution import Evolution

BOUNDS = ("truncation_bound", "truncation_bound_above_roundoff", "trotter_bound")
_NORM_SLACK = 1e-2
_DENSITY_SLACK = 1e-6


def record(evolution: Evolution, time: float, reference: np.ndarray | None) -> Row:
    problem, engine, state = evolution.problem, evolution.engine, evolution.engine.state()
    log_norm = state.log_total()
    survival = {"survival": total(state)} if "survival" in problem.observables else {}
    # With a tilt, a steady state's total only says how long it ran.
    if (problem.chain.until or (problem.tilt and np.isinf(time))) and np.isfinite(log_norm):
        state.log_scale -= log_norm
    views = views_of(problem, state, time, evolution.cells, reference)
    numbers = {"time_reached": evolution.time if np.isinf(time) else time} | survival
    numbers["bond_dimension"] = state.bond_dimension
    with np.errstate(over="ignore"):
        conserved = {
            "norm": np.exp(log_norm),
            "truncation_bound": engine.truncation_bound,
            "truncation_bound_above_roundoff": engine.bound_above_roundoff,
            "trotter_bound": evolution.trotter_bound if problem.conserves else np.nan,
        }
    numbers |= conserved if problem.conserves else dict.fromkeys(conserved, np.nan)
    if problem.tilt is not None:
        numbers["log_norm"] = log_norm if np.isfinite(time) else np.nan
        numbers["scgf"] = growth_rate(views, problem.tilt)
    numbers["discarded"] = evolution.discarded
    # Whether the total is positive decides whether anything can be divided by it.
    numbers["positive"] = np.isfinite(log_norm) or bool(problem.chain.until and not of_the_state(problem.observables))
    row = views.measure(problem.observables) | {name: np.array(x, float) for name, x in numbers.items()}
    for name, values in getattr(engine, "extras", dict)().items():  # on the bonds between cells
        row[name] = np.full(problem.chain.lattice.bonds(problem.chain.N), np.nan)
        if problem.chain.lattice.is_open:
            row[name][evolution.cells.starts] = values
    return row


def distrust(variables: dict[str, np.ndarray]) -> list[str]:
    """Warnings for a run whose numbers cannot be those of a probability distribution."""
    warnings = []
    norms = variables["norm"][~np.isnan(variables["norm"])]
    if norms.size and np.abs(norms - 1).max() > _NORM_SLACK:
        warnings.append(f"norm is {norms[np.abs(norms - 1).argmax()]:.3g}, far from 1: raise chi or lower cutoff")
    for name in ("density", "occupation", "triple", "survival"):
        values = variables.get(name, np.empty(0))
        if np.any(np.abs(values - 0.5) > 0.5 + _DENSITY_SLACK):
            worst = values.flat[np.nanargmax(np.abs(values - 0.5))]
            warnings.append(f"{name} reaches {worst:.7g}, outside [0, 1]: raise chi or lower cutoff")
    return warnings
