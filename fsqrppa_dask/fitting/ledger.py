"""The paths of one trait under way, by component and split: for the progress bar, and for a checkpoint."""

from collections.abc import Sequence
from typing import Any

from .._runtime import log
from ..data.cohort import Cohort
from ..engine.worker import Handle
from ..penalties import Weighting
from ..solver.state import Fit, PathState, to_plain
from .checkpoint import Checkpoint
from .settings import Settings
from .trait import Trait

Key = tuple[str, int]
"""A component's name, and the number of a split."""


def identity(kind: str, cohort: Cohort, trait: Trait, settings: Settings, weighting: Weighting) -> dict[str, Any]:
    """What a checkpoint must agree with, by the names that the user knows."""
    named = vars(settings) | {"penalty_factor": weighting.factor, "groups": weighting.group}
    del named["max_iter"]  # raising it is the remedy for a fit that did not converge
    return {
        "kind of model": kind,
        "X (its shape)": list(cohort.matrix.shape),
        "tau": named.pop("taus"),
        "alpha": named.pop("alphas"),
        **named,
        "rows in use (by y, covariates or sample_weight)": trait.rows,
        "y": trait.y,
        "covariates": trait.covariates,
        "sample_weight": trait.weights,
        "validation rows or folds": trait.splits,
        **({} if trait.censored is None else {"censored": trait.censored}),
    }


class Ledger:
    """Paths are in a state to be saved only while they wait for an answer, so only the scheduler may ask for that."""

    def __init__(self, checkpoint: Checkpoint | None, order: Sequence[Key]) -> None:
        """Checkpoints of formats 1 and 2 know their paths only by their place in the `order`."""
        self.checkpoint, self._order = checkpoint, order
        self.bar: Any = None
        self.handles: list[Handle] = []
        """All that the workers may keep for the trait."""
        self._saved: dict[Key, dict[str, Any]] = {}
        self._claimed: set[Key] = set()
        self._under_way: dict[Key, tuple[PathState, int]] = {}

    def restore(self, states: list[dict[str, Any]]) -> None:
        keys = [(state["component"], state["split"]) for state in states if "component" in state] or self._order
        self._saved = dict(zip(keys, states, strict=False))

    def claim(self, key: Key) -> dict[str, Any] | None:
        """The saved state of a path that is beginning."""
        self._claimed.add(key)
        return self._saved.get(key)

    def enter(self, key: Key, state: PathState, max_iter: int) -> None:
        self.advance(len(state.fits))
        self._saved.pop(key, None)
        if state.retry is not None:  # components that have not begun depend on what is about to change
            self._saved = {other: saved for other, saved in self._saved.items() if other in self._claimed}
        if self.checkpoint is not None:
            self._under_way[key] = state, max_iter

    def expect_again(self) -> None:
        """All that has been done so far is to be done a second time."""
        if self.bar is not None:
            self.bar.total = (self.bar.total or 0) + int(self.bar.n)

    def advance(self, count: float) -> None:
        if self.bar is not None:
            self.bar.total = max(self.bar.total or 0, int(self.bar.n + count))
            self.bar.update(count)

    def report(self, name: str, fit: Fit) -> None:
        size = len(fit.support)
        log.debug(
            "tau %s, alpha %.4g: %d features, gap %.1e, %d iterations", name, fit.alpha, size, fit.gap, fit.n_iter
        )
        if self.bar is not None:
            self.bar.set_postfix_str(f"{size} features", refresh=False)

    def save_if_due(self) -> None:
        if self.checkpoint is not None and self._under_way:
            self.checkpoint.save_if_due(self._plain)

    def save(self) -> None:
        if self.checkpoint is not None and self._under_way:
            self.checkpoint.save(self._plain)

    def _plain(self) -> list[dict[str, Any]]:
        states = {key: to_plain(*entry) for key, entry in self._under_way.items()} | self._saved
        return [state | {"component": component, "split": split} for (component, split), state in states.items()]
