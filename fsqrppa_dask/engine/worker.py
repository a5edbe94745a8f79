"""The worker: it holds blocks of X and the coefficients that belong to them. Threads and Dask run this same class."""

import threading
from collections.abc import Callable, Sequence

import numpy as np

from .._runtime import memory_in_use
from .._types import Floats, Indices
from ..blocks import Block, DenseBlock, panels
from ..blocks.shapes import describe
from ..data.matrix import Piece
from ..penalties import Penalty
from . import memory
from .calls import Call, Needs, Reply, merge
from .columns import Holdings, Share
from .grouped import GroupPart
from .iteration import Parts
from .plain import PlainPart
from .primal import RUN, Columns, PrimalPart
from .threads import WORTH_A_THREAD, Threads

_PASSES = {"moments", "shapes", "correlate", "predict"}
_BYTES_AN_ENTRY = 0.5
"""A step reads its panel from cache. Per entry that takes at most as long as so many bytes of a pass."""


class Worker:
    """Each public method answers a `Call`; `mean` holds the centres of the call's columns.

    Arguments may be shared with the caller and are never changed, and no reply is reused.
    """

    def __init__(self, n_features: int, rows: Indices | None, n_threads: int) -> None:
        self.threads = Threads(n_threads)
        self.holdings = Holdings(n_features, rows, self.threads)
        self._rows = rows
        self._iterations: dict[int, Parts] = {}
        self._in_use: float | None = None

    def adopt(self, pieces: Sequence[Piece], needs: Needs, limit: float | None) -> float:
        """Take on pieces within a memory limit. Returns the new `share_at_hand`."""
        holdings, n_resident = self.holdings, 0 if needs is Needs.ONE_PASS else len(pieces)
        if limit is not None and needs is not Needs.ONE_PASS:
            self._in_use = self._in_use or memory_in_use()
            n_rows = pieces[0].matrix.shape[0] if self._rows is None else len(self._rows)
            held = (holdings.n_columns - holdings.n_streamed) * pieces[0].matrix.column_bytes(n_rows)
            n_resident, cache = memory.plan(
                pieces, n_rows, self.threads.count, limit, self._in_use, held, needs is Needs.ALL_COLUMNS
            )
            holdings.cache_limit = cache or holdings.cache_limit
        holdings.load(pieces[:n_resident])
        holdings.stream(pieces[n_resident:])
        return holdings.share_at_hand

    def run(self, calls: Sequence[Call]) -> list[Reply]:
        wanted = [call.columns for call in calls if call.columns is not None and call.method not in _PASSES]
        if wanted:
            self.holdings.fetch(np.concatenate(wanted))
        if len(calls) < 2 * self.threads.count:
            return [self._answer(call) for call in calls]
        return self.threads.map(self._answer, calls)

    def close(self) -> None:
        self.threads.close()
        self._iterations.clear()
        del self.holdings

    def _answer(self, call: Call) -> Reply:
        if call.columns is None:
            return self._iterations[call.iteration].answer(call, self.threads)
        return getattr(self, call.method)(call.columns, *call.by_column, *call.shared)

    def surrender(self, name: int) -> Parts:
        """Give up an iteration that has just been started, for the driver to run."""
        return self._iterations.pop(name)

    def moments(self, columns: Indices, weights: Floats, probes: Floats) -> Reply:
        """For each row of `weights`: means, variances, and products with `probes` on the rows in use."""

        def summarise(block: Block, _: Indices) -> Floats:
            out = np.empty((block.n_cols, len(weights), 2 + len(probes)))
            for s, w in enumerate(weights):
                out[:, s, 0], out[:, s, 1] = block.moments(w)
                out[:, s, 2:] = block.correlate(probes * (w > 0), np.tile(out[:, s, 0], (len(probes), 1))).T
            return out

        return self._scan(columns, summarise)

    def shapes(self, columns: Indices, weights: Floats, trait: Floats) -> Reply:
        """For each row of `weights`, the fields of `Shapes`."""
        found = self.holdings.visit(columns, lambda block, slots: describe(block, slots, weights, trait))
        return merge([Reply(table) for table, _ in found], [positions for _, positions in found])

    def correlate(self, columns: Indices, means: Floats, vectors: Floats, centring: Indices) -> Reply:
        """Xᵀ vectors, each with the column `centring` of `means`."""
        return self._scan(
            columns, lambda block, at: block.correlate(vectors, np.ascontiguousarray(means[at].T[centring])).T
        )

    def predict(self, columns: Indices, mean: Floats, coef: Floats) -> Reply:
        """X coef for each column of `coef`, in one pass that keeps nothing."""
        total: list[Floats] = []
        lock = threading.Lock()

        def multiply(block: Block, at: Indices) -> None:
            used = np.flatnonzero(coef[at].any(axis=1))
            part, slots = block.take(used), np.arange(len(used))
            fit = np.array([part.combine(slots, mean[at[used]], np.ascontiguousarray(c)) for c in coef[at[used]].T])
            with lock:
                total[:] = [sum(total, fit)]

        self.holdings.scan(columns, multiply)
        return Reply(None, total[0])

    def products(self, columns: Indices, mean: Floats, coef: Floats, vector: Floats | None) -> Reply:
        """Xᵀ vector, if one is given, and X coef."""

        def multiply(share: Share) -> Reply:
            block, slots, at = share
            centres, factors = mean[at], coef[at]
            (used,) = factors.nonzero()
            fit = block.combine(slots[used], centres[used], factors[used]) if len(used) else None
            return Reply(None if vector is None else block.dot(slots, centres, vector), fit)

        return self._over_shares(columns, multiply, self.holdings.cost(columns))

    def values(self, columns: Indices, mean: Floats, rows: Indices) -> Reply:
        """X[rows]ᵀ, dense."""
        return self._over_shares(
            columns, lambda s: Reply(s.block.values(s.slots, mean[s.positions], rows)), 8 * len(columns) * len(rows)
        )

    def start(
        self, columns: Indices, mean: Floats, table: Floats, terms: Floats, name: int, rows: Indices, weights: Floats
    ) -> Reply:
        """Set up the Halpern iteration on X[rows]; `table` has the fields of `Columns`, `terms` of `GroupPart`."""
        self._iterations.pop(name, None)
        size = self.holdings.cost(columns) * len(rows) / (rows[-1] + 1)
        cost = min(size, _BYTES_AN_ENTRY * len(columns) * len(rows))
        count, grouped = int(np.clip(cost / WORTH_A_THREAD, 1, self.threads.count)), terms[:, 1] > 0
        jobs = [part for kind in self._by_type(columns, np.flatnonzero(~grouped)) for part in _split_runs(kind, count)]
        jobs += _split_groups(np.flatnonzero(grouped), terms[:, 0], count)

        def build(job: Indices) -> tuple[PrimalPart | GroupPart, Indices]:
            panel, order = self._panel(columns[job], mean[job], rows)
            own = Columns(*np.ascontiguousarray(table[at := job[order]].T))
            if grouped[at[0]]:
                return GroupPart(panel, own, terms[at].T, weights), at
            return PrimalPart(panel, own, weights), at

        built = self.threads.map(build, jobs)
        self._iterations[name] = Parts([part for part, _ in built], [at for _, at in built], cost)
        return Reply(sums=np.array([size]))

    def start_plain(self, columns: Indices, mean: Floats, table: Floats, name: int, mu: float) -> Reply:
        """Set up Algorithm 1; the columns of `table` are block number, scale, shift, β, l1 and l2."""

        def build(at: Indices) -> PlainPart:
            _, scale, shift, beta, l1, l2 = table[at].T
            (block, slots, _), centre = self.holdings.shares(columns[at], split=False)[0], mean[at]
            return PlainPart(
                lambda b: block.combine(slots, centre, b * scale) + shift @ b,
                lambda theta: block.dot(slots, centre, theta) * scale + shift * theta.sum(),
                beta, Penalty(l1, l2), mu,
            )  # fmt: skip

        positions = [np.flatnonzero(table[:, 0] == number) for number in np.unique(table[:, 0])]
        self._iterations[name] = Parts([build(at) for at in positions], positions, self.holdings.cost(columns))
        return Reply()

    def _panel(self, columns: Indices, mean: Floats, rows: Indices) -> tuple[panels.Panel, Indices]:
        """A panel, and the order in which it has `columns`. Those of blocks of several types all become dense."""
        shares = self.holdings.shares(columns, split=False)
        parts: list[panels.Panel] = []
        mixed = len({type(share.block) for share in shares}) > 1
        for block, slots, at in shares:
            if mixed and not isinstance(block, DenseBlock):
                dense = DenseBlock(block.values(slots, mean[at], rows))
                parts.append(dense.panel(np.arange(len(at)), np.zeros(len(at)), np.arange(len(rows))))
            else:
                parts.append(block.panel(slots, mean[at], rows))
        return panels.join(parts), np.concatenate([share.positions for share in shares])

    def _by_type(self, columns: Indices, positions: Indices) -> list[Indices]:
        """`positions` of `columns`, by the type of their block."""
        kinds: dict[type, list[Indices]] = {}
        for share in self.holdings.shares(columns[positions], split=False):
            kinds.setdefault(type(share.block), []).append(positions[share.positions])
        return [np.concatenate(parts) for parts in kinds.values()]

    def _scan(self, columns: Indices, function: Callable[[Block, Indices], Floats]) -> Reply:
        results, positions = zip(*self.holdings.scan(columns, function), strict=True)
        return merge([Reply(result) for result in results], positions)

    def _over_shares(self, columns: Indices, function: Callable[[Share], Reply], cost: float) -> Reply:
        shares = self.holdings.shares(columns, split=cost > 2 * WORTH_A_THREAD)
        replies = self.threads.map(function, shares, cost)
        return merge(replies, [share.positions for share in shares])


def _split_runs(positions: Indices, count: int) -> list[Indices]:
    """At most `count` parts of whole runs."""
    size = -(-len(positions) // (count * RUN)) * RUN
    return [positions[first : first + size] for first in range(0, len(positions), size)]


def _split_groups(positions: Indices, group: Floats, count: int) -> list[Indices]:
    """At most `count` parts of whole groups."""
    _, member_of, sizes = np.unique(group[positions], return_inverse=True, return_counts=True)
    part = ((np.cumsum(sizes) - sizes) * count // max(len(positions), 1))[member_of]
    return [positions[part == number] for number in np.unique(part)]
