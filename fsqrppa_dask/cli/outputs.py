"""Before a command begins: its outputs must spare its inputs, and each other."""

import glob
import os
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .._types import PathLike
from ..disk.atomic import check_writable
from ..disk.guard import check_apart, check_spares_inputs, sparing
from ..disk.locations import locate
from ..fitting.checkpoint import checkpoint_files
from ..opening.files import source_files
from ..tables.scan_files import notes_of
from ..tables.scan_folder import ScanFolder
from .journal import SOURCES, log_of, named_inputs, new_store_of


@contextmanager
def sparing_inputs(args: Namespace) -> Iterator[None]:
    """Every command runs in this, so whatever it writes through `disk.atomic` is checked."""
    with sparing(_files_read(args)):
        check_outputs([], args)
        yield


def check_outputs(outputs: Sequence[PathLike | None], args: Namespace) -> None:
    """The files that a command will write. Its log, checkpoint and store need not be named."""
    files = [output for output in outputs if output]
    for path in files:
        check_writable(path)
    checkpoint, store = getattr(args, "checkpoint", None), new_store_of(args)
    implied = [path for path in (log_of(args), *(checkpoint_files(checkpoint) if checkpoint else ())) if path]
    for path in implied:
        check_spares_inputs(path)
    check_apart([*(path for path in files if path != "-"), *implied, *([locate(store)] if store else [])])


def _files_read(args: Namespace) -> Iterator[str]:
    for name, path in named_inputs(args):
        if name == "model" and os.path.isdir(path):
            from ..models.folder import Folder

            yield from (str(file) for kind in (Folder, ScanFolder) if kind.is_at(path) for file in kind(path).files())
        elif name in SOURCES:
            yield from source_files(path)
        elif name == "scan" or (name == "model" and args.command == "report"):
            yield from (own for match in [path, *glob.glob(path)] for own in (match, notes_of(match)))
        else:
            yield path
    if args.command == "report":
        yield f"{args.model}.log"  # it names the trait of a scan
