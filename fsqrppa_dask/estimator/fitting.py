"""Load X, and plan and run the paths of a fit on it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from .._runtime import progress_bar
from .._types import Floats
from ..data.matrix import Piece
from ..engine import start_engine
from ..engine.base import Engine, Needs
from ..engine.memory import gigabytes, limit_to_cache
from ..losses import CheckLoss, Loss, SharedLoss
from ..penalties import Family, ScaledFamily
from ..persist.checkpoint import Checkpoint
from ..solver.candidates import Candidates, WorkingSetTooLargeError
from ..solver.design import Design
from ..solver.problem import Options, Problem, Sample
from ..solver.scheduling import Steps, run_alone
from ..solver.state import Fit
from ..solver.termination import Goal
from ..solver.tuning import TUNING
from .profile import Profile, take_profile
from .results import joint_support
from .resuming import identity, resume
from .runs import Plan, Run, Runner
from .samples import make_samples
from .settings import Settings
from .task import Resources, Task
from .training import Training


class Fitted(NamedTuple):
    runs: list[Run]
    predicted: Floats
    """By the selected model of the first level, for all rows in use."""
    n_passes: int
    profile: Profile


def fit_paths(task: Task, resources: Resources) -> Fitted:
    settings = task.settings
    losses: list[Callable[[Floats], Loss]] = [partial(CheckLoss, tau) for tau in settings.taus.tolist()]
    losses = [partial(SharedLoss, settings.taus)] if settings.shared else losses
    with loaded(task, resources, len(losses), "DaskFSQR") as (runner, samples):
        runs = runner.run(plans(runner.engine, samples, losses, task.family, settings))
        predicted = run_alone(runner.engine, predict_rows(samples[0].design, task.training, runs[0].chosen))
        support, weights = joint_support(
            [run.chosen for run in runs for _ in run.chosen.by_level()], len(samples[0].design.mean)
        )
        profile = run_alone(runner.engine, take_profile(task, samples[0].design, support, weights))
        return Fitted(runs, predicted, runner.engine.n_passes, profile)


@contextmanager
def loaded(task: Task, resources: Resources, n_runs: int, kind: str) -> Iterator[tuple[Runner, list[Sample]]]:
    """X on the workers, and a sample for each split. `n_runs` is for the progress bar, `kind` for a checkpoint."""
    matrix, training, settings = task.cohort.matrix, task.training, task.settings
    checkpoint = None if resources.checkpoint is None else Checkpoint(resources.checkpoint, identity(task, kind))
    rows = None if len(training.rows) == matrix.shape[0] else training.rows
    needs = Needs.ALL_COLUMNS if settings.needs_all_columns else Needs.WORKING_SET
    n_fits = n_runs * len(training.splits) * (settings.n_alphas if settings.alphas is None else len(settings.alphas))

    def cut(n_threads: int) -> list[Piece]:
        return matrix.pieces(resources.n_blocks, n_threads)

    where = resources.client, resources.n_threads, resources.progress
    with start_engine(cut, rows, needs, task.family.group, *where) as engine:
        samples, moments = run_alone(engine, make_samples(task, checkpoint is not None))
        saved = run_alone(engine, resume(checkpoint, task, moments, samples)) if checkpoint else None
        del moments
        try:
            with progress_bar(resources.progress, n_fits, "fitting", "α") as bar:
                yield Runner(engine, training.weights * ~training.splits, checkpoint, saved or [], bar), samples
        except WorkingSetTooLargeError as error:
            (held, room), column = error.args, matrix.column_bytes(len(training.rows))
            raise MemoryError(
                f"The working set has grown to {held:,} columns, and there is room for {room:,} beside the blocks "
                f"that are streamed. It needs at least {gigabytes(limit_to_cache((held - room) * column))} more memory "
                "in all. Give the workers more, add workers, or end the path at a larger alpha."
            ) from None


def plans(
    engine: Engine, samples: Sequence[Sample], losses: Sequence[Callable[[Floats], Loss]], family: Family,
    settings: Settings,
) -> list[Plan]:  # fmt: skip
    """A plan for each of `losses`, which are made from a sample's weights."""
    counts_kinks = settings.selects and settings.selection == "hbic" and family.is_dense  # which takes an exact θ
    packed = engine.pieces[0].matrix.genotypes and samples[0].n >= TUNING.packed_rows
    options = Options(
        solver=settings.solver,
        goal=Goal(settings.tol, settings.max_iter),
        mu=settings.mu,
        relax=settings.relax,
        descends=settings.shared and settings.solver == "auto" and not counts_kinks,
        simplex_support=TUNING.simplex_support_if_packed if packed else TUNING.simplex_support,
        block_starts=np.array([piece.start for piece in engine.pieces]),
        column_limit=engine.column_limit,
        n_problems=len(losses) * max(len(samples) - 1, 1),
    )
    candidates = [Candidates(s.design, ScaledFamily(family, s.design.unit, s.n, s.y_scale), options) for s in samples]
    return [Plan([Problem(s, loss(s.weights)) for s in samples], candidates, options, settings) for loss in losses]


def predict_rows(design: Design, training: Training, fit: Fit) -> Steps[Floats]:
    """The fit's prediction for all rows in use."""
    product = yield from design.raw_product(fit.support, fit.coef)
    return fit.intercept + training.covariates @ fit.covariate_coef + product
