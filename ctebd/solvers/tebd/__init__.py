"""Time-evolving block decimation: one driver, and an engine for each way of cutting a bond."""

from ctebd.solvers.tebd.driver import solve

__all__ = ["solve"]
