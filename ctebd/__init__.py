"""Solve master equations on a chain with matrix product states."""

__version__ = "0.1.0"
