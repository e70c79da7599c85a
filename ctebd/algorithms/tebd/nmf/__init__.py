"""The paper's non-negative MPS."""
