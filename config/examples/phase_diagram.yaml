# The TASEP's low-density, high-density and maximal-current phases.
sweeps:
  phase_diagram:
    model: tasep
    N: 30
    alpha: {start: 0.1, stop: 1, count: 10}
    beta: {start: 0.1, stop: 1, count: 10}
    tolerance: 1e-3
    times: steady
