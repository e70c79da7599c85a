"""Keep one broken TLS connection from breaking the others. Importing this module puts that in force.

With OpenSSL 3.4 or later, CPython leaves a broken pipe in the thread's queue of errors, and then reports it for every
connection that has nothing to read (python/cpython#148594). Dask has all its connections in one thread.
"""

import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any


class _Socket(ssl.SSLSocket):
    def read(self, *arguments: Any, **keys: Any) -> Any:
        return _with_clear_queue(super().read, *arguments, **keys)

    def send(self, *arguments: Any, **keys: Any) -> Any:
        return _with_clear_queue(super().send, *arguments, **keys)


def _with_clear_queue(call: Callable[..., Any], *arguments: Any, **keys: Any) -> Any:
    try:
        return call(*arguments, **keys)
    except ConnectionError as error:
        with suppress(ssl.SSLError):  # Python has no call for clearing the queue, but this failure does it
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).set_ciphers("no such cipher")
        try:
            return call(*arguments, **keys)
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            raise
        except OSError:
            raise error from None


ssl.SSLContext.sslsocket_class = _Socket
