"""Load X, and run the paths of all levels and folds side by side."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from .._runtime import log, progress_bar
from .._types import Floats
from ..engine import start_engine
from ..engine.calls import Engine, Needs
from ..engine.memory import gigabytes, limit_to_cache
from ..io.checkpoint import Checkpoint
from ..io.cohort import Cohort
from ..penalties import Family
from ..solver.design import InfiniteFeatureError, standardize
from ..solver.grid import Landmarks, automatic_grid
from ..solver.path import Fit, Path, PathResult
from ..solver.pool import WorkingSetTooLargeError
from ..solver.problem import Options, Problem, Sample
from ..solver.rounds import Steps, run_together
from ..solver.selection import GRID_FLOOR, Criterion, CrossValidation, Given, Hbic, HeldOutLoss
from .settings import Settings
from .training import Training


class Resources(NamedTuple):
    """The parameters that decide only how the result is reached."""

    client: Any
    n_blocks: int | None
    n_threads: int | None
    progress: bool | None


class Fitted(NamedTuple):
    paths: list[PathResult]
    fold_gaps: list[float]
    """For each level, the largest gap among its folds' fits."""
    feature_means: Floats
    n_usable: int
    """Features that vary."""


def fit_paths(
    cohort: Cohort, training: Training, settings: Settings, resources: Resources, checkpoint_path: Any
) -> Fitted:
    matrix, family = cohort.matrix, settings.family(cohort)
    checkpoint = (
        None if checkpoint_path is None else Checkpoint(checkpoint_path, _identity(cohort, training, settings, family))
    )
    rows = None if len(training.rows) == matrix.shape[0] else training.rows
    needs = Needs.ALL_COLUMNS if settings.needs_all_columns else Needs.WORKING_SET
    total = (
        len(settings.taus)
        * len(training.splits)
        * (settings.n_alphas if settings.alphas is None else len(settings.alphas))
    )
    with (
        progress_bar(resources.progress, total, "reading X", "α", long=matrix.shape[0] * matrix.shape[1] > 1e9) as bar,
        start_engine(
            lambda n: matrix.pieces(resources.n_blocks, n),
            rows,
            needs,
            family.group,
            resources.client,
            resources.n_threads,
        ) as engine,
    ):
        bar.set_description("fitting", refresh=False)
        samples = _samples(engine, cohort, training, settings, family)
        try:
            paths, fold_gaps = _Run(engine, samples, training, settings, family, checkpoint, bar).follow()
        except WorkingSetTooLargeError as error:
            (held, room), column = error.args, matrix.column_bytes(len(training.rows))
            raise MemoryError(
                f"The working set has grown to {held:,} columns, and there is room for {room:,} beside the blocks "
                f"that are streamed. It needs at least {gigabytes(limit_to_cache((held - room) * column))} more memory "
                "in all. Give the workers more, add workers, or end the path at a larger alpha."
            ) from None
    return Fitted(paths, fold_gaps, samples[0].design.mean, int(samples[0].design.usable.sum()))


def _identity(cohort: Cohort, training: Training, settings: Settings, family: Family) -> dict[str, Any]:
    named = asdict(replace(settings, groups=None)) | {"groups": family.group}
    data = {
        "rows in use": training.rows,
        "y": training.y,
        "covariates": training.covariates,
        "sample_weight": training.weights,
    }
    return {
        "X (its shape)": list(cohort.matrix.shape),
        "tau": named.pop("taus"),
        "alpha": named.pop("alphas"),
        **named,
        **data,
        "validation rows or folds": training.splits,
    }


def _samples(engine: Engine, cohort: Cohort, training: Training, settings: Settings, family: Family) -> list[Sample]:
    """One for each split: statistics come from its training rows alone."""
    weights = training.weights * training.splits
    try:
        steps = standardize(cohort.matrix.shape[1], weights, settings.fit_intercept, settings.standardize, family.group)
        (designs,) = run_together(engine, [steps])
    except InfiniteFeatureError as error:
        name = f" ({cohort.features['feature_id'][error.feature]!r})" if "feature_id" in cohort.features else ""
        raise ValueError(
            f"Column {error.feature}{name} of X holds an infinite value, or one too large to square. "
            "Use NaN for missing values."
        ) from None
    return [
        Sample(training.y, training.covariates, w, settings.fit_intercept, design)
        for w, design in zip(weights, designs, strict=True)
    ]


