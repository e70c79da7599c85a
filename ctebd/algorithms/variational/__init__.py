"""Sweeps on the generator as a matrix product operator."""
