"""A run's TLS keys, which reach its jobs through the shared file system."""

import json
from pathlib import Path

from distributed import Security

from ctebd.store.records import write_atomically
from ctebd.store.sharing import await_files

_OF_A_WORKER = ("tls_ca_file", "tls_worker_cert", "tls_worker_key")


def write_keys(path: Path, security: Security) -> None:
    """`path` must be in a folder that only its owner can enter. The file is on the server when this returns."""
    keys = {name: getattr(security, name) for name in _OF_A_WORKER}
    write_atomically(path, [json.dumps(keys).encode()], durable=True)
    path.chmod(0o600)


def read_keys(path: Path) -> Security:
    await_files([path])
    return Security(require_encryption=True, **json.loads(path.read_bytes()))
