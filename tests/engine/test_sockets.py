"""The socket between a driver and an actor."""

import pytest
from distributed import Security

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
