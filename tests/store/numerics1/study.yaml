# Commit da77944, with numerics version 1, wrote results/ from this study, and was killed in the last point.
sweeps:
  stored:
    model: asep
    N: 3
    alpha: 0.3
    beta: 0.6
    q: 0.2
    method: [svd, exact, gillespie]
    chi: 2
    dt: 0.1
    trajectories: 100
    times: [1, 2]
    observables: [density]
  unfinished:
    model: tasep
    N: 4
    alpha: 0.5 + 0.4*sin(t)
    beta: [0.6, 0.7]
    chi: 4
    dt: 0.001
    times: 10
    observables: [density]
