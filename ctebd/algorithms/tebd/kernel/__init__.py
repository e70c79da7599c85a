"""The compiled engine of the `damped`, `weighted` and `l2` methods. Read cut.py first, then sweep.py."""

from ctebd.algorithms.tebd.kernel.compiled import ensure_compiled
from ctebd.algorithms.tebd.kernel.engine import KernelEngine

__all__ = ["KernelEngine", "ensure_compiled"]
