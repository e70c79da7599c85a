# Sites 1 to 4 and 5 to 8 are two roads that merge into a third. Cars enter both at alpha, and leave site 14 at beta.
sweeps:
  merging_roads:
    model: tasep
    lattice:
      edges: [[1, 2], [2, 3], [3, 4], [4, 9],
              [5, 6], [6, 7], [7, 8], [8, 9],
              [9, 10], [10, 11], [11, 12], [12, 13], [13, 14]]
    N: 14
    alpha: [0.05, 0.1, 0.15, 0.2, 0.3, 0.5]
    beta: 1
    tolerance: 1e-3
    times: steady
