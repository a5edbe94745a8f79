"""Follow the paths of several losses, and of their folds, side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._runtime import log
from .._types import Floats
from ..engine.base import Engine
from ..persist.checkpoint import Checkpoint
from ..solver import state as path_state
from ..solver.candidates import Candidates
from ..solver.grid import GRID_FLOOR, automatic_grid
from ..solver.path import Path, begin, certify_selected, follow
from ..solver.problem import Options, Problem
from ..solver.scheduling import Steps, run_together
from ..solver.selection import Criterion, CrossValidation, Hbic, HeldOutLoss, KnownScores
from ..solver.state import Fit, PathState
from .settings import Settings


class Plan(NamedTuple):
    """One loss and family: a problem and its candidates for the training rows, and then for each fold."""

    problems: Sequence[Problem]
    candidates: Sequence[Candidates]
    options: Options
    settings: Settings


@dataclass
class Run:
    """The paths of a plan, in its order."""

    settings: Settings
    paths: list[Path]
    states: list[PathState]

    @property
    def name(self) -> str:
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


class Runner:
    """It may be given plans several times. A checkpoint holds the states of all, in the order in which they came."""

    def __init__(
        self, engine: Engine, held_out: Floats, checkpoint: Checkpoint | None, saved: list[dict[str, Any]], bar: Any
    ) -> None:
        """`held_out` has the weights of the rows that each split leaves out."""
        self.engine, self._held_out, self._checkpoint, self._saved, self._bar = engine, held_out, checkpoint, saved, bar
        self._runs: list[Run] = []

    def run(self, plans: Sequence[Plan]) -> list[Run]:
        runs = self._begin(plans)
        self._runs += runs if self._checkpoint else []
        self._bar.total = max(self._bar.total or 0, self._bar.n + len(runs))
        validations = {i: self._cross_validation(run) for i, run in enumerate(runs) if run.settings.selection == "cv"}
        self._together(
            [
                self._follow(runs[i], k, runs[i].grid, fold)
                for i, validation in validations.items()
                for k, fold in enumerate(validation.folds, 1)
            ]
        )
        self._together([self._finish(run, *self._choice(run, validations.get(i))) for i, run in enumerate(runs)])
        return runs

    def _finish(self, run: Run, grid: Floats, criterion: Criterion) -> Steps[None]:
        yield from self._follow(run, 0, grid, criterion)
        yield from certify_selected(run.paths[0], run.states[0], criterion)

    def _begin(self, plans: Sequence[Plan]) -> list[Run]:
        jobs = [(*pair, plan.options) for plan in plans for pair in zip(plan.problems, plan.candidates, strict=True)]
        saved = [*self._saved[: len(jobs)], *[None] * len(jobs)]
        del self._saved[: len(jobs)]

        def start(
            problem: Problem, candidates: Candidates, options: Options, plain: Any
        ) -> Steps[tuple[Path, PathState]]:
            path, state = yield from begin(problem, candidates, options)
            if plain is not None:
                state = yield from path_state.from_plain(plain, problem, state, *options.goal)
                self._bar.update(len(state.fits))
            if state.retry is not None:
                self._saved.clear()  # later plans depend on what is about to change
            return path, state

        begun = iter(run_together(self.engine, [start(*job, plain) for job, plain in zip(jobs, saved, strict=False)]))
        pairs = [[next(begun) for _ in plan.problems] for plan in plans]
        return [
            Run(plan.settings, [p for p, _ in own], [s for _, s in own]) for plan, own in zip(plans, pairs, strict=True)
        ]

    def _cross_validation(self, run: Run) -> CrossValidation:
        problems = [path.problem for path in run.paths[1:]]
        return CrossValidation(problems, self._held_out[1:], run.grid < run.paths[0].marks.pivotal)

    def _choice(self, run: Run, validation: CrossValidation | None) -> tuple[Floats, Criterion]:
        """The grid for the training rows, which goes as far as the folds did, and what scores it."""
        path, settings, grid = run.paths[0], run.settings, run.grid
        if validation is not None:
            losses = [[fit.score for fit in state.fits] for state in run.states[1:]]
            scores, _ = validation.pooled(losses, settings.alphas is None)
            return grid[: len(scores)], KnownScores(dict(zip(grid, scores, strict=False)))
        if settings.selection == "validation":
            return grid, HeldOutLoss(path.problem, self._held_out[0])
        return grid, Hbic(path.problem, path.candidates.family.family.is_dense, settings.relax)

    def _follow(self, run: Run, split: int, grid: Floats, criterion: Criterion) -> Steps[None]:
        shown = float(len(run.states[split].fits))

        def report(fit: Fit | None, done: float) -> None:
            nonlocal shown
            if fit is not None:
                self._report(run.name, fit)
            self._bar.update(done - shown)
            shown = done

        return follow(run.paths[split], run.states[split], grid, criterion, run.settings.alphas is None, report)

    def _together(self, fits: list[Steps[None]]) -> None:
        """Paths are in a state to be saved only while they wait for an answer, so an interrupt saves only then."""
        if (checkpoint := self._checkpoint) is None or not fits:
            run_together(self.engine, fits)
            return
        run_together(
            self.engine, fits, lambda: checkpoint.save_if_due(self._plain), lambda: checkpoint.save(self._plain)
        )
        checkpoint.save(self._plain)

    def _plain(self) -> list[dict[str, Any]]:
        states = [path_state.to_plain(state, run.settings.max_iter) for run in self._runs for state in run.states]
        return states + self._saved

    def _report(self, name: str, fit: Fit) -> None:
        size = len(fit.support)
        log.debug(
            "tau %s, alpha %.4g: %d features, gap %.1e, %d iterations", name, fit.alpha, size, fit.gap, fit.n_iter
        )
        self._bar.set_postfix_str(f"{size} features", refresh=False)
