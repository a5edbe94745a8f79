"""Many fits of a small X on one machine, each in a process with its own copy.

Much of such a fit is Python between short kernels, which threads would have to take in turn.
"""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from itertools import islice
from typing import Any

import numpy as np
from tqdm import tqdm

from .._runtime import log
from .._signals import raise_if_stopped
from .._types import Indices
from ..blocks import Block
from ..data.matrix import Outline, Piece
from .base import Demand, E, UnhostedError, Work
from .borrowing import Lend
from .local import LocalEngine
from .worker import Briefing

_MOST_BYTES = 2e8
"""Of X. With more, the kernels take so long that threads do as well."""
_PROCESS_BYTES = 5e8
_LEAST_SECONDS, _SECONDS_A_PATH, _SECONDS_AN_ENTRY = 25, 0.08, 1e-8
"""Work that repays starting the processes, and about what a path takes on one core."""


class _Copy(Outline):
    """The blocks that were loaded, by their first column."""

    blocks: dict[int, Block]

    def block(self, start: int, stop: int, rows: Indices | None) -> Block:
        return self.blocks[start].take(np.arange(stop - start))  # in aligned memory again


class ProcessEngine(LocalEngine):
    def at_homes(self, errands: Sequence[E], common: object, demand: Demand) -> Iterator[tuple[E, Any]]:
        matrix, rows = self.pieces[0].matrix, self._worker.briefing.rows
        n, p = matrix.shape[0] if rows is None else len(rows), matrix.shape[1]
        size = p * matrix.column_bytes(n)
        is_long = len(errands) * demand.n_paths * (_SECONDS_A_PATH + _SECONDS_AN_ENTRY * n * p) > _LEAST_SECONDS
        if not is_long or size > _MOST_BYTES or self.column_limit() < p or multiprocessing.current_process().daemon:
            return
        count = int(min(self.n_threads, len(errands), self.room() // (_PROCESS_BYTES + 4 * size + demand.footprint)))
        if count < 2:
            return
        copy = _Copy(matrix, n)
        copy.blocks = {piece.start: Lend(piece.features).run(self._worker)[0][1] for piece in self.pieces}
        pieces = [Piece(copy, piece.start, piece.stop) for piece in self.pieces]
        log.debug("Fitting %d traits in %d processes.", len(errands), count)
        try:
            yield from _results(errands, count, (pieces, self._worker.briefing, self.n_threads // count, common))
        except (BrokenExecutor, OSError) as error:
            log.info("The other traits are fitted in this process, since one of its helpers failed (%r).", error)


def _results(errands: Sequence[E], count: int, shared: tuple[Any, ...]) -> Iterator[tuple[E, Any]]:
    """Unlike Python's own, these processes do not run the user's script again. Ctrl-C is left to this one."""
    from loky import ProcessPoolExecutor

    deaf = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
    pool = ProcessPoolExecutor(count, env={"OPENBLAS_NUM_THREADS": "1"}, **deaf)
    waiting, running = iter(errands), dict[Future[Any], E]()
    try:
        while True:
            for errand in islice(waiting, count + 1 - len(running)):
                running[pool.submit(_run, errand.work(), os.getpid(), *shared)] = errand
            if not running:
                return
            raise_if_stopped()
            for future in wait(running, 1, FIRST_COMPLETED).done:
                errand = running.pop(future)
                if not isinstance(result := future.result(), UnhostedError):
                    yield errand, result
    finally:
        pool.shutdown(kill_workers=True)


def _run(work: Work, parent: int, pieces: list[Piece], briefing: Briefing, n_threads: int, common: object) -> Any:
    if not any(thread.name == __name__ for thread in threading.enumerate()):
        tqdm.set_lock(threading.RLock())  # its own is a semaphore, which would outlive this process
        threading.Thread(target=_end_with, args=(parent,), name=__name__, daemon=True).start()
    try:
        with LocalEngine(pieces, briefing, n_threads, False) as engine:
            return work(engine, common, None)
    except MemoryError as error:
        return UnhostedError(str(error))


def _end_with(parent: int) -> None:
    """Or it would go on writing a checkpoint after a SIGKILL of the fit."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)
