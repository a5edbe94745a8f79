"""Published scores: reading them, summing them as plink2 does, and building on them."""

import gzip

import numpy as np
import pandas as pd
import pytest
from support import genotypes, loopback_cluster, needs_plink2, plink2, with_room, write_bed

from fsqrppa_dask import CalibratedQuantiles, DaskFSQR, load_model, read_score
from fsqrppa_dask.cli.main import main

HEADER = "###PGS CATALOG SCORING FILE\n#format_version=2.0\n#pgs_id=PGS999\n#variants_number={}\n"
QUICK = DaskFSQR(n_folds=3, n_alphas=8)


def write_score(path, weights, flipped=()):
    """For the variants of `write_bed`, which counts A."""
    alleles = np.where(np.isin(np.arange(len(weights)), flipped), "G", "A")
    path.write_text("".join(f"rs{j} {alleles[j]} {weight:.10g}\n" for j, weight in enumerate(weights)))
    return path


def write_catalog(path, table, count=None):
    text = HEADER.format(count or len(table)) + table.to_csv(sep="\t", index=False)
    path.write_bytes(gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode())
    return path


@pytest.fixture
def small(rng, tmp_path):
    calls, X, _ = genotypes(rng, 80, 12)
    table = pd.DataFrame({"rsID": [f"rs{j}" for j in range(12)], "effect_allele": "A", "other_allele": "G"})
    filled = np.where(np.isnan(X), np.nanmean(X, axis=0), X)
    return write_bed(tmp_path / "g", calls), filled, table.assign(effect_weight=rng.normal(size=12))


@needs_plink2
def test_sums_are_those_of_plink2(small, rng, tmp_path):
    file = write_score(tmp_path / "w.txt", rng.normal(size=12), flipped=[2, 7])
    plink2("--bfile", tmp_path / "g", "--score", file, "cols=+scoresums", "--out", tmp_path / "theirs")
    theirs = pd.read_csv(tmp_path / "theirs.sscore", sep="\t")["SCORE1_SUM"]
    np.testing.assert_allclose(read_score(file).predict(small[0]), theirs, atol=1e-4)
    assert main(["predict", str(file), str(small[0]), "--out", str(tmp_path / "ours.tsv")]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "ours.tsv", sep="\t")["w"], theirs, atol=1e-4)


@pytest.mark.parametrize("name", ["s.txt", "s.txt.gz"])
def test_files_of_the_catalog_plain_and_harmonized(name, small, tmp_path):
    bed, X, table = small
    elsewhere = table.drop(columns="rsID").assign(chr_name=1, chr_position=range(9001, 9013))
    for own in (
        table,
        table.assign(rsID=" " + table["rsID"] + " "),
        elsewhere.assign(hm_rsID="", hm_chr=1, hm_pos=range(100, 1300, 100)),
    ):
        score = read_score(write_catalog(tmp_path / name, own))
        assert score.names == ["PGS999"]
        np.testing.assert_allclose(score.predict(bed), X @ table["effect_weight"])


def test_variants_that_are_lacking_are_told(small, tmp_path):
    bed, X, table = small
    score = read_score(write_catalog(tmp_path / "s.txt", table.replace({"rs3": "rs77"})))
    with pytest.warns(UserWarning, match="1 of the score's 12 features are not matched"):
        np.testing.assert_allclose(score.predict(bed), np.delete(X, 3, 1) @ table["effect_weight"].drop(3))
    assert score.match_features(bed)["column"].tolist() == [0, 1, 2, -1, *range(4, 12)]
    with pytest.raises(ValueError, match="Too little overlap"):
        score.predict(bed, min_overlap=1)


