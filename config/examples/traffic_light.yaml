# A light in the middle of the road: green for half of each period, then red.
sweeps:
  traffic_light:
    model: tasep
    N: 40
    alpha: 0.3
    beta: 1
    hop: where(i == N // 2, t % period < period / 2, 1)
    period: 40
    chi: 32
    dt: 0.1 # the light changes between steps, which keeps second order
    times: {start: 0, stop: 120, count: 121}
