"""The one way to compile a function with numba: `@jit`, or `@jit(fastmath=...)`.

The machine code is cached, and no state of that cache fails a run. numba's own cache is not used, because it raises
when it is full or damaged, and because two unlike CPUs that write at once can be handed each other's code. Here a file
is named after the function, its argument types and the CPU, is written whole or not at all, and carries a checksum.

Code is compiled again when any module changes in the function's folder or below it. Name a constant that comes from
elsewhere in `depends_on`.
"""

import hashlib
import inspect
import os
import pickle
import sys
import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

# Seconds to wait for a process that is compiling the same code. One that takes longer has probably been suspended.
_PATIENCE = 180.0
_POLL_SECONDS = 0.1
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def jit(
    function: Callable[..., Any] | None = None, /, *, notice: str = "", depends_on: object = None, **options: Any
) -> Any:
    """`numba.njit` with these options, without the GIL. `notice` is printed if the compiler really has to start."""
    if function is None:
        return partial(jit, notice=notice, depends_on=depends_on, **options)
    dispatcher: Any = numba.njit(**{"nogil": True, **options})(function)
    # What a closure holds is compiled into it, and cannot be told from its name.
    if numba.config.DISABLE_JIT or function.__closure__:  # type: ignore[attr-defined]
        return dispatcher
    dispatcher._cache = store = _Store(function, notice, repr(depends_on))
    unguarded = dispatcher.compile

    def compile(signature: Any) -> Any:
        with ExitStack() as locks:
            store.locks.append(locks)
            locks.callback(store.locks.remove, locks)
            return unguarded(signature)

    dispatcher.compile = numba.core.compiler_lock.global_compiler_lock(compile)
    return dispatcher


class _Store(NullCache):
    """The cache of one function. numba asks it to load, and failing that compiles and asks it to save."""

    def __init__(self, function: Callable[..., Any], notice: str, constants: str) -> None:
        self.source = Path(inspect.getfile(function)).absolute()
        self.name, self.notice, self.constants = function.__qualname__, notice, constants
        self.locks: list[ExitStack] = []  # for each compilation under way, what to release at its end
        # Now, since a file may be edited between its import and the first call.
        self.sources = _sources_digest(self.source.parent)

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        context.refresh()
        paths = self._paths(signature, context.codegen())
        if found := self._load(paths, context):
            return found
        _lock(paths, self.locks[-1])
        found = self._load(paths, context)
        if not found and self.notice:
            print(self.notice, file=sys.stderr)
        return found

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses in this process
            return
        payload = serialize.dumps(result._reduce())
        for path in self._paths(signature, result.codegen):
            with suppress(OSError):
                return _write_whole(path, self._checksum(path, payload) + payload)

    def _load(self, paths: list[Path], context: Any) -> CompileResult | None:
        for path in paths:
            # Whatever is wrong with a file, compiling again mends it.
            with suppress(Exception):
                stored = path.read_bytes()
                checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if checksum == self._checksum(path, payload):
                    return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def _checksum(self, path: Path, payload: bytes) -> bytes:
        """It also fails for code that was made from other sources, or for another CPU."""
        return hashlib.sha256(self.sources + (self.constants + path.name).encode() + payload).digest()

    def _paths(self, signature: Any, codegen: Any) -> list[Path]:
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
        key = _short_hash(repr((str(signature), codegen.magic_tuple(), versions)))
        return [folder / f"{self.source.stem}.{self.name}.{key}.code" for folder in _folders(self.source.parent)]


def _folders(package: Path) -> list[Path]:
    """Where the code of a package may be kept, in order of preference."""
    own = f"{package.name}-{_short_hash(str(package))}"
    if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        return [Path(chosen, own)]
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [package / "__pycache__", *([Path(user, "ctebd", own)] if os.path.isabs(user) else [])]


def _lock(paths: list[Path], held: ExitStack) -> None:
    """Wait until no other process compiles this code. The system frees such a lock when its holder dies."""
    try:
        import fcntl
    except ImportError:  # on Windows each process compiles for itself
        return
    for path in paths:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            file = held.enter_context(path.with_suffix(".lock").open("ab"))
        except OSError:
            continue
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline:
            try:
                return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(_POLL_SECONDS)
            except OSError:  # on a file system without locks, each process compiles for itself
                break
        return


def _write_whole(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@cache
def _sources_digest(folder: Path) -> bytes:
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.py")):
        with suppress(OSError):  # an editor's dangling link
            digest.update(path.read_bytes())
    return digest.digest()


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:16]