@pytest.mark.parametrize(
    ("change", "count", "message"),
    [
        ({"is_dominant": "True"}, None, "dominant effects"),
        ({"is_haplotype": "TRUE"}, None, "haplotypes"),
        ({"dosage_1_weight": 0.3}, None, "a weight for each genotype"),
        ({"effect_weight": "0,3"}, None, "no numbers"),
        ({"effect_allele": ""}, None, "without an effect_allele"),
        ({}, 13, "truncated"),
    ],
)
def test_what_is_no_plain_sum_is_refused(change, count, message, small, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_score(write_catalog(tmp_path / "s.txt", small[2].assign(**change), count))


@pytest.fixture
def cohort(rng, tmp_path):
    calls, effects = rng.binomial(2, 0.3, (1500, 400)).astype(np.int8), rng.normal(size=400) / 13
    y = calls @ effects + rng.normal(size=1500)
    return write_bed(tmp_path / "old", calls[:500], y[:500]), write_bed(tmp_path / "new", calls[500:], y[500:]), effects


def test_a_good_score_is_used_and_useless_ones_are_not(cohort, rng, tmp_path):
    old, new, effects = cohort
    good = write_score(tmp_path / "good.txt", -(effects + rng.normal(size=400) / 40), flipped=range(400))
    useless = [write_score(tmp_path / f"noise{k}.txt", rng.normal(size=400)) for k in range(5)]
    alone, both = (CalibratedQuantiles(QUICK, scores=own).fit(old) for own in (None, [good, *useless]))
    of_score = np.corrcoef(
        read_score(good).predict(new), pd.read_csv(new.with_suffix(".fam"), sep=r"\s+", header=None)[5]
    )
    both.save(tmp_path / "m.fsqr")
    good.unlink()
    result = (loaded := load_model(tmp_path / "m.fsqr")).evaluate(new)
    assert result["r2"] > max(alone.evaluate(new)["r2"] + 0.1, of_score[0, 1] ** 2 - 0.025)
    assert result["coverage"] == pytest.approx(0.8, abs=0.05)
    assert loaded.components_.set_index("penalty")["weight"]["score good"] == pytest.approx(0.9, abs=0.3)
    exported = read_score(loaded.export(tmp_path / "out.txt")[0])
    assert np.corrcoef(exported.predict(new)[:, 0], loaded.predict(new))[0, 1] > 0.99


def test_a_score_gives_the_same_model_on_workers_and_in_little_memory(cohort, tmp_path, monkeypatch):
    old, new, effects = cohort
    estimator = CalibratedQuantiles(QUICK, scores=[write_score(tmp_path / "s.txt", effects)], ridge=False)
    expected = estimator.fit(old).predict(new)
    with loopback_cluster(2):
        np.testing.assert_allclose(estimator.fit(old).predict(new), expected, atol=0.03)
    with_room(monkeypatch, 0, 300)
    np.testing.assert_allclose(estimator.fit(old).predict(new), expected, atol=0.03)


def test_a_score_of_these_same_people_is_warned_of(rng, tmp_path):
    calls = rng.binomial(2, 0.3, (1200, 2000)).astype(np.int8)
    y = calls @ rng.normal(size=2000) / 40 + rng.normal(size=1200)
    score = write_score(tmp_path / "own.txt", (y - y.mean()) @ calls)
    with pytest.warns(UserWarning, match="'own' seems to have been trained on some of these same people"):
        CalibratedQuantiles(QUICK, scores=score, ridge=False).fit(write_bed(tmp_path / "g", calls[:600], y[:600]))


@pytest.mark.parametrize("name", ["scores.tsv", "scores.sscore"])
def test_a_table_of_scores_needs_no_genotypes(name, rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people = pd.DataFrame({"IID": [f"s{i}" for i in range(900)], "age": rng.normal(size=900)})
    scores = people[["IID"]].assign(A_AVG=rng.normal(size=900), B_AVG=rng.normal(size=900))
    people["ldl"] = scores["A_AVG"] + people["age"] + np.exp(people["age"] / 3) * rng.normal(size=900)
    people[::-1].to_csv("people.tsv", sep="\t", index=False)
    scores.assign(**{"ALLELE_CT": people["ldl"]} if name.endswith("sscore") else {}).to_csv(name, sep="\t", index=False)
    assert not main(f"fit {name} --pheno people.tsv --response ldl --covariates age --distribution --out m".split())
    assert load_model("m").n_features_in_ == 2
    assert not main(f"predict m {name} --covar people.tsv --out p.tsv".split())
    assert np.corrcoef(pd.read_csv("p.tsv", sep="\t")["tau_0.5"], scores["A_AVG"] + people["age"])[0, 1] > 0.99
