"""The socket between a driver and an actor."""

import socket
import sys
import time
from types import SimpleNamespace

import dask
import pytest
from distributed import Security
from support import deafen

from fsqrppa_dask.engine import sockets


def echo(line):
    line.send(bytes(line.receive(lambda: None)), lambda: None)


def contexts(security):
    return security.get_listen_args("worker")["ssl_context"], security.get_connection_args("client")["ssl_context"]


@pytest.mark.parametrize("tls", [False, True])
def test_only_the_holder_of_the_secret_is_served(tls):
    server, caller = contexts(Security.temporary()) if tls else (None, None)
    offer, message = sockets.offer("127.0.0.1", server, echo), bytes(range(256)) * 20_000
    assert sockets.Socket.take_up(offer._replace(secret=bytes(32)), caller) is None
    if tls:
        assert sockets.Socket.take_up(offer, contexts(Security.temporary())[1]) is None
    line = sockets.Socket.take_up(offer, caller)
    line.send(message, lambda: None)
    assert line.receive(lambda: None) == message
    assert sockets.Socket.take_up(offer, caller) is None
    line.close()


def test_a_secret_may_come_in_pieces():
    offer = sockets.offer("127.0.0.1", None, echo)
    with socket.create_connection(offer[:2], 5) as stream:
        stream.sendall(offer.secret[:7])
        time.sleep(0.1)
        stream.sendall(offer.secret[7:])
        assert stream.recv(1) == b"\1"


@pytest.mark.skipif(sys.platform != "linux", reason="it takes a socket filter")
def test_a_connection_that_the_network_forgets_ends():
    with dask.config.set({"distributed.comm.timeouts.tcp": "3s"}):
        line = sockets.Socket.take_up(sockets.offer("127.0.0.1", None, lambda _: time.sleep(20)), None)
    deafen(SimpleNamespace(_socket=line))
    with pytest.raises(TimeoutError):
        line.receive(lambda: None)
    line.close()
