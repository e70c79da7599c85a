# Two lanes, of which the right one is blocked in the middle. A site is a pair of cells, left lane first:
# x is a car and o is a gap. `flow` counts the cars that a reaction moves along the road.
sweeps:
  two_lane_road:
    model:
      states: [oo, xo, ox, xx]
      reactions:
        # The left lane, whatever is beside it.
        - {from: xo oo, to: oo xo, rate: 1, flow: 1}
        - {from: xo ox, to: oo xx, rate: 1, flow: 1}
        - {from: xx oo, to: ox xo, rate: 1, flow: 1}
        - {from: xx ox, to: ox xx, rate: 1, flow: 1}
        # The right lane.
        - {from: ox oo, to: oo ox, rate: open, flow: 1}
        - {from: ox xo, to: oo xx, rate: open, flow: 1}
        - {from: xx oo, to: xo ox, rate: open, flow: 1}
        - {from: xx xo, to: xo xx, rate: open, flow: 1}
        # Changing lanes.
        - {from: xo, to: ox, rate: change}
        - {from: ox, to: xo, rate: change}
        # Entering and leaving.
        - {from: oo, to: xo, rate: alpha, at: first, flow: 1}
        - {from: oo, to: ox, rate: alpha, at: first, flow: 1}
        - {from: xo, to: xx, rate: alpha, at: first, flow: 1}
        - {from: ox, to: xx, rate: alpha, at: first, flow: 1}
        - {from: xo, to: oo, rate: 1, at: last, flow: 1}
        - {from: ox, to: oo, rate: 1, at: last, flow: 1}
        - {from: xx, to: xo, rate: 1, at: last, flow: 1}
        - {from: xx, to: ox, rate: 1, at: last, flow: 1}
    N: 20
    alpha: 0.15
    change: 0.3
    open: i != N // 2
    chi: 24
    dt: 0.2
    times: 5N
    observables: [occupation, current]
