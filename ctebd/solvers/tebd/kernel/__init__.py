"""The compiled engine of the `damped`, `weighted` and `l2` methods. Read cut.py first, then sweep.py."""

from ctebd.solvers.tebd.kernel.compiled import ensure_compiled
from ctebd.solvers.tebd.kernel.engine import KernelEngine

__all__ = ["KernelEngine", "ensure_compiled"]
