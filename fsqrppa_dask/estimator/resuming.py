"""What a checkpoint must agree with, and what can be kept of one in format 1."""

from typing import Any

import numpy as np

from .._runtime import log
from .._types import Floats
from ..losses.base import pinball
from ..persist.checkpoint import Checkpoint
from ..solver.moments import Moments, binned, standardize
from ..solver.problem import Sample
from ..solver.scheduling import Steps
from .task import Task


def identity(task: Task, kind: str) -> dict[str, Any]:
    """By the names that the user knows."""
    cohort, training, settings, family = task
    named = vars(settings) | {"penalty_factor": family.factor, "groups": family.group}
    del named["max_iter"]  # raising it is the remedy for a fit that did not converge
    return {
        "kind of model": kind,
        "X (its shape)": list(cohort.matrix.shape),
        "tau": named.pop("taus"),
        "alpha": named.pop("alphas"),
        **named,
        "rows in use (by y, covariates or sample_weight)": training.rows,
        "y": training.y,
        "covariates": training.covariates,
        "sample_weight": training.weights,
        "validation rows or folds": training.splits,
    }


def resume(checkpoint: Checkpoint, task: Task, moments: list[Moments], samples: list[Sample]) -> Steps[Any]:
    """The saved state of every path, or None. `moments` cover all rows in use, held-out ones too."""
    summary = np.concatenate([part.summary() for part in moments])
    if checkpoint.version != 1:
        return checkpoint.resume(summary, summary)
    states = checkpoint.resume(summary, _summary_of_format_1(task, moments[0]))
    if not _still_right(states, task, samples):
        log.warning("The checkpoint holds results of an older release that this one corrects, so the fit begins again.")
        return None
    if task.settings.selection == "validation":
        for tau, state in zip(task.settings.taus, states, strict=True):
            for fit in state["fits"]:
                if not np.isclose((yield from _validation_loss(task, samples[0], tau, fit)), fit["score"], 1e-7, 0):
                    checkpoint.refuse("X (its values in the validation rows)")
    return states


def _summary_of_format_1(task: Task, moments: Moments) -> Floats:
    """It covers the training rows alone."""
    settings, nothing = task.settings, np.zeros(len(moments.mean), bool)
    design = standardize(moments, nothing, settings.fit_intercept, settings.standardize, task.family)
    scale = np.where(design.usable, design.scale, 1)
    return binned(
        np.arcsinh(design.mean * design.scale),
        np.log(scale),
        moments.fingerprints(design.scale, design.shift),
    )


def _still_right(states: list[dict[str, Any]], task: Task, samples: list[Sample]) -> bool:
    """Format 1 counted whole weights as repeated rows, set no column aside, dropped weak directions of the
    covariates, and kept only the gap without capped residuals of a fit that ran out of iterations."""
    for weights in task.training.weights * task.training.splits:
        multiples = weights[weights > 0] / weights[weights > 0].min()
        if multiples.max() > 1 and np.abs(multiples - np.round(multiples)).max() < 1e-9:
            return False
    for number, state in enumerate(states):
        sample, (_, _, gamma, *_) = samples[number % len(samples)], state["last"][0]
        if len(sample.design.set_aside) or len(gamma) != len(sample.basis):
            return False
        if any(fit["n_iter"] >= state["max_iter"] and fit["gap"] <= task.settings.tol for fit in state["fits"]):
            return False
    return True


def _validation_loss(task: Task, sample: Sample, tau: float, fit: dict[str, Any]) -> Steps[float]:
    training = task.training
    product = yield from sample.design.raw_product(fit["support"], fit["coef"])
    residual = training.y - fit["intercept"] - training.covariates @ fit["covariate_coef"] - product
    return float(np.average(pinball(residual, tau), weights=training.weights * ~training.splits[0]))
