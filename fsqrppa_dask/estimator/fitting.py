"""Load X, and run the paths of all levels side by side."""

from typing import Any, NamedTuple

import numpy as np

from .._runtime import log, progress_bar
from .._types import Floats
from ..engine import start_engine
from ..engine.calls import Engine, Needs
from ..io.cohort import Cohort
from ..penalties import Family
from ..solver.design import InfiniteFeatureError, standardize
from ..solver.grid import automatic_grid
from ..solver.path import Fit, Path, PathResult
from ..solver.problem import Options, Problem, Sample
from ..solver.rounds import run_together
from ..solver.selection import Criterion, Hbic, HeldOutLoss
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
    feature_means: Floats
    n_usable: int
    """Features that vary."""


def fit_paths(cohort: Cohort, training: Training, settings: Settings, resources: Resources) -> Fitted:
    matrix = cohort.matrix
    family = settings.family(matrix.shape[1])
    rows = None if len(training.rows) == matrix.shape[0] else training.rows
    needs = Needs.ALL_COLUMNS if settings.needs_all_columns else Needs.WORKING_SET
    total = len(settings.taus) * (settings.n_alphas if settings.alphas is None else len(settings.alphas))
    with (
        progress_bar(resources.progress, total, "reading X", "α", long=matrix.shape[0] * matrix.shape[1] > 1e9) as bar,
        start_engine(lambda n: matrix.pieces(resources.n_blocks, n), rows, needs, resources.client, resources.n_threads) as engine,
    ):
        bar.set_description("fitting", refresh=False)
        sample = _sample(engine, cohort, training, settings)
        paths = _follow_paths(engine, sample, training, settings, family, bar)
    return Fitted(paths, sample.design.mean, int(sample.design.usable.sum()))


def _sample(engine: Engine, cohort: Cohort, training: Training, settings: Settings) -> Sample:
    weights = training.weights * ~training.held_out
    try:
        ((design,),) = run_together(engine, [standardize(cohort.matrix.shape[1], weights[None], settings.fit_intercept)])
    except InfiniteFeatureError as error:
        name = f" ({cohort.features['feature_id'][error.feature]!r})" if "feature_id" in cohort.features else ""
        raise ValueError(
            f"Column {error.feature}{name} of X holds an infinite value, or one too large to square. Use NaN for missing values."
        ) from None
    return Sample(training.y, training.covariates, weights, settings.fit_intercept, design)


def _follow_paths(engine: Engine, sample: Sample, training: Training, settings: Settings, family: Family, bar: Any) -> list[PathResult]:
    edges = np.array([piece.start for piece in engine.pieces])
    options = Options(settings.solver, settings.tol, settings.max_iter, settings.mu, settings.standardize, edges, lambda: engine.column_limit, len(settings.taus))
    problems = [Problem(sample, tau) for tau in settings.taus]
    criteria = [_criterion(problem, training, settings) for problem in problems]
    paths = [Path(problem, family, options, criterion) for problem, criterion in zip(problems, criteria, strict=True)]
    marks = run_together(engine, [path.begin() for path in paths])

    def report(tau: float, fit: Fit) -> None:
        log.debug("tau %g, alpha %.4g: %d features, gap %.1e, %d iterations", tau, fit.alpha, len(fit.support), fit.gap, fit.n_iter)
        bar.set_postfix_str(f"{len(fit.support)} features", refresh=False)
        bar.update()

    grids = [
        automatic_grid(mark, settings.n_alphas, criterion.floor) if settings.alphas is None else settings.alphas
        for mark, criterion in zip(marks, criteria, strict=True)
    ]
    return run_together(engine, [path.follow(grid, settings.alphas is None, report) for path, grid in zip(paths, grids, strict=True)])


def _criterion(problem: Problem, training: Training, settings: Settings) -> Criterion:
    if settings.selection == "validation":
        return HeldOutLoss(problem, training.weights * training.held_out)
    return Hbic(problem, ridge=settings.l1_ratio == 0)
