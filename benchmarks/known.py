"""What published scores, other traits and a few people of another cohort add, and what cross-validation costs."""

import argparse
import itertools
import logging
import tempfile
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import Table, hardware, timed
from scan import write_bed
from traits import MICE

from fsqrppa_dask import CalibratedQuantiles, fit_traits, out_of_fold, read_score
from fsqrppa_dask.methods import borrowing as lending
from fsqrppa_dask.opening.inputs import as_cohort
from fsqrppa_dask.simulate import biobank


def _calls(rng, n, frequency):
    return (rng.random((2, n, len(frequency)), np.float32) < frequency).sum(axis=0, dtype=np.int8)


def _effects(rng, frequency, n_causal=300):
    """They explain half of the variance."""
    effects = rng.normal(size=len(frequency)) * (rng.permutation(len(frequency)) < n_causal)
    return effects / np.sqrt(effects**2 @ (2 * frequency * (1 - frequency)))


def _r2(y, predicted):
    return 1 - np.mean((y - predicted) ** 2) / y.var()


def _bed(prefix, calls, y):
    write_bed(prefix, as_cohort(calls).matrix, pd.DataFrame({"y": y}))
    return f"{prefix}.bed"


def _score_file(path, weights):
    Path(path).write_text("".join(f"rs{j} A {weight:.6g}\n" for j, weight in enumerate(weights) if weight))
    return path


def scores(args):
    """3,000 people and 5,000 variants. The published score is a thresholded scan of 30,000 others."""
    table = Table(
        "The cohort's own effects", "Score alone", "Fit alone", "Both", "With 20 useless", "Warned", "If among them"
    )
    for own_share in 0, 1 / 3:
        found = []
        for seed in range(args.splits):
            rng = np.random.default_rng(seed)
            frequency = rng.uniform(0.05, 0.5, 5000)
            shared = _effects(rng, frequency)
            effects = np.where(rng.random(5000) < own_share, _effects(rng, frequency), shared)
            others, X = _calls(rng, 30_000, frequency).astype(np.float32), _calls(rng, 8000, frequency)
            theirs, y = others @ shared + rng.normal(size=30_000), X @ effects + rng.normal(size=8000)

            def scanned(calls, values, frequency=frequency):
                deviation = np.sqrt(2 * frequency * (1 - frequency) * len(values))
                z = (values - values.mean()).astype(np.float32) @ calls / deviation / values.std()
                return z / deviation * (np.abs(z) > 2)

            with tempfile.TemporaryDirectory() as folder:
                old, new = _bed(f"{folder}/old", X[:3000], y[:3000]), _bed(f"{folder}/new", X[3000:], y[3000:])
                good = _score_file(f"{folder}/good", scanned(others, theirs))
                useless = [_score_file(f"{folder}/{k}", rng.normal(size=5000)) for k in range(20)]
                others[:3000], theirs[:3000] = X[:3000], y[:3000]
                tainted = _score_file(f"{folder}/tainted", scanned(others[:6000], theirs[:6000]))
                line = np.polyfit(read_score(good).predict(old), y[:3000], 1)
                row, warned = [_r2(y[3000:], np.polyval(line, read_score(good).predict(new)))], []
                for files in None, [good], [good, *useless], [tainted]:
                    with warnings.catch_warnings(record=True) as said:
                        warnings.simplefilter("always")
                        row.append(CalibratedQuantiles(scores=files).fit(old).evaluate(new)["r2"])
                    warned.append(any("same people" in str(own.message) for own in said))
            found.append([*row[:4], any(warned[:3]), warned[3]])
        table.row("A third" if own_share else "None", *(f"{mean:.3f}" for mean in np.mean(found, axis=0)))


def alone(_):
    rng, table = np.random.default_rng(0), Table("A table of three scores and five covariates", "Seconds")
    for n in 3000, 3000, 30_000, 300_000:
        X, covariates = rng.normal(size=(n, 3)), rng.normal(size=(n, 5))
        y = X[:, 0] + covariates[:, 0] + np.exp(covariates[:, 1] / 4) * rng.normal(size=n)
        table.row(f"{n:,} people", timed(lambda: CalibratedQuantiles().fit(X, y, covariates=covariates), 1)[0])


