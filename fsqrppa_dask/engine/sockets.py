"""A socket of our own to an actor. A round trip through Dask's event loops takes several times longer.

The worker listens at its Dask address for a few seconds and one caller, who must bring a secret that went through
Dask. Nothing is unpickled before that, and the cluster's TLS applies.
"""

import hmac
import os
import secrets
import socket
import ssl
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

POLL = 0.25
"""Seconds between the checks of whoever waits."""
_CONNECT_TIMEOUT, _LISTEN_FOR = 2.0, 10.0
_SECRET_BYTES, _HEADER_BYTES = 32, 8
_SMALL = 2**16


class Offer(NamedTuple):
    host: str
    port: int
    secret: bytes


class Socket:
    """Whole messages. While it cannot go on it calls `check`, which may raise."""

    def __init__(self, stream: socket.socket, is_caller: bool = False) -> None:
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        stream.settimeout(POLL)
        _keep_alive(stream, is_caller)
        self._stream = stream

    @staticmethod
    def take_up(offer: Offer, tls: ssl.SSLContext | None) -> "Socket | None":
        """None if the port cannot be reached, as behind a firewall."""
        stream = None
        try:
            stream = socket.create_connection((offer.host, offer.port), _CONNECT_TIMEOUT)
            stream = tls.wrap_socket(stream) if tls else stream
            stream.sendall(offer.secret)
            if stream.recv(1):
                return Socket(stream, True)
        except OSError:
            pass
        if stream is not None:
            stream.close()
        return None

    def send(self, message: bytes, check: Callable[[], None]) -> None:
        header = len(message).to_bytes(_HEADER_BYTES, "little")
        for part in [header + message] if len(message) < _SMALL else [header, message]:
            rest = memoryview(part)
            while rest:
                try:
                    rest = rest[self._stream.send(rest) :]
                except TimeoutError as error:
                    _carry_on(error, check)

    def receive(self, check: Callable[[], None]) -> bytearray:
        return self._read(int.from_bytes(self._read(_HEADER_BYTES, check), "little"), check)

    def _read(self, size: int, check: Callable[[], None]) -> bytearray:
        rest = memoryview(message := bytearray(size))
        while rest:
            try:
                if not (count := self._stream.recv_into(rest)):
                    raise ConnectionResetError("it has closed the connection")
                rest = rest[count:]
            except TimeoutError as error:
                _carry_on(error, check)
        return message

    def close(self) -> None:
        self._stream.close()


def _keep_alive(stream: socket.socket, is_caller: bool) -> None:
    """Probes keep a firewall from forgetting the connection, and end it if one has, within Dask's own TCP timeout.

    Only what a caller sends must be taken in that time too. An answer may have to wait until the caller comes to it.
    """
    import dask
    from dask.utils import parse_timedelta

    timeout = max(int(parse_timedelta(dask.config.get("distributed.comm.timeouts.tcp", "30s"))), 3)
    options = {"TCP_KEEPIDLE": timeout // 3, "TCP_KEEPALIVE": timeout // 3, "TCP_KEEPINTVL": max(timeout // 15, 1)}
    options |= {"TCP_KEEPCNT": 10} | ({"TCP_USER_TIMEOUT": 1000 * timeout} if is_caller else {})
    stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in options.items():
        with suppress(AttributeError, OSError):  # each system has only some
            stream.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def _carry_on(error: TimeoutError, check: Callable[[], None]) -> None:
    if error.errno:  # not our poll: the system has given up on the connection
        raise error
    check()


def offer(host: str, tls: ssl.SSLContext | None, serve: Callable[[Socket], None]) -> Offer | None:
    """Have a new thread `serve` whoever takes the offer up, until either side fails."""
    try:
        listener = socket.create_server((host, 0), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError:
        return None
    made = Offer(host, listener.getsockname()[1], secrets.token_bytes(_SECRET_BYTES))

    def attend() -> None:
        _wake_politely()
        with suppress(OSError):
            with listener:
                stream = _accept(listener, tls, made.secret)
            with stream:
                serve(Socket(stream))

    threading.Thread(target=attend, name="fsqr-socket", daemon=True).start()
    return made


def _wake_politely() -> None:
    """On the driver's machine, a thread that wakes could take its core before it has written to the other workers."""
    with suppress(AttributeError, OSError):  # only Linux has this policy
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def _accept(listener: socket.socket, tls: ssl.SSLContext | None, secret: bytes) -> socket.socket:
    deadline = time.monotonic() + _LISTEN_FOR
    while True:
        listener.settimeout(deadline - time.monotonic() if time.monotonic() < deadline - POLL else 0)
        stream, _ = listener.accept()
        with suppress(OSError):
            stream.settimeout(_CONNECT_TIMEOUT)
            stream = tls.wrap_socket(stream, server_side=True) if tls else stream
            brought = b""
            while len(brought) < _SECRET_BYTES and (part := stream.recv(_SECRET_BYTES - len(brought))):
                brought += part if time.monotonic() < deadline + _CONNECT_TIMEOUT else bytes(_SECRET_BYTES)
            if hmac.compare_digest(brought, secret):
                stream.sendall(b"\1")
                return stream
        stream.close()
