"""Simulated traits of awkward shapes, beside their true distributions. `sharpness.py --shapes` runs this.

Each is a rising function of a score of 20 variants among 2,000, plus noise of the same variance. There are 3,000
training rows and 20,000 test rows. The loss is the test pinball loss at 0.1, 0.5 and 0.9, over that without genotypes.
"""

import time

import numpy as np
import pandas as pd
from common import Table
from scipy import stats

from fsqrppa_dask import CalibratedQuantiles
from fsqrppa_dask.simulate import biobank

TRAIN, TEST, FEATURES, CAUSAL = 3000, 20_000, 2000, 20
TAUS = np.array([0.1, 0.5, 0.9])
NORMAL, SKEWED, HEAVY = stats.norm(), stats.gamma(2, -np.sqrt(2), np.sqrt(0.5)), stats.t(3, scale=np.sqrt(1 / 3))
SHAPES = {
    "Normal": (NORMAL, lambda u: u),
    "Lognormal": (NORMAL, lambda u: np.exp(0.7 * u)),
    "60% zeros": (NORMAL, lambda u: np.maximum(u - 0.36, 0)),
    "Whole numbers": (NORMAL, lambda u: np.round(0.7 * u)),
    "A floor and a ceiling": (NORMAL, lambda u: np.clip(u, -1, 1)),
    "A score plus skewed noise": (SKEWED, lambda u: u),
    "A score plus t₃ noise": (HEAVY, lambda u: u),
    "A share between 0 and 1": (NORMAL, lambda u: 1 / (1 + np.exp(-1.5 * u))),
    "Counts": (NORMAL, lambda u: np.floor(np.exp(0.8 * u + 0.5))),
    "A grade from 1 to 5": (NORMAL, lambda u: 1.0 + np.searchsorted([-2, -1.2, 0, 1.5], u)),
    "Costs: zero, or large and skewed": (NORMAL, lambda u: np.where(u > 0, 200 + 300 * np.exp(u), 0)),
    "Whole numbers from skewed noise": (SKEWED, lambda u: np.round(1.5 * u)),
}


def people(seed):
    rng = np.random.default_rng([seed, 2])
    X = biobank(TRAIN + TEST, FEATURES, n_causal=1, missing=0, seed=seed).cohort.matrix.read(0, FEATURES)
    values = X[:, rng.choice(FEATURES, CAUSAL, replace=False)].astype(float)
    score = (values - values.mean(axis=0)) / values.std(axis=0) @ rng.normal(size=CAUSAL)
    return rng, X, score / score.std()


def loss(y, quantiles):
    residuals = y[:, None] - quantiles
    return np.maximum(TAUS * residuals, (TAUS - 1) * residuals).mean()


def timed(X, y, scale="auto", **given):
    began = time.perf_counter()
    model = CalibratedQuantiles(scale=scale).fit(X[:TRAIN], y[:TRAIN], **{k: v[:TRAIN] for k, v in given.items()})
    return model, time.perf_counter() - began


def share_above(noise, shape, score, quantiles):
    """Under the true distribution, by bisection for where `shape` passes each quantile."""
    low, high = np.full(quantiles.shape, -30.0), np.full(quantiles.shape, 30.0)
    for _ in range(30):
        is_above = shape(middle := (low + high) / 2) > quantiles
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    return noise.sf(high - score[:, None])


def of_shape(name, seed):
    (rng, X, score), (noise, shape) = people(seed), SHAPES[name]
    y = shape(score + noise.rvs(len(score), random_state=rng))
    (model, seconds), (plain, plain_seconds) = timed(X, y), timed(X, y, "identity")
    ours, truth = model.predict_quantiles(X[TRAIN:], tau=TAUS), shape(score[TRAIN:, None] + noise.ppf(TAUS))
    none, new = loss(y[TRAIN:], np.quantile(y[:TRAIN], TAUS)), y[TRAIN:]
    tenth = ours[:, 1].argsort(kind="stable").argsort() * 10 // TEST
    excess = pd.DataFrame((new[:, None] > ours) - share_above(noise, shape, score[TRAIN:], truth))
    return {
        "scale": model.scale_,
        "truth": loss(new, truth) / none,
        "auto": loss(new, ours) / none,
        "identity": loss(new, plain.predict_quantiles(X[TRAIN:], tau=TAUS)) / none,
        "excess": excess.groupby(tenth).mean().to_numpy(),
        "time": seconds / plain_seconds,
    }


