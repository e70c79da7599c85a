# How long an infection lasts in a row of N, all infected at first, below and above its threshold of 1.65.
sweeps:
  epidemic_lifetime:
    model: contact
    N: [8, 16, 24, 32]
    infection: [1, 2.5]
    initial: full
    until: empty
    times: [{start: 0, stop: 60, count: 21}, steady]
    observables: passage_time
    tolerance: 1e-2
