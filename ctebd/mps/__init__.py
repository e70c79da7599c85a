"""The matrix product state, and what is measured on it."""

from ctebd.mps.state import MPS

__all__ = ["MPS"]
