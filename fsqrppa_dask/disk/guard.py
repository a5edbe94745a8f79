"""A record of what a command reads, so that nothing it writes replaces or deletes any of that.

Files are known by their identity on the disk and not by name, so links and other spellings make no difference.
"""

import os
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from itertools import permutations
from pathlib import Path

from .._types import PathLike
from .locations import ZARR_METADATA, filesystem_of, holds_zarr, is_url, locate

_inputs: ContextVar[dict[str, "_Input"] | None] = ContextVar("inputs", default=None)


class _Input:
    def __init__(self, location: str) -> None:
        self.location = location

    def is_lost_with(self, output: str) -> bool:
        if is_url(output) or is_url(self.location):
            both_remote = is_url(output) and is_url(self.location)
            return both_remote and (_lies_in(output, self.location) or _lies_in(self.location, output))
        return (os.path.isfile(output) or os.path.isdir(output)) and _identity(output) in self._needs

    @cached_property
    def _needs(self) -> set[Hashable]:
        """Its files, and every folder on the way to them."""
        if not os.path.exists(self.location):
            return set()
        parts = list(_parts(self.location))
        entrances = [self.location, *filter(os.path.islink, parts)]
        ways = [way for path in entrances for way in (Path(path).absolute(), Path(os.path.realpath(path)))]
        folders = {str(folder) for way in ways for step in way.parents for folder in (step, *step.resolve().parents)}
        return {_identity(path) for path in (self.location, *parts, *folders) if os.path.exists(path)}


@contextmanager
def sparing(inputs: Iterable[PathLike] = ()) -> Iterator[None]:
    """Within the block, no output may touch `inputs`, or whatever is recorded later."""
    token = _inputs.set(dict(_inputs.get() or {}))
    try:
        for path in inputs:
            record(path)
        yield
    finally:
        _inputs.reset(token)


def record(path: PathLike) -> None:
    """Note a file or folder that is read. Outside `sparing` this does nothing."""
    if (inputs := _inputs.get()) is not None:
        inputs.setdefault(locate(path), _Input(locate(path)))
        if ".." in (literal := os.path.expanduser(path)):  # after a link it leads elsewhere than it seems to
            inputs.setdefault(literal, _Input(literal))


def inputs_lost_with(output: PathLike) -> list[str]:
    """The inputs that would be harmed if `output` were replaced."""
    return [name for name, read in (_inputs.get() or {}).items() if read.is_lost_with(os.path.expanduser(output))]


def release(output: str) -> None:
    """Allow `output` to be replaced, since its successor keeps all that it holds."""
    for name in inputs_lost_with(output):
        del (_inputs.get() or {})[name]


def check_spares_inputs(output: PathLike, may_rewrite: bool = False) -> None:
    """With `may_rewrite`, the output may be a store that is read, or whose X is, though it may hold no other input."""
    for name in inputs_lost_with(output):
        if may_rewrite and any(same_place(own, name) for own in (output, f"{output}/X")):
            continue
        if not same_place(output, name):
            relation = "holds" if _lies_in(name, output) else "is part of"
            raise ValueError(f"{output} {relation} {name}, which is also an input. Write elsewhere.")
        raise ValueError(f"{output} is also an input. Write to another file.")


def check_apart(outputs: Iterable[PathLike]) -> None:
    """No output may be another, or lie in it. Pipes and devices can take any number."""
    paths = [os.path.expanduser(path) for path in outputs]
    stored = [path for path in paths if os.path.isfile(path) or os.path.isdir(path) or not os.path.exists(path)]
    for first, second in permutations(stored, 2):
        if same_place(first, second) or _lies_in(first, second):
            raise ValueError(f"The outputs {first} and {second} would be written in one place. Name one otherwise.")


def same_place(first: PathLike, second: PathLike) -> bool:
    return _identity(first) == _identity(second)


def _identity(path: PathLike) -> Hashable:
    name = _full_name(path)
    if is_url(name) or not os.path.exists(name):
        return name
    status = os.stat(name)
    return (status.st_dev, status.st_ino) if status.st_ino else name


def _full_name(path: PathLike) -> str:
    if not is_url(location := os.path.expanduser(path)):
        return os.path.realpath(location)
    filesystem, inner = filesystem_of(location)
    return str(filesystem.unstrip_protocol(inner)).rstrip("/")


def _lies_in(inner: PathLike, outer: PathLike) -> bool:
    return f"{_full_name(inner)}/".startswith(f"{_full_name(outer)}/")


def _parts(location: str) -> Iterator[str]:
    """All that is in a folder. Of a Zarr group only the members are read, and not what a user keeps beside them."""
    is_zarr = os.path.isdir(location) and holds_zarr(location)
    is_group = is_zarr and any(holds_zarr(folder) for folder in map(str, Path(location).glob("*/")))
    for folder, folders, files in os.walk(location, followlinks=is_zarr):
        if is_group and folder == location:
            folders[:] = [name for name in folders if holds_zarr(os.path.join(folder, name))]
            files[:] = [name for name in files if name in ZARR_METADATA]
        yield from (os.path.join(folder, name) for name in (*folders, *files))
