"""Sites that hold many particles, of whose states the sweeps keep only a few directions."""
