"""A Dask cluster that someone else has started."""

import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager

from distributed import Client

from ctebd.cluster.pool import ClusterError, Pool
from ctebd.cluster.worker import run_batch

# Looked up by a function of the standard library, which can be sent to a process that has nothing of ours.
_NEEDED = f"{run_batch.__module__}:{run_batch.__name__}"


@contextmanager
def existing_pool(address: str) -> Iterator[Pool]:
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise ClusterError(f"cannot reach the Dask scheduler at {address}: {error}") from error
    with client:
        require_ctebd(client)
        workers = max(1, sum(client.nthreads().values()))
        yield Pool(client, workers, obstacle=lambda: f"the Dask scheduler at {address} has none")


def require_ctebd(client: Client) -> None:
    """The scheduler needs it as much as the workers do, since it unpickles every task."""
    advice = "Start it from an environment that has the same ctebd as this run."
    try:
        client.run_on_scheduler(pkgutil.resolve_name, _NEEDED)
    except (ImportError, AttributeError) as error:
        raise ClusterError(f"the Dask scheduler cannot import ctebd: {error}. {advice}") from error
    for worker, answer in client.run(pkgutil.resolve_name, _NEEDED, on_error="return").items():
        if isinstance(answer, ImportError | AttributeError):
            raise ClusterError(f"the Dask worker at {worker} cannot import ctebd: {answer}. {advice}")
