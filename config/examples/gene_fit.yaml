# The rate of each codon of a made-up gene, from synthetic ribosome reads, and how much each limits the current.
sweeps:
  gene_fit:
    model: tasep
    N: 40
    footprint: 9
    alpha: 0.15 # it sets the unit of time
    hop: 3 # where the fit begins
    beta: 3
    times: steady
    tolerance: 1e-4
    observables: current
    derivatives: hop by site
    fit:
      vary: [hop by site, beta]
      to:
        density: {file: gene_fit_reads.csv, column: reads, sigma: poisson, scale: free}
      prior: 0.9 # reads in free units do not show how crowded the gene is
