"""What can be kept of a checkpoint in format 1."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..losses.base import pinball
from ..solver.design import Design
from ..solver.problem import Sample
from ..solver.scheduling import Steps
from ..solver.standardizing import Recipe
from .trait import Trait


def is_still_right(
    states: list[dict[str, Any]], trait: Trait, recipes: Sequence[Recipe], samples: Sequence[Sample], tol: float
) -> bool:
    """It counted whole weights as repeated rows, set no column aside, dropped weak directions of the covariates, and
    kept only the gap without capped residuals of a fit that ran out of iterations."""
    for weights in trait.weights * trait.splits:
        multiples = weights[weights > 0] / weights[weights > 0].min()
        if multiples.max() > 1 and np.abs(multiples - np.round(multiples)).max() < 1e-9:
            return False
    for number, state in enumerate(states):
        split, (_, _, gamma, *_) = number % len(samples), state["last"][0]
        if len(recipes[split].aside) or len(gamma) != len(samples[split].basis):
            return False
        if any(fit["n_iter"] >= state["max_iter"] and fit["gap"] <= tol for fit in state["fits"]):
            return False
    return True


def has_its_validation_rows(state: dict[str, Any], tau: float, trait: Trait, design: Design) -> Steps[bool]:
    """Its summary of X covers the training rows alone, so the others are checked by the scores that they gave."""
    for fit in state["fits"]:
        product = yield from design.raw_product(fit["support"], fit["coef"])
        residual = trait.y - fit["intercept"] - trait.covariates @ fit["covariate_coef"] - product
        loss = np.average(pinball(residual, tau), weights=trait.weights * ~trait.splits[0])
        if not np.isclose(loss, fit["score"], 1e-7, 0):
            return False
    return True
