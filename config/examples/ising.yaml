# Glauber's spins on a square, in a weak field. An infinite one orders at a coupling of 0.44.
sweeps:
  ising:
    model:
      states: [down, up]
      reactions:
        - {from: down, to: up, rate: 1 / (1 + exp(-2 * h))}
        - {from: up, to: down, rate: 1 / (1 + exp(2 * h))}
    h: coupling * (neighbours(up) - neighbours(down)) + 0.02
    coupling: {start: 0.1, stop: 0.7, step: 0.05}
    lattice: [{grid: [3, 3]}, {grid: [5, 5]}, {grid: [7, 7]}]
    tolerance: 1e-4
    times: steady
    observables: density
