# A jam dissolves on a ring road, and its cars come round to meet its tail.
sweeps:
  ring_road:
    model: tasep
    lattice: ring # no ends, so no alpha or beta
    N: 24
    initial: {density: i <= N / 3}
    method: damped
    chi: 24
    dt: 0.2
    times: {start: 0, stop: 40, count: 41}
