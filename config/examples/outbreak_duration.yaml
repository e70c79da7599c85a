# How long an SIR outbreak lasts, when a tenth of the sites begin infected and some others are immune.
sweeps:
  outbreak_duration:
    model:
      states: [S, I, R]
      reactions:
        - {from: I S, to: I I, rate: r}
        - {from: S I, to: I I, rate: r}
        - {from: I, to: R, rate: 1}
    N: 40
    r: [0.5, 1.5, 4]
    initial: {density: {I: 0.1, R: 0.3}}
    until: {absent: I}
    observables: [survival, passage_time]
    times: [{start: 0, stop: 10, count: 21}, steady]
    tolerance: 1e-2
