"""Linear algebra for small matrices, written on vector registers. It knows nothing of chains."""
