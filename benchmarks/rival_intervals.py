"""80% intervals by least squares. This runs in an environment with adelie, MAPIE and CalPred (and R with statmod).

It reads the path of an .npz file from each line of its input, and replaces the file with the bounds of the test rows.
"""

import subprocess
import sys
import warnings

import adelie
import calpred
import numpy as np
import pandas as pd
from mapie.regression import SplitConformalRegressor
from scipy.special import ndtri
from sklearn.linear_model import LinearRegression

LEVELS, FOLDS = [0.1, 0.9], 5


def lasso(Z, y, trains):
    """Predictions for all rows: splits × penalties × rows. The path is lengthened until its best point is inside it."""
    top = np.abs(y[trains[0]] @ Z[trains[0]]).max() / trains[0].sum()
    parts, states, paths = [np.asfortranarray(Z[train]) for train in trains], [None] * len(trains), []
    for penalties in np.split(top * 0.85 ** np.arange(40), [12, 16, 20, 24, 28, 32, 36]):
        for k, (part, train) in enumerate(zip(parts, trains, strict=True)):
            family, options = adelie.glm.gaussian(y[train]), {"early_exit": False, "progress_bar": False}
            states[k] = adelie.grpnet(part, family, lmda_path=penalties, warm_start=states[k], **options)
        paths.append([state.betas.astype(Z.dtype) @ Z.T + state.intercepts[:, None] for state in states])
        path = np.concatenate(paths, axis=1)
        if errors(path, y, trains).argmin() < path.shape[1] - 2:
            break
    return path


def ridge(Z, y, trains):
    """The same for a ridge, by conjugate gradients on the kernel, for all splits and penalties at once."""
    kernel, penalties = Z @ Z.T / Z.shape[1], np.geomspace(100, 0.05, 15, dtype=Z.dtype)[:, None]
    mask = trains[:, None, :].astype(Z.dtype)
    direction = residual = mask * y * np.ones_like(penalties)
    solution, size = np.zeros_like(residual), (residual**2).sum(axis=2, keepdims=True)

    def times(vectors):
        return (vectors.reshape(-1, len(y)) @ kernel).reshape(vectors.shape)

    while size.max() > 1e-6 * (y @ y):
        image = mask * times(direction) + penalties * direction
        step = size / ((direction * image).sum(axis=2, keepdims=True) + 1e-30)
        solution, residual = solution + step * direction, residual - step * image
        size, previous = (residual**2).sum(axis=2, keepdims=True), size
        direction = residual + size / (previous + 1e-30) * direction
    return times(solution)


def out_of_fold(path, trains):
    return np.einsum("kln,kn->ln", path[1:], trains[0] & ~trains[1:])[:, trains[0]]


def errors(path, y, trains):
    return ((y[trains[0]] - out_of_fold(path, trains)) ** 2).mean(axis=1)


def fit_calpred(y, context):
    """`calpred.fit` of version 0.1.1 runs an R script that its wheel lacks, so this asks statmod for the same fit."""
    program = "d <- as.matrix(read.table('stdin')); x <- d[, -1]; f <- statmod::remlscore(d[, 1], x, x, maxit = 100)"
    table = pd.DataFrame(np.column_stack([y, np.ones(len(y)), context])).to_csv(sep=" ", header=False, index=False)
    command = ["Rscript", "-e", f"{program}; cat(f$beta, f$gamma)"]
    printed = subprocess.run(command, input=table, capture_output=True, text=True, check=True).stdout
    mean, variance = (pd.Series(part, ["const", *context]) for part in np.array(printed.split(), float).reshape(2, -1))
    return calpred.method.CalPredFit(mean, None, variance, None)


def intervals(X, y, C, test):
    """The covariates C are projected out of y and of X, which is standardized."""
    train, Z = ~test, X.astype(np.float32)
    projection = np.linalg.pinv(C[train])
    fixed, deviation = C @ (projection @ y[train]), Z[train].std(axis=0)
    Z -= C.astype(np.float32) @ (projection.astype(np.float32) @ Z[train])
    Z *= np.divide(1, deviation, out=np.zeros_like(deviation), where=deviation > 0)
    fold, rest = np.random.default_rng(0).permutation(len(y)) % FOLDS, (y - fixed).astype(np.float32)
    trains = np.vstack([train, train & (fold != np.arange(FOLDS)[:, None])])
    bounds = {"none": fixed[test, None] + np.quantile(rest[train], LEVELS)}
    for method in ridge, lasso:
        path = method(Z, rest, trains)
        best = errors(path, rest, trains).argmin()
        held, new = fixed[train] + out_of_fold(path, trains)[best], (fixed + path[0, best])[test]
        bounds[method.__name__] = new[:, None] + np.quantile(y[train] - held, LEVELS)
    held_context, new_context = (
        pd.DataFrame(C[rows, 1:]).add_prefix("c").assign(score=score + 1e-6 * np.sin(np.arange(len(score))))
        for rows, score in ((train, held), (test, new))
    )  # the wiggle keeps the score of an empty lasso from being collinear
    mean, sd = calpred.predict(new_context, new_context, fit_calpred(y[train], held_context))
    bounds["CalPred"] = np.asarray(mean)[:, None] + np.asarray(sd)[:, None] * ndtri(LEVELS)
    conformal = SplitConformalRegressor(LinearRegression().fit([[0], [1]], [0, 1]), confidence_level=0.8, prefit=True)
    bounds["MAPIE"] = conformal.conformalize(held[:, None], y[train]).predict_interval(new[:, None])[1][:, :, 0]
    return bounds


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        np.savez(line.strip(), **intervals(**np.load(line.strip())))
        print("done", flush=True)
