# An outbreak from one case, among susceptible, infected and recovered neighbours.
sweeps:
  epidemic:
    model:
      states: [S, I, R]
      reactions:
        - {from: I S, to: I I, rate: r}
        - {from: S I, to: I I, rate: r}
        - {from: I, to: R, rate: 1}
    N: 41
    r: [2, 4, 8]
    initial: {density: i == ceil(N / 2), state: I}
    chi: 16
    dt: 0.02
    times: {start: 0, stop: 10, count: 51}
    observables: [occupation, particle_number]
