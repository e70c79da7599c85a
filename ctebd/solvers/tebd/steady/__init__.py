"""The steady state, as the limit of an evolution."""
