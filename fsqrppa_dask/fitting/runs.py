"""One penalized fit of a trait: its path on the training rows and on each fold, and the choice of α."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Floats, Indices
from ..engine.memory import gigabytes, limit_to_cache
from ..losses import Loss
from ..penalties import Family
from ..solver.candidates import WorkingSetTooLargeError
from ..solver.grid import GRID_FLOOR, automatic_grid
from ..solver.path import Path, begin, certify_selected, follow
from ..solver.problem import Options, Problem
from ..solver.scheduling import Steps, together
from ..solver.selection import Criterion, CrossValidation, Hbic, HeldOutLoss, KnownScores
from ..solver.standardizing import NONE
from ..solver.state import Fit, PathState, from_plain
from ..solver.termination import Goal
from ..solver.tuning import TUNING
from .ledger import Ledger
from .settings import Settings
from .trait_fit import TraitFit


@dataclass
class Run:
    """A path for the training rows, and then one for each fold."""

    settings: Settings
    paths: list[Path]
    states: list[PathState]

    @property
    def levels(self) -> str:
        taus = self.paths[0].problem.loss.taus
        return f"{taus[0]:g}" if len(taus) == 1 else f"{taus.min():g} to {taus.max():g}"

    @property
    def chosen(self) -> Fit:
        return self.states[0].fits[self.states[0].selected]

    @property
    def grid(self) -> Floats:
        if self.settings.alphas is not None:
            return self.settings.alphas
        return automatic_grid(self.paths[0].marks, self.settings.n_alphas, GRID_FLOOR[self.settings.selection])


def run_paths(
    fit: TraitFit, name: str, make_loss: Callable[[Floats], Loss], family: Family, settings: Settings,
    n_beside: int = 1, excluded: Indices = NONE,
) -> Steps[Run]:  # fmt: skip
    """The loss is made from a split's weights. `n_beside` such runs go on at once, and share the room for columns."""
    options = _options(fit, family, settings, n_beside)

    def begin_split(split: int) -> Steps[tuple[Path, PathState]]:
        sample, saved = fit.samples[split], fit.ledger.claim((name, split))
        problem = Problem(sample, fit.design(split, excluded), make_loss(sample.weights), family)
        fit.ledger.handles.append(problem.handle)
        path, state = yield from begin(problem, options)
        if saved is not None:
            state = yield from from_plain(saved, problem, state, *options.goal)
        fit.ledger.enter((name, split), state, settings.max_iter)
        return path, state

    try:
        begun = yield from together([begin_split(split) for split in range(len(fit.samples))])
        run = Run(settings, [path for path, _ in begun], [state for _, state in begun])
        grid, criterion = yield from _criterion(fit, run)
        yield from _follow(fit.ledger, run, 0, grid, criterion)
        yield from certify_selected(run.paths[0], run.states[0], criterion)
    except WorkingSetTooLargeError as error:
        (held, room), column = error.args, fit.study.cohort.matrix.column_bytes(len(fit.study.rows))
        raise MemoryError(
            f"The working set has grown to {held:,} columns, and there is room for {room:,} beside the blocks "
            f"that are streamed. It needs at least {gigabytes(limit_to_cache((held - room) * column))} more memory "
            "in all. Give the workers more, add workers, or end the path at a larger alpha."
        ) from None
    return run


def _options(fit: TraitFit, family: Family, settings: Settings, n_beside: int) -> Options:
    engine, matrix = fit.study.engine, fit.study.cohort.matrix
    counts_kinks = settings.selects and settings.selection == "hbic" and family.is_dense  # which takes an exact θ
    is_packed = matrix.encoding.is_packed and fit.samples[0].n >= TUNING.packed_rows
    return Options(
        solver=settings.solver,
        goal=Goal(settings.tol, settings.max_iter),
        mu=settings.mu,
        relax=settings.relax,
        descends=settings.shared and settings.solver == "auto" and not counts_kinks,
        simplex_support=TUNING.simplex_support_if_packed if is_packed else TUNING.simplex_support,
        block_starts=np.array([piece.start for piece in engine.pieces]),
        column_limit=engine.column_limit,
        n_problems=fit.study.n_beside * n_beside * max(len(fit.samples) - 1, 1),
    )


def _criterion(fit: TraitFit, run: Run) -> Steps[tuple[Floats, Criterion]]:
    """The grid for the training rows, and what scores it. For cross-validation the folds' paths are followed first."""
    problem, settings, grid = run.paths[0].problem, run.settings, run.grid
    held_out = fit.trait.weights * ~fit.trait.splits
    if settings.selection == "hbic":
        return grid, Hbic(problem, problem.family.is_dense, settings.relax)
    if settings.selection == "validation":
        return grid, HeldOutLoss(problem, held_out[0])
    validation = CrossValidation(
        [path.problem for path in run.paths[1:]], held_out[1:], grid < run.paths[0].marks.pivotal
    )
    yield from together([_follow(fit.ledger, run, k, grid, fold) for k, fold in enumerate(validation.folds, 1)])
    losses = [[point.score for point in state.fits] for state in run.states[1:]]
    scores, _ = validation.pooled(losses, settings.alphas is None)
    visited = np.array([point.alpha for point in run.states[1].fits[: len(scores)]])
    return visited, KnownScores(dict(zip(visited, scores, strict=True)))


def _follow(ledger: Ledger, run: Run, split: int, grid: Floats, criterion: Criterion) -> Steps[None]:
    shown = float(len(run.states[split].fits))

    def report(point: Fit | None, done: float) -> None:
        nonlocal shown
        if point is not None:
            ledger.report(run.levels, point)
        ledger.advance(done - shown)
        shown = done

    return follow(run.paths[split], run.states[split], grid, criterion, run.settings.alphas is None, report)