def of_censoring(name, seed):
    """Three batches censor 10%, 30% and 50% from below. A covariate adds 0.3 to the score."""
    (rng, X, score), (noise, shape) = people(seed), SHAPES[name]
    C = pd.DataFrame({"x": rng.normal(size=len(X)), "batch": rng.choice(list("abc"), len(X))})
    y = shape(score + 0.3 * C["x"].to_numpy() + noise.rvs(len(X), random_state=rng))
    limit = np.quantile(y, C["batch"].map({"a": 0.1, "b": 0.3, "c": 0.5}))
    seen, marks = np.maximum(y, limit), -1 * (y < limit)
    fits = [timed(X, y, covariates=C), timed(X, seen, covariates=C, censored=marks), timed(X, seen, covariates=C)]
    none, back = loss(y[TRAIN:], np.quantile(y[:TRAIN], TAUS)), (lambda v: np.log(v) / 0.7) if y.min() > 0 else np.array
    found = {"scale": fits[1][0].scale_, "time": fits[1][1] / timed(X, seen, "identity", covariates=C)[1]}
    for key, (model, _) in zip(("saw it", "censored", "ignored"), fits, strict=True):
        medians = [model.predict(X[TRAIN:], C[TRAIN:].assign(x=x)) for x in (-0.5, 0.5)]
        found[key] = loss(y[TRAIN:], model.predict_quantiles(X[TRAIN:], C[TRAIN:], tau=TAUS)) / none
        found[f"effect {key}"] = np.median(back(medians[1]) - back(medians[0]))
    return found


def of_medication(seed, threshold, lowering):
    """Blood pressure has mean 135 and deviation 18. The higher it is, the likelier a drug, which lowers it."""
    rng, X, score = people(seed)
    y = 135 + 18 * (0.55 * score + 0.835 * rng.normal(size=len(X)))
    treated = y + 10 * rng.normal(size=len(X)) > threshold
    seen = y - treated * rng.normal(lowering, 5, len(X))
    fits = {
        "ignored": timed(X, seen),
        "censored": timed(X, seen, censored=treated),
        "15": timed(X, seen + 15 * treated),
    }
    found = {"treated": treated.mean(), "truth": np.mean(y > 160)}
    for key, (model, _) in fits.items():
        found[key] = model.predict_tail(X[TRAIN:], above=160).mean()
        found[f"loss {key}"] = loss(y[TRAIN:], model.predict_quantiles(X[TRAIN:], tau=TAUS)) / loss(
            y, np.quantile(y, TAUS)
        )
    return found


def _means(results, names, digits=3):
    return [f"{results[name].mean():.{digits}f}" for name in names]


def run(n_seeds, only):
    seeds = range(n_seeds)
    timed(*people(0)[1:], "rank", censored=np.arange(TRAIN) % 9 == 0)  # compiles
    table = Table(
        "Trait", "Scale", "Truth", "Default", "Identity", "Furthest off in a tenth", "Time over the identity's"
    )
    for name in [name for name in SHAPES if not only or name in only]:
        results = pd.DataFrame([of_shape(name, seed) for seed in seeds])
        off, scales = np.abs(np.mean(list(results["excess"]), axis=0)).max(), ", ".join(results["scale"].unique())
        table.row(
            name, scales, *_means(results, ["truth", "auto", "identity"]), f"{off:.3f}", *_means(results, ["time"], 2)
        )
    if not only or "censoring" in only:
        losses = ["saw it", "censored", "ignored"]
        table = Table(
            "30% censored", "Scale", *(f"{what}, {key}" for what in ("Loss", "Effect") for key in losses), "Time"
        )
        for name in "Normal", "Lognormal", "A score plus skewed noise":
            results = pd.DataFrame([of_censoring(name, seed) for seed in seeds])
            cells = _means(results, [*losses, *(f"effect {key}" for key in losses)])
            table.row(name, ", ".join(results["scale"].unique()), *cells, *_means(results, ["time"], 2))
    if not only or "medication" in only:
        keys = ["ignored", "censored", "15"]
        table = Table("Treated", "Lowered by", "P(above 160)", *keys, *(f"Loss, {key}" for key in keys))
        for threshold, lowering in (150, 15), (150, 25), (150, 8), (160, 15):
            results = pd.DataFrame([of_medication(seed, threshold, lowering) for seed in seeds])
            cells = _means(results, ["truth", *keys, *(f"loss {key}" for key in keys)])
            table.row(f"{results['treated'].mean():.0%}", lowering, *cells)
