# One slow bond in the middle splits the road into a queue and free flow.
sweeps:
  slow_bond:
    model: tasep
    N: 40
    alpha: 0.5
    beta: 0.5
    hop: where(i == N // 2, slow, 1)
    slow: [0.2, 0.4, 0.6, 0.8, 1]
    tolerance: 1e-3
    times: steady
