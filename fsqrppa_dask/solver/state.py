"""All that a path has reached, as plain data, and that data as a checkpoint holds it."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._types import Array, Floats, Indices
from .candidates import Leads
from .certificate import Certificate, evaluate
from .polygenic import Outlook
from .problem import Attempt, Learnt, Point, Problem, Vertex, Work
from .scheduling import Steps
from .screening import Shortlist
from .termination import Stop, best
from .tuning import TUNING


class Fit(NamedTuple):
    """One point of a path, in the user's units."""

    alpha: float
    support: Indices
    coef: Floats
    intercept: float
    covariate_coef: Floats
    objective: float
    gap: float
    score: float
    n_iter: int
    history: Floats
    """Rows of iterations so far and the gap then, over the candidates."""
    stop: Stop
    outlook: Outlook | None = None
    intercepts: Floats | None = None
    """If several levels share the fit, the intercept of each."""

    def by_level(self) -> list["Fit"]:
        return [self] if self.intercepts is None else [self._replace(intercept=b) for b in self.intercepts.tolist()]

    @staticmethod
    def from_plain(plain: dict[str, Any], tol: float) -> "Fit":
        """Format 1 named no reason for stopping."""
        stop = Stop(plain.get("stop", Stop.CONVERGED if plain["gap"] <= tol else Stop.MAX_ITER))
        rebuilt: dict[str, Any] = {"stop": stop, "outlook": plain.get("outlook") and Outlook(*plain["outlook"])}
        return Fit(**plain | rebuilt)


@dataclass
class Trial:
    """An α under way."""

    alpha: float
    recorded: bool
    """False for an intermediate value."""
    work: Work
    """Shared with the intermediate values that lead to it."""
    stages: list[Attempt] = field(default_factory=list)
    """One for each convex problem: the first fit, and every reweighting."""
    replaces: int | None = None
    """The place in the path of the approximate fit that this one certifies."""
    refit: Point | None = None
    score: float = np.nan
    outlook: Outlook | None = None
    certificate: Certificate | None = None
    """Of the last stage; set once nothing more is to be done."""

    @property
    def points(self) -> list[Point]:
        return [stage.point for stage in self.stages]


@dataclass
class PathState:
    last: list[Point]
    """The stages of the latest α that passed its check."""
    learnt: list[Learnt]
    leads: Leads
    fits: list[Fit] = field(default_factory=list)
    selected: int = 0
    theta: Floats = field(default_factory=lambda: np.empty(0))
    """The feasible θ of the selected fit, on the training rows."""
    queue: list[Trial] | None = None
    """The α still to come; None until they are planned."""
    retry: Trial | None = None
    """Where an earlier run ran out of iterations."""
    latest_refit: Point | None = None


def to_plain(state: PathState, max_iter: int) -> dict[str, Any]:
    """It may be taken whenever the path waits for an answer."""

    def pending(trial: Trial) -> list[Any]:
        points = [_essentials(point) for point in trial.points]
        return [trial.alpha, trial.recorded, trial.work.iterations, points, trial.replaces]

    return {
        "fits": [fit._asdict() for fit in state.fits],
        "max_iter": max_iter,
        "selected": state.selected,
        "theta": state.theta,
        "queue": None if state.queue is None else [pending(trial) for trial in state.queue],
        "last": [_essentials(point) for point in state.last],
        "shortlist": list(state.leads.shortlist),
        "habits": [asdict(learnt) for learnt in state.learnt],
    }


def from_plain(
    saved: dict[str, Any], problem: Problem, fresh: PathState, tol: float, max_iter: int
) -> Steps[PathState]:
    """Points that were not yet recorded come back as warm starts, and are certified afresh.

    A path that ran out of iterations, and now has more, begins again from `fresh`, with its last point as a warm start.
    """
    fits, last = [Fit.from_plain(fit, tol) for fit in saved["fits"]], (yield from _points(problem, saved["last"]))
    if saved["max_iter"] < max_iter and any(fit.stop is Stop.MAX_ITER for fit in fits):
        return replace(fresh, retry=_trial(fits[-1].alpha, True, Work(), last))
    queue: list[Trial] | None = None
    if saved["queue"] is not None:
        queue, work = [], Work()
        for alpha, recorded, iterations, points, *replaces in reversed(saved["queue"]):
            work = Work(iterations) if recorded else work
            queue.insert(0, _trial(alpha, recorded, work, (yield from _points(problem, points)), *replaces))
    selected = saved.get("selected", best([fit.score for fit in fits]) if fits else 0)
    learnt = [Learnt(**values) for values in saved["habits"]]
    return PathState(last, learnt, Leads(_shortlist(saved)), fits, selected, saved["theta"], queue)


def _trial(alpha: float, recorded: bool, work: Work, points: list[Point], replaces: int | None = None) -> Trial:
    return Trial(alpha, recorded, work, [Attempt(point, work) for point in points], replaces)


def _shortlist(saved: dict[str, Any]) -> Shortlist:
    """Format 1 has |Xᵀθ| of every feature."""
    if "shortlist" in saved:
        return Shortlist(*saved["shortlist"])
    size = np.abs(saved["gradient"]).astype(float)
    columns = np.sort(np.argsort(-size)[: TUNING.most_idle_candidates])
    return Shortlist(columns, size[columns])


def _essentials(point: Point) -> list[Array]:
    """What the rest can be computed from: features, β, γ, θ and the two halves of the basis."""
    return [point.candidates[point.in_use], point.beta[point.in_use], point.gamma, point.theta, *point.vertex]


def _points(problem: Problem, saved: list[list[Array]]) -> Steps[list[Point]]:
    points = []
    for columns, beta, gamma, theta, *vertex in saved:
        points.append(replace((yield from evaluate(problem, columns, beta, gamma, theta)), vertex=Vertex(*vertex)))
    return points


def in_users_units(problem: Problem, point: Point, objective: float) -> Fit:
    """`objective` is in the solver's units. What the path knows of the point is left blank."""
    sample, offsets = problem.sample, problem.loss.offsets(point.residual)
    support = problem.design.facts(point.support)
    intercept, covariate_coef, coef = sample.original_scale(support, point.beta[point.beta != 0], point.gamma)
    intercepts = intercept + offsets * sample.y_scale
    return Fit(
        np.nan, point.support, coef, float(intercepts[0]), covariate_coef, objective * sample.y_scale / sample.n,
        np.nan, np.nan, 0, np.empty((0, 2)), Stop.CONVERGED, None, intercepts if len(offsets) > 1 else None,
    )  # fmt: skip
