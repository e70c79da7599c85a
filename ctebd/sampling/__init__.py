"""Kinetic Monte Carlo. It has no vector, so it answers questions in its own way. Begin with solve.py."""
