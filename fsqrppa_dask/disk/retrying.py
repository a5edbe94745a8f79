"""Read again after a fault that passes, and name the real cause of one that does not."""

import errno
import random
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from .._runtime import log, seconds

T = TypeVar("T")

_PASSING_STATUSES = frozenset({408, 425, 429, 500, 502, 503, 504})
_PASSING_CODES = frozenset({errno.EIO, errno.ESTALE, errno.EAGAIN, errno.EBUSY, errno.ETIMEDOUT})
_NETWORK_ERRORS = frozenset({"ClientConnectionError", "ClientPayloadError", "ConnectionError", "HTTPClientError"})
"""Of Python, aiohttp and botocore. They go by name, since the last two may not be installed."""
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0


class UnavailableError(OSError):
    """The data may well be sound, but their server or disk does not give them."""


def patiently(location: object, read: Callable[[], T]) -> T:
    """`read`, which must be safe to repeat. FileNotFoundError then means that the file is really absent."""
    began, pause = time.monotonic(), _FIRST_PAUSE
    while True:
        try:
            return read()
        except UnavailableError:
            raise
        except Exception as error:
            cause, passes = _diagnose(error)
            if cause is None:
                raise
            if not passes:
                raise UnavailableError(
                    f"{location} cannot be read: {cause}. Check the address and your credentials."
                ) from error
            if (waited := time.monotonic() - began) >= seconds("retry-for"):
                raise UnavailableError(
                    f"{location} could not be read for {waited:.0f} s: {cause}. Nothing shows that it is damaged. "
                    "Try again later, or wait longer with the Dask setting fsqr.retry-for."
                ) from error
            if pause == _FIRST_PAUSE:
                log.warning("Reading %s failed (%s); trying again.", location, cause)
        time.sleep(min(pause * random.Random().uniform(0.5, 1), max(seconds("retry-for") - waited, 0)))
        pause = min(2 * pause, _LONGEST_PAUSE)


def _diagnose(error: BaseException) -> tuple[str | None, bool]:
    """What the server or disk did wrong, if anything, and whether that may pass. fsspec hides it in the cause."""
    for link in _chain(error):
        if status := _status(link):
            hidden = status in (401, 403) and isinstance(error, FileNotFoundError)  # as buckets report an absent key
            absent = status in (404, 410) or hidden
            return None if absent else f"the server answered HTTP {status}", status in _PASSING_STATUSES
        of_network = isinstance(link, TimeoutError) or any(k.__name__ in _NETWORK_ERRORS for k in type(link).__mro__)
        if (of_network or getattr(link, "errno", 0) in _PASSING_CODES) and not any(map(_status, _chain(link))):
            return str(link) or type(link).__name__, True
    return None, False


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _status(error: BaseException) -> int | None:
    response = getattr(error, "response", None)
    if isinstance(response, dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return status if isinstance(status := getattr(error, "status", None), int) else None
