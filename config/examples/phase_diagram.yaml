# The TASEP's low-density, high-density and maximal-current phases.
sweeps:
  phase_diagram:
    model: tasep
    N: 30
    alpha: {start: 0.1, stop: 1, count: 10}
    beta: {start: 0.1, stop: 1, count: 10}
    chi: 12
    dt: 0.2
    times: steady
