# A signal passes down a cascade of 20 species. Each is made at a rate that the one before it sets.
sweeps:
  cascade:
    model:
      capacity: 63
      reactions:
        - {change: +1, rate: 0.7, at: first}
        - {change: 0 +1, rate: n1 / (5 + n1)}
        - {change: -1, rate: 0.07 * n1}
    N: 20
    chi: 8
    times: {start: 0, stop: 300, count: 31}
    observables: [density, occupation]
