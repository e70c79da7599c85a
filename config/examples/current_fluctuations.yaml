# The generating function of the number of particles that enter, at long times.
sweeps:
  current_fluctuations:
    model: tasep
    N: 16
    alpha: 1
    beta: 1
    tilt: {start: -1, stop: 2, count: 25}
    tolerance: 1e-4
    times: steady
