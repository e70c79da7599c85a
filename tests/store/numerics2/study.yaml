sweeps:
  stored:
    model: asep
    N: 4
    alpha: 0.3
    beta: 0.6
    q: 0.2
    times: [1, steady]
    observables: [density, gap]
    tolerance: 1e-4
  unfinished:
    model: tasep
    N: 5
    alpha: 0.3
    beta: [0.6, 0.7]
    until: {pattern: "11", at: last}
    method: damped
    chi: 4
    dt: 0.1
    times: [1, 2]
