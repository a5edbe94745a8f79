"""Send the features through the tests of several traits, a batch of blocks at a time."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._runtime import progress_bar
from ..._types import Indices
from ...blocks import Block, ColumnBlock
from ...engine.base import Engine, Resources
from ...engine.requests import Broadcast, ColumnRequest, Finish
from ...engine.starting import one_pass, start_engine
from ...engine.worker import Handle, Worker, new_handle
from ...solver.scheduling import ask, run, together
from ...solver.standardizing import Rows
from .columns import Form, Reporting
from .null import NullModel
from .products import Counter, Visit
from .scanner import SEXED, Subject, Tested
from .sums import Ground
from .testing import Tester

_TESTS_A_BLOCK, _FEWEST_COLUMNS = 20_000, 16
"""With the blocks of a batch, this bounds the results that are under way."""
_BLOCKS_A_THREAD, _MOST_BLOCKS = 4, 256
_MOST_GAPS = 2**20
"""Missing values that are listed at once."""
_MOST_STRETCHES = 200
"""A batch ends where the null models change, unless they do so more often. Then it holds several of each trait's."""

Found = list[Any] | Exception
"""For one trait, what the form made of each block; or why it has failed."""


class _Brief(NamedTuple):
    null: NullModel
    rows: Rows
    reporting: Reporting


class _Ready(NamedTuple):
    ground: Ground
    tester: Tester
    reporting: Reporting


@dataclass(eq=False)
class Brief(Broadcast[None]):
    """Workers keep the null models, so each is sent once."""

    briefs: dict[Handle, _Brief]

    def run(self, worker: Worker) -> None:
        grounds: dict[tuple[int, ...], list[Ground]] = {}
        for handle, (null, rows, reporting) in self.briefs.items():
            places = np.empty(0) if rows.places is None else rows.places
            alike = grounds.setdefault((zlib.crc32(places.tobytes()), *null.basis.shape), [])
            if not (same := [own for own in alike if _is_ground_of(own, rows, null)]):
                alike += (same := [Ground(rows, null.basis)])
            worker.cache[handle] = _Ready(same[0], Tester(null._replace(basis=same[0].basis), rows), reporting)

    def merge(self, replies: Sequence[None], positions: Sequence[Indices]) -> None:
        return None


def _is_ground_of(ground: Ground, rows: Rows, null: NullModel) -> bool:
    return np.array_equal(ground.rows.places, rows.places) and np.array_equal(ground.basis, null.basis)  # type: ignore[arg-type]


