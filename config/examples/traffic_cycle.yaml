# The mean flow through a traffic light, against its period, once the traffic repeats too.
sweeps:
  traffic_cycle:
    model: tasep
    N: 50
    alpha: 1
    beta: 1
    hop: where(i == N // 2, t % period < period / 2, 1)
    period: [1, 4, 16, 64, 256]
    observables: [count_rate, density]
    times: steady
    tolerance: 1e-3
