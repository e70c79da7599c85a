# How the TASEP's gap closes with N. The four pairs of rates lie in its three phases, and on the line between two.
sweeps:
  tasep_relaxation:
    model: tasep
    N: [6, 10, 16, 24, 32]
    alpha: [0.2, 1]
    beta: [0.2, 1]
    times: steady
    observables: gap
    tolerance: 1e-4
