# Ribosomes of nine codons on a made-up gene. They queue behind its three slow codons.
sweeps:
  ribosomes:
    model: tasep
    N: 54 # the gene's codons, without the stop
    footprint: 9
    alpha: [0.1, 0.5]
    hop: {file: ribosomes_codons.csv, sequence: ribosomes_gene.fasta} # the last codon's rate is the exit rate
    method: gillespie # on a gene, at this accuracy, Monte Carlo is quicker than TEBD
    tolerance: 5e-3
    times: steady
    observables: [density, coverage, current]
