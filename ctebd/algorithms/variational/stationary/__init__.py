"""The steady state of a generator that conserves the total."""