@dataclass(eq=False)
class Test(ColumnRequest[list[Found] | None]):
    """The reply is None if a worker needs the null models again."""

    places: Indices
    form: Form
    chromosome: str
    handles: list[Handle]
    is_pass = True

    def part(self, positions: Indices) -> "Test":
        return replace(
            self, columns=self.columns[positions], places=self.places[positions], form=self.form.part(positions)
        )

    def run(self, worker: Worker) -> list[Found] | None:
        if not all(handle in worker.cache for handle in self.handles):
            return None
        traits: list[_Ready] = [worker.cache[handle] for handle in self.handles]
        counter = Counter(trait.tester.multiplier for trait in traits)

        def of_block(whole: Block, slots: Indices, at: Indices) -> list[Found] | None:
            is_whole = np.array_equal(slots, np.arange(whole.n_cols))
            block = whole if isinstance(whole, ColumnBlock) and is_whole else whole.take(slots)
            n_gaps = 16 * len(block.missing(np.arange(0, block.n_cols, 16))[1])
            parts = np.array_split(np.arange(block.n_cols), min(n_gaps // _MOST_GAPS + 1, block.n_cols))
            blocks = [block] if len(parts) == 1 else map(block.take, parts)
            visits = (Visit.of(own, counter) for own in blocks)
            return self.merge([self._test(own, at[part], traits) for own, part in zip(visits, parts, strict=True)], ())

        return self.merge(*worker.columns.visit(self.columns, of_block))

    def merge(self, replies: Sequence[list[Found] | None], positions: Sequence[Indices]) -> list[Found] | None:
        whole = [reply for reply in replies if reply is not None]
        return [_joined(parts) for parts in zip(*whole, strict=True)] if len(whole) == len(replies) else None

    def _test(self, visit: Visit, at: Indices, traits: list[_Ready]) -> list[Found]:
        hand_over = self.form.part(at).for_block(self.places[at])
        found: list[Found] = [[] for _ in traits]
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            for ground in dict.fromkeys(trait.ground for trait in traits):
                seen = ground.see(visit)
                for k, (_, tester, reporting) in ((k, own) for k, own in enumerate(traits) if own.ground is ground):
                    try:
                        counts, kept = reporting.counts(seen, ground.rows, self.chromosome)
                        found[k] = [hand_over(reporting.columns(counts, tester.test(seen, kept)), kept)]
                    except (ValueError, ArithmeticError, LookupError) as error:
                        found[k] = error
        return found


def _joined(parts: Sequence[Found]) -> Found:
    errors = [part for part in parts if isinstance(part, Exception)]
    return errors[0] if errors else [item for part in parts if isinstance(part, list) for item in part]


def stream(
    tested: Tested, subjects: Sequence[Subject], order: Indices, form_of: Callable[[Indices], Form],
    starts: Sequence[int], resources: Resources,
) -> Iterator[tuple[int, list[Found]]]:  # fmt: skip
    """Each batch's end among the features `order`, and what was found for each subject since its place in `starts`.

    A batch is one round trip, so a lost worker costs only that.
    """
    matrix, is_used = tested.cohort.matrix, np.zeros(tested.cohort.matrix.shape[0], bool)
    for subject in subjects:
        is_used[subject.scanner.trait.rows] = True
    loaded, widest = np.flatnonzero(is_used), max(_TESTS_A_BLOCK // len(subjects), _FEWEST_COLUMNS)
    with (
        start_engine(matrix, one_pass(matrix, loaded), resources._replace(progress=False), widest=widest) as engine,
        progress_bar(resources.progress, len(order) - min(starts), "scanning", "features") as bar,
    ):
        nulls = _Nulls(engine, tested, subjects, order, loaded)
        for start, stop in pairwise(_edges(engine, order, nulls.changes, starts)):
            if not (active := [k for k, own in enumerate(starts) if own <= start and k not in nulls.failed]):
                continue
            found = nulls.test(active, start, stop, form_of)
            yield stop, [found.get(k, []) for k in range(len(subjects))]
            bar.update(stop - start)


def _edges(engine: Engine, order: Indices, changes: Indices, starts: Sequence[int]) -> list[int]:
    """Where the order is that of X, batches hold whole blocks."""
    n_blocks = max(min(_BLOCKS_A_THREAD * engine.n_threads, _MOST_BLOCKS), engine.n_threads)
    firsts = np.array([piece.start for piece in engine.pieces])
    edges, size = [], n_blocks * int(np.diff(firsts, append=engine.pieces[-1].stop).max())
    for first, last in pairwise(sorted({*starts, *(changes if len(changes) < _MOST_STRETCHES else ()), len(order)})):
        while first < last:
            edges.append(int(first))
            blocks = firsts.searchsorted(order[first : min(first + size + 1, last)], "right")
            ends = np.flatnonzero(np.diff(blocks)) + 1
            if np.all(np.diff(blocks) >= 0) and len(ends) >= n_blocks:
                first += ends[n_blocks - 1]
            else:
                first += size
    return [*edges, len(order)]


class _Nulls:
    """Each trait's null models. One is fitted when its chromosome begins, and forgotten after its last feature."""

    def __init__(
        self, engine: Engine, tested: Tested, subjects: Sequence[Subject], order: Indices, loaded: Indices
    ) -> None:
        self._engine, self._subjects, self._order, self._loaded = engine, subjects, order, loaded
        codes, names, comparable = tested.chromosomes
        of_chromosomes = [
            (name if name in SEXED else "", *(subject.situation(name, other) for subject in subjects))
            for name, other in zip(names, comparable, strict=True)
        ]
        self._kinds = list(dict.fromkeys(of_chromosomes))
        """For X or Y its name, and then each trait's situation."""
        self._kind_of = np.array([self._kinds.index(own) for own in of_chromosomes], np.uint16)[codes[order]]
        self.changes = np.flatnonzero(self._kind_of[1:] != self._kind_of[:-1]) + 1
        ends = np.append(self.changes, len(order))[: len(order)]
        self._ends = dict(zip(self._kind_of[ends - 1].tolist(), ends.tolist(), strict=True))
        self._held: dict[tuple[int, Any], tuple[Handle, _Brief]] = {}
        self.failed: dict[int, Exception] = {}

    def test(self, active: list[int], start: int, stop: int, form_of: Callable[[Indices], Form]) -> dict[int, Found]:
        kinds = np.unique(self._kind_of[start:stop]).tolist()
        self._fit(list(dict.fromkeys((k, self._kinds[kind][k + 1]) for kind in kinds for k in active)))
        sound, requests = [k for k in active if k not in self.failed], []
        for kind in kinds if sound else ():
            places, (chromosome, *situations) = (
                start + np.flatnonzero(self._kind_of[start:stop] == kind),
                self._kinds[kind],
            )
            handles = [self._held[k, situations[k]][0] for k in sound]
            requests.append(Test(self._order[places], places, form_of(self._order[places]), str(chromosome), handles))
        while None in (replies := run(self._engine, together([ask(request) for request in requests]))):
            run(self._engine, ask(Brief(dict(self._held.values()))))
        found = dict(zip(sound, map(_joined, zip(*filter(None, replies), strict=True)), strict=False))
        self.failed |= {k: own for k, own in found.items() if isinstance(own, Exception)}
        self._forget(stop)
        return found | {k: self.failed[k] for k in active if k in self.failed}

    def _fit(self, wanted: list[tuple[int, Any]]) -> None:
        def brief(key: tuple[int, Any]) -> _Brief | Exception:
            subject, (pool, adds_sex) = self._subjects[key[0]], key[1]
            rows = subject.scanner.trait.rows
            among = Rows(len(self._loaded), None if len(rows) == len(self._loaded) else self._loaded.searchsorted(rows))
            try:
                return _Brief(subject.null(pool, adds_sex, self._engine.threads), among, subject.reporting)
            except (ValueError, RuntimeError, ArithmeticError) as error:
                return error

        new, briefs = [key for key in wanted if key not in self._held], {}
        for key, own in zip(new, self._engine.threads.map(brief, new), strict=True):
            if isinstance(own, Exception):
                self.failed[key[0]] = own
            else:
                handle = new_handle()
                self._held[key], briefs[handle] = (handle, own), own
        if briefs:
            run(self._engine, ask(Brief(briefs)))

    def _forget(self, place: int) -> None:
        ahead = [self._kinds[kind] for kind, end in self._ends.items() if end > place]
        needed = {(k, situation) for _, *situations in ahead for k, situation in enumerate(situations)}
        if over := [key for key in self._held if key not in needed or key[0] in self.failed]:
            run(self._engine, ask(Finish([self._held.pop(key)[0] for key in over])))