def _real(args):
    soy = pd.read_csv(args.data / "soynam_traits.tsv", sep="\t").select_dtypes("float")
    yield "Soybeans", np.load(args.data / "soynam.npz")["G"].astype(np.int8), soy, None
    mice = as_cohort(args.data / "mouse_hs1940.bed")
    traits = pd.read_csv(args.data / "mice_pheno.csv").set_index("SUBJECT.NAME").reindex(mice.samples["sample_id"])
    known, traits = traits["GENDER"].notna().to_numpy(), traits.dropna(subset="GENDER").reset_index(drop=True)
    yield (
        "Mice",
        mice.matrix.read(0, mice.matrix.shape[1])[known],
        traits[list(MICE)],
        (traits["GENDER"] == "M").to_numpy(float),
    )


def borrowing(args):
    """A quarter of the rows are for testing. Each trait is also a target in a tenth of the others."""
    table = Table("Data", "Target in", "Traits", "Mean R²", "Its gain over the covariates", "Worst change")
    for title, X, Y, sex in _real(args):
        found = {"A tenth": [], "All rows": []}
        for seed in range(args.splits):
            rng = np.random.default_rng(seed)
            order = rng.permutation(len(X))
            test, train = order[: len(X) // 4], order[len(X) // 4 :][:3500]
            few = Y.iloc[train].mask(np.broadcast_to(np.arange(len(train))[:, None] % 10 > 0, (len(train), Y.shape[1])))
            traits = pd.concat([Y.iloc[train], few.add_prefix("few ")], axis=1).reset_index(drop=True)
            then, now = ({} if sex is None else {"covariates": sex[rows]} for rows in (train, test))
            both = _without_and_with(X[train], traits, then)
            for rows, prefix in ("All rows", ""), ("A tenth", "few "):
                results = [[own[prefix + k].evaluate(X[test], Y[k].to_numpy()[test], **now) for k in Y] for own in both]
                found[rows].append([pd.DataFrame(own)[["r2", "r2_gain"]] for own in results])
        for rows, own in found.items():
            before, after = np.mean(own, axis=0)
            cells = [f"{a:.3f} to {b:.3f} ({b / a:.2f}×)" for a, b in zip(before.mean(0), after.mean(0), strict=True)]
            table.row(title, rows, len(before), *cells, f"{(after - before)[:, 0].min():+.3f}")


def _without_and_with(X, traits, covariates):
    """One run serves all targets, since each borrows only from the other whole traits. Both share their locations."""
    borrowed, run_tasks, outcomes = lending._borrowed, lending.run_tasks, {}

    def once(study, tasks, demand, done):
        if not outcomes:
            run_tasks(study, tasks, demand, outcomes.__setitem__)
        for name, outcome in outcomes.items():
            done(name, outcome)

    def from_others(task, located, others, places):
        kept = [name for name in others if not name.startswith("few ") and f"few {name}" != task.trait.name]
        return borrowed(task, located, {name: others[name] for name in kept}, places)

    both = []
    for lend in (lambda _, located, *rest: located), from_others:
        with patch.object(lending, "_borrowed", lend), patch.object(lending, "run_tasks", once):
            both.append(fit_traits(CalibratedQuantiles(), X, traits, borrow=True, **covariates))
    return both


def noise(args):
    """Four traits of 1,000 people have nearly the same noise. Either none has more, or each has effects of its own."""
    table = Table("Genetic effects", "Borrowing", "Left-out gain", "R² in new people", "Coverage of 80%")
    for has_effects in False, True:
        found = {False: [], True: []}
        for seed in range(args.splits):
            rng = np.random.default_rng(seed)
            X, shared = _calls(rng, 6000, frequency := rng.uniform(0.05, 0.5, 2000)), rng.normal(size=6000)
            Y = [shared + rng.normal(size=6000) / 3 + has_effects * X @ _effects(rng, frequency) for _ in range(4)]
            Y = pd.DataFrame(np.transpose(Y)).add_prefix("t")
            for borrow, rows in found.items():
                models = fit_traits(CalibratedQuantiles(), X[:1000], Y[:1000], borrow=borrow)
                results = pd.DataFrame([models[name].evaluate(X[1000:], Y[name].to_numpy()[1000:]) for name in Y])
                rows.append([models.summary()["gain"].mean(), results["r2"].mean(), results["coverage"].mean()])
        for borrow, rows in found.items():
            table.row("Their own" if has_effects else "None", borrow, *(f"{mean:.3f}" for mean in np.mean(rows, 0)))


def recalibrating(args):
    """In the new cohort the trait is shifted, its noise is half as large again, and the score is a third weaker."""
    table = Table("Noise there", "People", "Coverage before", "After", "Mean distance from 0.8")
    for kind in "normal", "lognormal":
        found = {}
        for seed in range(args.splits):
            rng = np.random.default_rng(seed)
            X = _calls(rng, 12_000, frequency := rng.uniform(0.05, 0.5, 1000))
            score = X @ _effects(rng, frequency, 50)
            model = CalibratedQuantiles().fit(X[:2000], score[:2000] + rng.normal(size=2000))
            y = 0.5 + score.mean() / 3 + score * 2 / 3 + 1.5 * getattr(rng, kind)(size=12_000)
            before = model.evaluate(X[6000:], y[6000:])["coverage"]
            for n, _ in itertools.product((20, 50, 300, 2000), range(6)):
                rows = rng.permutation(np.arange(2000, 6000))[:n]
                after = model.recalibrate(X[rows], y[rows]).evaluate(X[6000:], y[6000:])["coverage"]
                found.setdefault(n, []).append([before, after, abs(after - 0.8)])
        for n, own in found.items():
            table.row(kind, n, *(f"{mean:.3f}" for mean in np.mean(own, axis=0)))


def folds(args):
    found, table = [], Table("out_of_fold", "R²", "Coverage of 80%")
    for seed in range(args.splits):
        rng = np.random.default_rng(seed)
        X = _calls(rng, 1000, rng.uniform(0.05, 0.5, 2000))
        found.append(
            out_of_fold(
                CalibratedQuantiles(), X, rng.lognormal(size=1000) if seed % 2 else rng.normal(size=1000)
            ).accuracy
        )
    table.row("Pure noise", *(f"{mean:.4f}" for mean in pd.DataFrame(found)[["r2", "coverage"]].mean()))
    table = Table("Data", "One fit (s)", "Five folds (s)", "Ratio")
    for n, p in (2000, 10_000), (10_000, 100_000):
        seconds = []
        for seed in range(args.splits):
            cohort = biobank(n, p, n_causal=p // 100, seed=seed).cohort
            X, y = cohort.matrix.read(0, p), cohort.phenotypes["trait"].to_numpy()
            runs = (partial(run, CalibratedQuantiles(), X, y) for run in (CalibratedQuantiles.fit, out_of_fold))
            seconds.append([timed(run, 1)[0] for run in runs])
        one, five = np.mean(seconds, axis=0).tolist()
        table.row(f"{n:,} × {p:,}", one, five, f"{five / one:.2f}")


if __name__ == "__main__":
    tables = {table.__name__: table for table in (scores, alone, borrowing, noise, recalibrating, folds)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument("--data", type=Path, help="a folder with mouse_hs1940.bed, mice_pheno.csv and the soybeans")
    parser.add_argument("--splits", type=int, default=5)
    arguments = parser.parse_args()
    print(hardware())
    warnings.simplefilter("ignore")
    logging.getLogger("fsqrppa_dask").setLevel(logging.ERROR)
    for name in arguments.tables:
        tables[name](arguments)
