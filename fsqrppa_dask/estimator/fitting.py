"""Load X, and run the paths of all levels and folds side by side."""

from typing import Any, NamedTuple

import numpy as np

from .._runtime import log, progress_bar
from .._types import Floats
from ..data.matrix import Piece
from ..engine import start_engine
from ..engine.calls import Engine, Needs
from ..engine.memory import gigabytes, limit_to_cache
from ..persist.checkpoint import Checkpoint
from ..solver.grid import Landmarks, automatic_grid
from ..solver.path import Fit, Path, PathResult
from ..solver.pool import WorkingSetTooLargeError
from ..solver.problem import Options, Problem, Sample
from ..solver.rounds import Steps, run_together
from ..solver.selection import GRID_FLOOR, Criterion, CrossValidation, Hbic, HeldOutLoss, KnownScores
from .resuming import identity, resume
from .samples import make_samples
from .task import Resources, Task


class Fitted(NamedTuple):
    paths: list[PathResult]
    fold_gaps: list[float]
    """For each level, the largest gap among its folds' fits."""
    sample: Sample
    """Of the model's own training rows."""
    predicted: Floats
    """By the selected model of the first level, for all rows in use."""
    n_passes: int


def fit_paths(task: Task, resources: Resources) -> Fitted:
    matrix, training, settings = task.cohort.matrix, task.training, task.settings
    checkpoint = None if resources.checkpoint is None else Checkpoint(resources.checkpoint, identity(task))
    rows = None if len(training.rows) == matrix.shape[0] else training.rows
    needs = Needs.ALL_COLUMNS if settings.needs_all_columns else Needs.WORKING_SET
    n_alphas = settings.n_alphas if settings.alphas is None else len(settings.alphas)
    n_fits = len(settings.taus) * len(training.splits) * n_alphas

    def cut(n_threads: int) -> list[Piece]:
        return matrix.pieces(resources.n_blocks, n_threads)

    with (
        progress_bar(resources.progress, n_fits, "reading X", "α", long=matrix.shape[0] * matrix.shape[1] > 1e9) as bar,
        start_engine(cut, rows, needs, task.family.group, resources.client, resources.n_threads) as engine,
    ):
        bar.set_description("fitting", refresh=False)
        ((samples, moments),) = run_together(engine, [make_samples(task, checkpoint is not None)])
        saved = run_together(engine, [resume(checkpoint, task, moments, samples)])[0] if checkpoint else None
        try:
            paths, fold_gaps = _Run(engine, task, samples, checkpoint, bar).follow(saved)
        except WorkingSetTooLargeError as error:
            (held, room), column = error.args, matrix.column_bytes(len(training.rows))
            raise MemoryError(
                f"The working set has grown to {held:,} columns, and there is room for {room:,} beside the blocks "
                f"that are streamed. It needs at least {gigabytes(limit_to_cache((held - room) * column))} more memory "
                "in all. Give the workers more, add workers, or end the path at a larger alpha."
            ) from None
        first = paths[0].fits[paths[0].selected]
        (product,) = run_together(engine, [samples[0].design.raw_product(first.support, first.coef)])
    predicted = first.intercept + training.covariates @ first.covariate_coef + product
    return Fitted(paths, fold_gaps, samples[0], predicted, engine.n_passes)


class _Run:
    """For each level a path on the training rows, followed by one for each fold."""

    def __init__(
        self, engine: Engine, task: Task, samples: list[Sample], checkpoint: Checkpoint | None, bar: Any
    ) -> None:
        _, training, settings, family = task
        self._engine, self._settings, self._checkpoint, self._bar = engine, settings, checkpoint, bar
        self._held_out = training.weights * ~training.splits
        self._count_rows = family.is_ridge or family.group is not None
        options = Options(
            solver=settings.solver,
            tol=settings.tol,
            max_iter=settings.max_iter,
            mu=settings.mu,
            relax=settings.relax,
            block_starts=np.array([piece.start for piece in engine.pieces]),
            column_limit=lambda: engine.column_limit,
            n_problems=len(settings.taus) * max(len(samples) - 1, 1),
        )
        self._levels = [[Path(Problem(sample, tau), family, options) for sample in samples] for tau in settings.taus]
        self._paths = [path for level in self._levels for path in level]

    def follow(self, states: list[dict[str, Any]] | None) -> tuple[list[PathResult], list[float]]:
        settings = self._settings
        marks = run_together(self._engine, [path.begin() for path in self._paths])[:: len(self._levels[0])]
        if states:
            restoring = [path.restore(saved) for path, saved in zip(self._paths, states, strict=True)]
            run_together(self._engine, restoring)
            self._bar.update(sum(len(path.result.fits) for path in self._paths))
        automatic, floor = settings.alphas is None, GRID_FLOOR[settings.selection]
        grids = [
            automatic_grid(mark, settings.n_alphas, floor) if settings.alphas is None else settings.alphas
            for mark in marks
        ]
        if settings.selection == "cv":
            grids, criteria = self._cross_validate(grids, marks)
        else:
            criteria = [self._criterion(level[0].problem) for level in self._levels]
        plans = zip(self._levels, grids, criteria, strict=True)
        results = self._run(
            [path.follow(grid, criterion, automatic, self._report) for (path, *_), grid, criterion in plans]
        )
        fold_gaps = [[fit.gap for path in folds for fit in path.result.fits] for _, *folds in self._levels]
        return results, [max(gaps, default=0.0) for gaps in fold_gaps]

    def _criterion(self, problem: Problem) -> Criterion:
        if self._settings.selection == "validation":
            return HeldOutLoss(problem, self._held_out[0])
        return Hbic(problem, self._count_rows, self._settings.relax)

    def _cross_validate(self, grids: list[Floats], marks: list[Landmarks]) -> tuple[list[Floats], list[Criterion]]:
        """The grids as far as the folds went, and their scores."""
        automatic, fits, pools = self._settings.alphas is None, [], []
        for (_, *folds), grid, mark in zip(self._levels, grids, marks, strict=True):
            pools.append(CrossValidation([path.problem for path in folds], self._held_out[1:], grid < mark.pivotal))
            fits += [
                path.follow(grid, fold, automatic, self._report)
                for path, fold in zip(folds, pools[-1].folds, strict=True)
            ]
        self._run(fits)
        losses = [[[fit.score for fit in path.result.fits] for path in level[1:]] for level in self._levels]
        scores = [pool.pooled(folds, automatic)[0] for pool, folds in zip(pools, losses, strict=True)]
        grids = [grid[: len(pooled)] for grid, pooled in zip(grids, scores, strict=True)]
        return grids, [
            KnownScores(dict(zip(grid, pooled, strict=True))) for grid, pooled in zip(grids, scores, strict=True)
        ]

    def _run(self, fits: list[Steps[PathResult]]) -> list[PathResult]:
        """Paths are in a state to be saved only while they wait for an answer, so an interrupt saves only then."""
        checkpoint = self._checkpoint
        if checkpoint is None:
            return run_together(self._engine, fits)

        def state() -> list[dict[str, Any]]:
            return [path.snapshot() for path in self._paths]

        results = run_together(
            self._engine, fits, lambda: checkpoint.save_if_due(state), lambda: checkpoint.save(state)
        )
        checkpoint.save(state)
        return results

    def _report(self, tau: float, fit: Fit) -> None:
        size = len(fit.support)
        log.debug("tau %g, alpha %.4g: %d features, gap %.1e, %d iterations", tau, fit.alpha, size, fit.gap, fit.n_iter)
        self._bar.set_postfix_str(f"{size} features", refresh=False)
        self._bar.update()
