# Two genes repress each other, so the cell has two states. It switches between them ever more rarely as `made` grows.
sweeps:
  toggle_switch:
    model:
      capacity: 79
      reactions:
        - {change: +1 0, rate: 1 + made / (1 + (n2 / 10)^2)}
        - {change: 0 +1, rate: 1 + made / (1 + (n1 / 10)^2)}
        - {change: -1, rate: n1}
    N: 2
    made: [20, 25, 30, 35]
    method: exact
    times: steady
    observables: [probabilities, gap]
