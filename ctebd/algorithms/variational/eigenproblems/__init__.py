"""Leading eigenvalues with their vectors, gaps and lifetimes."""
