"""Derivatives of observables with respect to parameters. ways.py chooses how they are found."""
