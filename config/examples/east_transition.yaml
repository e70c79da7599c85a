# The East model's histories, weighted by their number of flips. Beyond a small negative tilt, those that count most
# have no excitation except near the wall.
sweeps:
  east_transition:
    model: east
    N: [50, 100]
    c: 0.2
    tilt: [-1e-5, -3e-5, -6e-5, -1e-4, -1.4e-4, -2e-4, -3e-4, -4e-4, -6e-4, -1e-3, -2e-3, -5e-3, -0.02]
    times: steady
    observables: scgf
    tolerance: 1e-7
