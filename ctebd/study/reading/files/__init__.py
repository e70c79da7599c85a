"""The data files that a study names: rates, codon tables, sequences and edges."""
