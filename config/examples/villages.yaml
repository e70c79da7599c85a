# An infection that lingers in three made-up villages, and now and then comes in from outside.
sweeps:
  villages:
    model: contact
    lattice: {file: villages.csv, undirected: true}
    infection: r * weight            # the file gives each contact a weight
    r: [0.1, 0.2, 0.3, 0.4, 0.5]
    spontaneous: 0.02
    tolerance: 1e-3
    times: steady
    observables: density
