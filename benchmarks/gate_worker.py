"""Times the kernel of whichever ctebd is on the path. benchmarks/gate_time.py starts it, and talks to it in pickles."""

import pickle
import sys
import time

from ctebd import MPS

try:
    from ctebd.algorithms.snapshots import restore, snapshot
    from ctebd.algorithms.tebd.kernel import KernelEngine
except ImportError:  # the layout of the first two releases
    from ctebd.solvers.tebd.kernel import KernelEngine

    snapshot, restore = KernelEngine.snapshot, KernelEngine.restore


def serve(requests, replies):
    """A request is either a new engine with its gates, or a number of steps. The reply to that is their CPU time."""
    while requests.peek(1):
        request = pickle.load(requests)
        if isinstance(request, tuple):
            tensors, arguments, gates, index, settling = request
            engine = KernelEngine(MPS(tensors), *arguments)
            engine.advance(gates, index, settling)
            start, taken = snapshot(engine), None
        else:
            restore(engine, start)
            began = time.process_time()
            engine.advance(gates, index, request)
            taken = time.process_time() - began
        pickle.dump(taken, replies)
        replies.flush()


if __name__ == "__main__":
    serve(sys.stdin.buffer, sys.stdout.buffer)
