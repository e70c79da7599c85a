# A typical history of the East model, and one that is conditioned to be quiet for a very long time.
sweeps:
  rare_histories:
    model: east
    N: 60
    c: 0.2
    tilt: [0, -0.01]
    ensemble: middle
    observables: [trajectory, count_rate, density]
    lags: {start: 0, stop: 600, count: 601}
    times: steady
    tolerance: 1e-3
