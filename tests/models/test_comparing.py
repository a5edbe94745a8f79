"""A new cohort beside the training data: faults are named, and other populations are not taken for faults."""

import re
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import needs_plink2, write_bed

from fsqrppa_dask import CalibratedQuantiles, DaskFSQR, load_model
from fsqrppa_dask.cli.main import main
from fsqrppa_dask.estimators.base import model_of
from fsqrppa_dask.estimators.loading import estimator_for
from fsqrppa_dask.models.profile import Profile

MANUAL = Path(__file__).parents[2] / "docs/choosing.md"
N, P = 300, 60
FREQUENCIES = np.random.default_rng(1).uniform(0.08, 0.45, P)


def draw(rng, n=N, frequencies=FREQUENCIES):
    return rng.binomial(2, frequencies, (n, P)).astype(float)


def fit(X, calls, rng):
    return DaskFSQR(alpha=0.002).fit(X, calls @ rng.choice([-1, 1], calls.shape[1]) + rng.normal(size=len(calls)))


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(2)
    return fit(calls := draw(rng), calls, rng)


def some(rng, shape, share):
    return rng.random(shape) < share


FAULTS = {
    "mirror image": lambda X, rng: 2 - X,
    "frequency that their other allele had": lambda X, rng: np.where(np.arange(P) == FREQUENCIES.argmin(), 2 - X, X),
    "run from -1 to 1": lambda X, rng: X - 1,
    "run from 1 to 3": lambda X, rng: X + 1,
    "run from 0 to 9": lambda X, rng: np.where(some(rng, X.shape, 0.001), 9, X),
    "run from -9 to 2": lambda X, rng: np.where(some(rng, X.shape, 0.001), -9, X),
    "run from 0 to 4": lambda X, rng: 2 * X,
    "half of those": lambda X, rng: X / 2,
    "Carriers have only 1": lambda X, rng: np.minimum(X, 1),
    "no homozygote of one allele": lambda X, rng: np.where(X == 0, np.nan, X),
    "6 without a value": lambda X, rng: np.where(np.arange(P) < 6, np.nan, X),
    "lack 7.% of their values": lambda X, rng: np.where(some(rng, X.shape, 0.75) & (np.arange(P) < 12), np.nan, X),
    r"2 of 300 samples \('0', '1'\) lack": lambda X, rng: np.where(
        np.outer(np.arange(N) < 2, np.arange(P) < 40), np.nan, X
    ),
    "of 300 samples .* carry the alleles that were rare": lambda X, rng: np.r_[X[:250], 2 - X[250:]],
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named_in_one_warning(message, model, rng):
    with pytest.warns(UserWarning, match=message) as raised:
        model.predict(FAULTS[message](draw(rng), rng))
    assert len(raised) == 1


@pytest.mark.parametrize("message", ["mirror image", "run from -1 to 1", "no homozygote|lack"])
def test_one_person_shows_a_fault_too(message, model, rng):
    fault = FAULTS.get(message, FAULTS["no homozygote of one allele"])
    with pytest.warns(UserWarning, match=message):
        model.predict(fault(draw(rng, 1), rng))


@pytest.mark.parametrize("message", ["mirror image", "1 less than", "no homozygote of one allele", "6 without a value"])
def test_an_older_model_has_the_checks_that_its_means_allow(message, model, rng):
    scores = model_of(model).scores
    older = estimator_for(
        replace(model_of(model), scores=replace(scores, profile=Profile.implied(scores.weights, False)))
    )
    fault = FAULTS.get(message, FAULTS["run from -1 to 1"])
    assert np.isfinite(older.predict(draw(rng))).all()
    with pytest.warns(UserWarning, match=message if "homozygote" not in message else "lack"):
        older.predict(fault(draw(rng), rng))


def test_other_samples_ancestries_and_single_people_pass(model, rng):
    for n in [1] * 40 + [5, 30, 1000] * 5:
        drifted = rng.beta(FREQUENCIES * (1 / 0.15 - 1), (1 - FREQUENCIES) * (1 / 0.15 - 1))
        for X in draw(rng, n), draw(rng, n, drifted), 2 * (draw(rng, n, drifted) > 1):
            X = np.where(some(rng, X.shape, 0.03), np.nan, X)
            filled = np.where(
                np.isnan(X), model.selected_features()["mean"].reindex(range(P), fill_value=0).to_numpy(), X
            )
            np.testing.assert_allclose(model.predict(X), model.intercept_ + filled @ model.coef_, atol=1e-9)


def test_a_saved_model_compares_alike_on_workers(model, rng, tmp_path, client):
    model.save(tmp_path / "m")
    np.save(tmp_path / "new.npy", 2 - draw(rng))
    with pytest.warns(UserWarning, match="mirror image"):
        load_model(tmp_path / "m").set_params(client=client).predict(tmp_path / "new.npy")


def test_measurements_in_other_units_and_one_absurd_value(rng):
    model = fit(X := rng.normal(5, 1, (N, 8)), X, rng)
    assert np.isfinite(model.predict(rng.normal(5.5, 1.5, (N, 8)))).all()
    with pytest.warns(UserWarning, match="units, transformation or order"):
        model.predict(np.log(X))
    with pytest.warns(UserWarning, match="For 1 of 300 samples.*far beyond"):
        model.predict(np.where(np.outer(np.arange(N) == 7, np.arange(8) == 2), -999, X))


def test_too_many_features_without_a_value_are_refused(model, rng):
    with pytest.raises(ValueError, match="Too little overlap.*without a value"):
        model.predict(np.where(np.arange(P) < 45, np.nan, draw(rng)))


def sites(chromosome=1, first=0, alleles="AG", name="v{}"):
    return [(chromosome, name.format(j), 5_000_000 + 100 * (j - first), *alleles) for j in range(P)]


def test_ambiguous_variants_on_the_other_strand(rng, tmp_path):
    variants = sites(alleles="AT")[:12] + sites()[12:]
    model = fit(write_bed(tmp_path / "g", calls := draw(rng), variants=variants), calls, rng)
    new = write_bed(tmp_path / "h", np.where(np.arange(P) < 12, 2 - calls, calls), variants=variants)
    with pytest.warns(UserWarning, match="12 of 60 features.*other strand"):
        model.predict(new)


@pytest.mark.parametrize(("then", "now"), [(2, 1), (1, 2)])
def test_men_counted_otherwise_on_x(then, now, rng, tmp_path):
    def cohort(name, copies):
        calls = draw(rng)
        calls[::2, :4] = copies * (calls[::2, :4] == 1)
        return write_bed(tmp_path / name, calls, variants=sites("X")[:4] + sites()[4:]), calls

    model = fit(*cohort("g", then), rng)
    assert np.isfinite(model.predict(cohort("same", then)[0])).all()
    with pytest.warns(UserWarning, match=f"On X, men who carry an allele have {now} here"):
        model.predict(cohort("other", now)[0])


def test_the_same_ids_for_other_variants(rng, tmp_path):
    model = fit(bed := write_bed(tmp_path / "g", calls := draw(rng), variants=sites()), calls, rng)
    renumbered = [*sites(first=3), *((1, f"v{P + j}", at, a, b) for j, (_, _, at, a, b) in enumerate(sites()[-3:]))]
    shifted = write_bed(tmp_path / "h", np.c_[calls[::-1, :3], calls], variants=renumbered)
    np.testing.assert_allclose(model.predict(shifted), model.predict(bed))
    with pytest.raises(ValueError, match="60 elsewhere"):
        model.predict(write_bed(tmp_path / "i", calls, variants=sites(2)))
    with pytest.warns(UserWarning, match="other positions in X, and their IDs only number"):
        model.predict(write_bed(tmp_path / "j", calls, variants=sites(first=500)))


def test_another_genome_build_is_matched_by_id(rng, tmp_path):
    model = fit(bed := write_bed(tmp_path / "g", calls := draw(rng), variants=sites(name="rs{}")), calls, rng)
    lifted = write_bed(tmp_path / "h", calls, variants=sites("Gm01", first=500, name="rs{}"))
    np.testing.assert_allclose(model.predict(lifted), model.predict(bed))


@pytest.mark.parametrize("kind", [DaskFSQR([0.1, 0.9], alpha=0.05), CalibratedQuantiles(ridge=False)], ids=type)
def test_rows_that_lack_a_covariate_are_left_out_of_an_evaluation(kind, rng):
    X, age = draw(rng, 500)[:, :5], rng.normal(size=500)
    y = X[:, 0] + 5 * age + rng.normal(size=500)
    model = kind.fit(X[:300], y[:300], covariates=age[:300])
    with_gaps = model.evaluate(X[300:], y[300:], covariates=np.r_[np.full(50, np.nan), age[350:]])
    pd.testing.assert_series_equal(with_gaps, model.evaluate(X[350:], y[350:], covariates=age[350:]))


@needs_plink2
def test_the_manuals_projection_covers_and_another_is_pointed_out(rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    group = (rng.random(900) < 0.3).astype(int)
    calls = rng.binomial(2, np.clip(0.4 + 0.12 * rng.normal(size=(2, 300)), 0.05, 0.95)[group])
    y = 3 * group + rng.normal(size=900)
    write_bed(tmp_path / "cohort", calls[:500], y[:500]), write_bed(tmp_path / "new", calls[500:])
    recipe = re.search(r"```sh\n(.*?)fsqr", MANUAL.read_text(), re.DOTALL)[1]
    subprocess.run(["bash", "-ec", recipe.replace("--out", "--memory 700 --out")], check=True, capture_output=True)

    def predicted(then, now):
        assert main(f"fit cohort.bed --covar {then} --tau 0.1,0.9 --alpha 0.1 --out m -q".split()) == 0
        return main(f"predict m new.bed --covar {now} --out o.tsv -q".split()), capsys.readouterr().err

    assert predicted("cohort.sscore", "new.sscore") == (0, "")
    assert load_model("m").covariate_names_ == [f"PC{k}_AVG" for k in range(1, 11)]
    lower, upper = pd.read_csv("o.tsv", sep="\t").iloc[:, 1:].to_numpy().T
    assert np.mean((lower <= y[500:]) & (y[500:] <= upper)) > 0.72
    code, said = predicted("pcs.eigenvec", "new.sscore")
    assert (code, "Project both cohorts" in said) == (1, True)
    Path("renamed.tsv").write_text(Path("new.sscore").read_text().replace("_AVG", ""))
    assert re.search("Covariate 'PC1'.*Project both cohorts", predicted("pcs.eigenvec", "renamed.tsv")[1])
    subprocess.run(["plink2", "--bfile", "new", "--pca", "10", "--memory", "700"], check=True, capture_output=True)
    assert "computed afresh" in predicted("pcs.eigenvec", "plink2.eigenvec")[1]


def test_a_cohort_of_the_training_datas_minority_passes(rng):
    minority, X = np.arange(2000) < 60, rng.normal(size=(2000, 3))
    components = pd.DataFrame({"PC1": 0.1 * minority + 0.003 * rng.normal(size=2000)})
    train = np.arange(2000) % 2 == 0
    model = DaskFSQR(alpha=0.01).fit(X[train], X[train, 0], covariates=components[train].reset_index(drop=True))
    new = minority & ~train
    np.testing.assert_allclose(model.predict(X[new], components[new].reset_index(drop=True)), X[new, 0], atol=1e-6)
