import socket
import ssl
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Security

import ctebd.cluster.tls  # noqa: F401


def connected(security):
    ends = socket.socketpair()
    listening = security.get_listen_args("scheduler")["ssl_context"]
    with ThreadPoolExecutor(1) as pool:
        server = pool.submit(listening.wrap_socket, ends[0], server_side=True)
        client = security.get_connection_args("client")["ssl_context"].wrap_socket(ends[1])
    return server.result(), client


def test_a_broken_connection_says_so_and_leaves_the_others_alone():
    security = Security.temporary()
    (broken, gone), (sound, peer) = connected(security), connected(security)
    with broken, sound, peer:
        gone.close()
        with pytest.raises(OSError):
            broken.send(b"lost")
        sound.setblocking(False)
        with pytest.raises(ssl.SSLWantReadError):
            sound.recv(4)
        peer.send(b"here")
        assert sound.recv(4) == b"here"