class _Run:
    """For each level a path on the training rows, followed by one for each fold."""

    def __init__(
        self, engine: Engine, samples: Sequence[Sample], training: Training, settings: Settings, family: Family,
        checkpoint: Checkpoint | None, bar: Any,
    ) -> None:  # fmt: skip
        self._engine, self._settings, self._checkpoint, self._bar = engine, settings, checkpoint, bar
        self._held_out = training.weights * ~training.splits
        self._count_rows = not settings.relax and (family.is_ridge or family.group is not None)
        options = Options(
            settings.solver, settings.tol, settings.max_iter, settings.mu, settings.relax,
            np.array([piece.start for piece in engine.pieces]), lambda: engine.column_limit,
            len(settings.taus) * max(len(samples) - 1, 1),
        )  # fmt: skip
        self._levels = [[Path(Problem(sample, tau), family, options) for sample in samples] for tau in settings.taus]
        self._paths = [path for level in self._levels for path in level]
        self._saved = checkpoint and checkpoint.resume(samples[0].design.summary())

    def follow(self) -> tuple[list[PathResult], list[float]]:
        settings = self._settings
        marks = run_together(self._engine, [path.begin() for path in self._paths])[:: len(self._levels[0])]
        if self._saved:
            run_together(
                self._engine, [path.restore(saved) for path, saved in zip(self._paths, self._saved, strict=True)]
            )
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
        tasks = zip(self._levels, grids, criteria, strict=True)
        results = self._run(
            [level[0].follow(grid, criterion, automatic, self._report) for level, grid, criterion in tasks]
        )
        return results, [
            max((fit.gap for path in level[1:] for fit in path.result.fits), default=0.0) for level in self._levels
        ]

    def _criterion(self, problem: Problem) -> Criterion:
        if self._settings.selection == "validation":
            return HeldOutLoss(problem, self._held_out[0])
        return Hbic(problem, self._count_rows)

    def _cross_validate(self, grids: list[Floats], marks: list[Landmarks]) -> tuple[list[Floats], list[Criterion]]:
        """The grids as far as the folds went, and their scores."""
        automatic, tasks, pools = self._settings.alphas is None, [], []
        for (_, *folds), grid, mark in zip(self._levels, grids, marks, strict=True):
            pools.append(CrossValidation([path.problem for path in folds], self._held_out[1:], grid < mark.pivotal))
            tasks += [
                path.follow(grid, fold, automatic, self._report)
                for path, fold in zip(folds, pools[-1].folds, strict=True)
            ]
        self._run(tasks)
        losses = [[[fit.score for fit in path.result.fits] for path in level[1:]] for level in self._levels]
        scores = [pool.pooled(folds, automatic)[0] for pool, folds in zip(pools, losses, strict=True)]
        grids = [grid[: len(pooled)] for grid, pooled in zip(grids, scores, strict=True)]
        return grids, [Given(dict(zip(grid, pooled, strict=True))) for grid, pooled in zip(grids, scores, strict=True)]

    def _run(self, tasks: list[Steps[PathResult]]) -> list[PathResult]:
        """Paths are in a state to be saved only while they wait for an answer, so an interrupt saves only then."""
        checkpoint = self._checkpoint
        if checkpoint is None:
            return run_together(self._engine, tasks)

        def state() -> list[dict[str, Any]]:
            return [path.snapshot() for path in self._paths]

        results = run_together(
            self._engine, tasks, lambda: checkpoint.save_if_due(state), lambda: checkpoint.save(state)
        )
        checkpoint.save(state)
        return results

    def _report(self, tau: float, fit: Fit) -> None:
        log.debug(
            "tau %g, alpha %.4g: %d features, gap %.1e, %d iterations",
            tau,
            fit.alpha,
            len(fit.support),
            fit.gap,
            fit.n_iter,
        )
        self._bar.set_postfix_str(f"{len(fit.support)} features", refresh=False)
        self._bar.update()
