"""Put a finished Zarr group in its place on an object store, which can replace one object at once but no folder.

Readers take every array's metadata from the group's own, so writing that one object switches them all from the old
store to the new. Until then the old chunks must stay, and the new ones lie beside them under Zarr's other separator:
`c.0.1` for `c/0/1`. A second switch restores the usual names. Writers take turns by a lock.
"""

import json
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from .._runtime import log
from .locations import filesystem_of

_ROOT = "zarr.json"
_COPIES_AT_ONCE = 64
_BEAT, _LEASE = 2.0, 30.0
"""Seconds between a writer's signs of life, and without one until it counts as dead."""


def publish(partial: str, url: str, check_vacant: Callable[[], None]) -> None:
    (filesystem, source), (_, target) = filesystem_of(partial), filesystem_of(url)
    root = json.loads(filesystem.cat_file(f"{source}/{_ROOT}"))
    arrays = root["consolidated_metadata"]["metadata"]
    chunks = [
        name.removeprefix(f"{source}/").split("/", 1) for name in _names(filesystem, source) if not name.endswith(_ROOT)
    ]
    with _lock(filesystem, f"{target}.lock") as confirm:
        check_vacant()
        if not (old := _names(filesystem, target)):  # so that what a killed write leaves is known to be a store's
            identity = {name: root["attributes"][name] for name in ("format", "format_version")}
            _put(filesystem, f"{target}/{_ROOT}", {"zarr_format": 3, "node_type": "group", "attributes": identity})
        for separator in "./" if _uses_slashes(filesystem, target, old) else "/":
            names = {
                f"{source}/{array}/{key}": f"{target}/{array}/{key.replace('/', separator)}" for array, key in chunks
            }
            for first in range(0, len(names), _COPIES_AT_ONCE):
                confirm()
                batch = list(names)[first : first + _COPIES_AT_ONCE]
                filesystem.copy(batch, [names[name] for name in batch], on_error="raise")
            for metadata in arrays.values():
                metadata["chunk_key_encoding"]["configuration"]["separator"] = separator
            documents = {f"{target}/{name}/{_ROOT}": metadata for name, metadata in arrays.items()}
            absent = {path: document for path, document in documents.items() if path not in old}
            for path, document in [*absent.items(), (f"{target}/{_ROOT}", root), *documents.items()]:
                confirm()
                _put(filesystem, path, document)
        if stale := set(_names(filesystem, target)) - {*names.values(), *documents, f"{target}/{_ROOT}"}:
            confirm()
            filesystem.rm(sorted(stale))


def _names(filesystem: Any, folder: str) -> list[str]:
    filesystem.invalidate_cache()
    return filesystem.find(folder)


def _put(filesystem: Any, path: str, document: Any) -> None:
    filesystem.pipe_file(path, json.dumps(document).encode())


def _uses_slashes(filesystem: Any, target: str, names: list[str]) -> bool:
    """Whether the store that is there may need chunks under the usual names."""
    if f"{target}/{_ROOT}" not in names:
        return False
    listed = json.loads(filesystem.cat_file(f"{target}/{_ROOT}")).get("consolidated_metadata")
    if not listed:
        return any("/c/" in name.removeprefix(target) for name in names)
    encodings = [metadata.get("chunk_key_encoding", {}) for metadata in listed["metadata"].values()]
    return any(encoding.get("configuration", {}).get("separator") != "." for encoding in encodings)


@contextmanager
def _lock(filesystem: Any, folder: str) -> Iterator[Callable[[], None]]:
    """Yields a function that raises if the lock has been taken over. Its holder is whoever made the last claim."""
    me, done = uuid.uuid4().hex, threading.Event()
    claim = _claim(filesystem, folder, me)

    def is_mine() -> bool:
        return _latest(filesystem, folder)[1].startswith(me.encode())

    def beat() -> None:
        while not done.wait(_BEAT):
            with suppress(OSError):
                if is_mine():
                    filesystem.pipe_file(claim, f"{me} {time.monotonic()}".encode())

    def confirm() -> None:
        if not is_mine():
            raise OSError(f"Another writer has taken over {folder.removesuffix('.lock')}. Let it finish.")

    (heart := threading.Thread(target=beat, name="fsqr-lock", daemon=True)).start()
    try:
        yield confirm
    finally:
        done.set()
        heart.join()
        with suppress(OSError):
            if is_mine():
                filesystem.rm(_names(filesystem, folder))


def _latest(filesystem: Any, folder: str) -> tuple[int, bytes]:
    """The number of the last claim, and its content; −1 if there is none."""
    with suppress(FileNotFoundError):
        names = [name for name in _names(filesystem, folder) if name != folder]  # a folder made just now lists itself
        if numbers := [int(name.rpartition("/")[2]) for name in names]:
            return max(numbers), filesystem.cat_file(f"{folder}/{max(numbers)}")
    return -1, b""


def _claim(filesystem: Any, folder: str, me: str) -> str:
    """Wait until the lock is free or its holder silent. Clocks may differ, so only this one's counts."""
    seen, since = None, 0.0
    while True:
        latest = _latest(filesystem, folder)
        if latest != seen:
            if seen is None and latest[0] >= 0:
                log.warning("Another writer holds %s; waiting until it ends or falls silent.", folder)
            seen, since = latest, time.monotonic()
        if latest[0] < 0 or time.monotonic() - since > _LEASE:
            with suppress(FileExistsError):
                filesystem.pipe_file(claim := f"{folder}/{latest[0] + 1}", me.encode(), mode="create")
                if _latest(filesystem, folder)[1] == me.encode():
                    return claim
        time.sleep(_BEAT / 4)
