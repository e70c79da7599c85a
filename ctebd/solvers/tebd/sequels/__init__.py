"""Observables that need an evolution of their own, which begins from the state at a measuring time."""
