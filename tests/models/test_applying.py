"""Models on other cohorts, in files, and as weights for other programs."""

import gzip
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from support import genotypes, impute, needs_plink2, plink2, write_bed

from fsqrppa_dask import DaskFSQR, convert, load_model, quantile_effects
from fsqrppa_dask.data.chromosomes import plink_chromosomes

VARIANTS = [(1, f"rs{j}", 100 * (j + 1), "A", "G") for j in range(90)]


@pytest.fixture
def data(rng):
    return genotypes(rng)


def fitted(tmp_path, data, variants=VARIANTS, tau=0.5, **fit):
    store = convert(write_bed(tmp_path / "train", data[0], data[2], variants=variants), tmp_path / "train.zarr")
    return DaskFSQR(tau, alpha=0.03).fit(store, **fit)


def test_any_order_swapped_alleles_and_other_names(data, tmp_path, rng):
    model, calls = fitted(tmp_path, data), data[0]
    swapped, order = rng.random(90) < 0.5, rng.permutation(90)
    variants = [
        ("chr1", name if j % 3 else f"1:{at}", at, *("ga" if swapped[j] else "AG"))
        for j, (_, name, at, _, _) in enumerate(VARIANTS)
    ]
    other = np.where(swapped & (calls >= 0), 2 - calls, calls)
    bed = write_bed(
        tmp_path / "new",
        np.c_[other[:, order], calls[:, 0]],
        variants=[*(variants[j] for j in order), (2, "more", 5, "C", "T")],
    )
    expected = model.intercept_ + impute(data[1]) @ model.coef_
    np.testing.assert_allclose(model.predict(bed), expected)
    np.testing.assert_allclose(model.predict(convert(bed, tmp_path / "one.zarr", keep=["s4"])), expected[[4]])


def test_what_cannot_be_matched_is_reported_and_imputed(data, tmp_path):
    model, (calls, X, _) = fitted(tmp_path, data), data
    variants = [*VARIANTS[:3], (1, "rs3", 400, "A", "C"), *VARIANTS[4:89], VARIANTS[45]]
    bed = write_bed(tmp_path / "new", calls, variants=variants)
    with pytest.warns(UserWarning, match=r"1 absent \('rs89'\); 1 ambiguous \('rs45'\); 1 other alleles \('rs3'\)"):
        prediction = model.predict(bed)
    filled = impute(X)
    filled[:, [3, 45, 89]] = filled[:, [3, 45, 89]].mean(axis=0)
    np.testing.assert_allclose(prediction, model.intercept_ + filled @ model.coef_)
    assert model.match_features(bed).loc[89, ["column", "status"]].tolist() == [-1, "absent"]
    with pytest.raises(ValueError, match="Too little overlap"):
        model.predict(write_bed(tmp_path / "few", calls[:, :4]))


def test_repeated_and_absent_ids_are_never_guessed(data, tmp_path):
    variants = [
        (1, "." if j % 2 else "same", 0 if j == 45 else at, a, b) for j, (_, _, at, a, b) in enumerate(VARIANTS)
    ]
    model = fitted(tmp_path, data, variants)
    np.testing.assert_allclose(model.predict(tmp_path / "train.bed"), model.intercept_ + impute(data[1]) @ model.coef_)
    matches = model.match_features(write_bed(tmp_path / "new", data[0][:, ::-1], variants=variants[::-1]))
    assert matches.loc[45, "status"] == "ambiguous"
    assert (matches["column"] == 89 - matches.index).drop(45).all()
    with pytest.raises(ValueError, match="do not name one variant each"):
        model.export(tmp_path / "weights")


def test_data_frames_are_matched_by_column_name(data):
    frame = pd.DataFrame(data[1]).add_prefix("x")
    model = DaskFSQR(alpha=0.03).fit(frame, data[2])
    np.testing.assert_allclose(model.predict(frame.iloc[:, ::-1]), model.predict(frame))


@pytest.mark.parametrize("tau", [0.5, [0.1, 0.9]])
def test_a_saved_model_predicts_the_same_and_holds_no_individual(tau, data, tmp_path, rng):
    covariates = pd.DataFrame({"sex": rng.choice(["F", "M"], 200), "age": rng.normal(size=200)})
    model = fitted(tmp_path, data, tau=tau, covariates=covariates)
    model.save(tmp_path / "m.fsqr")
    loaded = load_model(tmp_path / "m.fsqr")
    np.testing.assert_array_equal(loaded.predict(data[0], covariates), model.predict(data[0], covariates))
    pd.testing.assert_frame_equal(loaded.selected_features(), model.selected_features(), check_dtype=False)
    assert loaded.path_.identical(model.path_)
    assert loaded.get_params() == model.get_params()
    assert not hasattr(loaded, "dual_coef_")
    with zipfile.ZipFile(tmp_path / "m.fsqr") as archive:
        for name in archive.namelist():
            content = gzip.decompress(archive.read(name)) if name.endswith(".gz") else archive.read(name)
            assert b'"s17"' not in content
            assert not name.endswith(".npy") or 200 not in np.load(archive.open(name), allow_pickle=False).shape


def test_files_that_are_no_models(data, tmp_path):
    path = tmp_path / "m.fsqr"
    fitted(tmp_path, data).save(path)
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(ValueError, match="not a model of fsqrppa-dask, or is damaged"):
        load_model(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("index.json", json.dumps({"format": "fsqrppa-dask model", "format_version": 99}))
    with pytest.raises(ValueError, match="Upgrade"):
        load_model(path)


def test_a_failed_save_keeps_the_old_file(data, tmp_path, monkeypatch):
    model, path = fitted(tmp_path, data), tmp_path / "m.fsqr"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", lambda _: (_ for _ in ()).throw(OSError("No space left on device")))
    with pytest.raises(OSError, match="No space"):
        model.save(path)
    assert path.read_text() == "old"
    assert not list(tmp_path.glob(".partial*"))


@needs_plink2
@pytest.mark.parametrize("ids", ["name", "position"])
def test_plink2s_scores_plus_the_intercept_are_our_predictions(ids, data, tmp_path, rng):
    model = fitted(
        tmp_path,
        data,
        [(c, f"00{j}", at, a, b) for j, (c, _, at, a, b) in enumerate(VARIANTS)],
        [0.2, 0.8],
        covariates=rng.normal(size=200),
    )
    weights, frequencies, effects = model.export(tmp_path / "w.txt", ids=ids)
    new, age = genotypes(rng, 30, 90, missing=0.2)[0], rng.normal(size=30)
    write_bed(tmp_path / "new", new, variants=[(c, f"00{j}", at, a, b) for j, (c, _, at, a, b) in enumerate(VARIANTS)])
    renaming = ["--set-all-var-ids", "@:#:$1:$2"] * (ids == "position")
    plink2(
        "--bfile",
        tmp_path / "new",
        *renaming,
        "--read-freq",
        frequencies,
        "--score",
        weights,
        1,
        2,
        "header-read",
        "cols=+scoresums",
        "--score-col-nums",
        "3-4",
        "--out",
        tmp_path / "s",
    )
    sums = pd.read_csv(tmp_path / "s.sscore", sep="\t")[["tau_0.2_SUM", "tau_0.8_SUM"]].to_numpy()
    intercept, slope = pd.read_csv(effects, sep="\t", index_col=0).to_numpy()
    np.testing.assert_allclose(
        sums + intercept + np.outer(age, slope), model.predict(tmp_path / "new.bed", age, rearrange=False), atol=1e-4
    )


def test_pgs_catalog_files(data, tmp_path):
    model = fitted(tmp_path, data, tau=[0.2, 0.8])
    low, high, _ = model.export(tmp_path / "score.txt.gz", "pgs", genome_build="GRCh38")
    assert (low.name, high.name) == ("score.tau_0.2.txt.gz", "score.tau_0.8.txt.gz")
    table = pd.read_csv(high, sep="\t", comment="#")
    np.testing.assert_allclose(table["effect_weight"], model.coef_[1][model.coef_[1] != 0], rtol=1e-13)
    assert table.set_index("rsID").loc[
        "rs3", ["chr_name", "chr_position", "effect_allele", "other_allele"]
    ].tolist() == [1, 400, "A", "G"]
    with pytest.raises(ValueError, match="needs alleles"):
        DaskFSQR(alpha=0.1).fit(*data[1:]).export(tmp_path / "w")


@needs_plink2
@pytest.mark.parametrize("chromosome", ["chr1", "23"])
def test_position_ids_are_plink2s_whatever_the_names_and_order_of_alleles(chromosome, data, tmp_path, rng):
    model = fitted(tmp_path, data, [(chromosome, ".", at, "G", "A") for _, _, at, _, _ in VARIANTS])
    weights, frequencies, _ = model.export(tmp_path / "w", ids="position")
    new = write_bed(
        tmp_path / "new", 2 - genotypes(rng, 30, 90, missing=0)[0], variants=[(chromosome, *v[1:]) for v in VARIANTS]
    )
    fam = new.with_suffix(".fam")
    fam.write_text("".join(f"s{i} s{i} 0 0 2 -9\n" for i in range(30)))
    scoring = ["--read-freq", frequencies, "--score", weights, 1, 2, 3, "header", "cols=+scoresums"]
    plink2("--bfile", tmp_path / "new", "--set-all-var-ids", "@:#:$1:$2", *scoring, "--out", tmp_path / "s")
    sums = pd.read_csv(tmp_path / "s.sscore", sep="\t")["SCORE1_SUM"]
    np.testing.assert_allclose(sums + model.intercept_, model.predict(new), atol=1e-4)


@pytest.mark.parametrize(
    ("chromosome", "options", "message"),
    [
        ("MT", {}, "counts 0 to 1"),
        ("24", {}, "counts 0 to 1"),
        ("1", {"genome_build": "GRCh38"}, "has no effect"),
        ("1", {"format": "pgs", "genome_build": "b37"}, "not 'b37'"),
    ],
)
def test_exports_that_other_programs_would_misread_warn(chromosome, options, message, data, tmp_path):
    model = fitted(tmp_path, data, [(chromosome, *variant[1:]) for variant in VARIANTS])
    with pytest.warns(UserWarning, match=message):
        model.export(tmp_path / "w", **options)


def test_variants_of_unknown_position_in_exports(data, tmp_path):
    model = fitted(tmp_path, data, [(c, name, -9, a, b) for c, name, _, a, b in VARIANTS])
    with pytest.warns(UserWarning, match="negative position. plink2 skips"):
        model.export(tmp_path / "w")
    with pytest.raises(ValueError, match="have no position"):
        model.export(tmp_path / "w", ids="position")
    assert pd.read_csv(model.export(tmp_path / "p", "pgs")[0], sep="\t", comment="#")["chr_position"].isna().all()


def test_codings_that_may_differ_are_reported(data, tmp_path, caplog):
    model = fitted(tmp_path, data)
    with pytest.warns(UserWarning, match="-1, which is missing only in int8"):
        model.predict(data[0].astype(int))
    model.predict(pd.DataFrame(data[1], columns=[variant[1] for variant in VARIANTS]))
    assert "Only one of the model and X names its alleles" in caplog.text


def test_a_refit_says_which_variants_are_flipped_or_absent(data, tmp_path):
    model = fitted(tmp_path, data)
    first, second = model.selected_features().index[:2]
    variants = list(VARIANTS)
    variants[first], variants[second] = (*VARIANTS[first][:3], "G", "A"), (2, "other", 5, "A", "G")
    store = convert(write_bed(tmp_path / "new", data[0], data[2], variants=variants), tmp_path / "new.zarr")
    with pytest.warns(UserWarning, match="other allele|left out|optimistic") as raised:
        quantile_effects(store, features=model, tau=0.5)
    assert [str(warning.message) for warning in raised][:2] == [
        f"1 of the model's features ('rs{second}') are left out of the refit: absent.",
        f"X counts the other allele of 1 variants ('rs{first}'), so their effects have the other sign.",
    ]


def test_shared_levels_export_equal_weights_and_their_own_intercepts(data, tmp_path):
    bed = write_bed(tmp_path / "shared", data[0], data[2], variants=VARIANTS)
    model = DaskFSQR([0.2, 0.8], shared=True, alpha=0.05).fit(bed)
    weights, _, effects = (pd.read_csv(path, sep="\t") for path in model.export(tmp_path / "w"))
    np.testing.assert_allclose(weights[["tau_0.2", "tau_0.8"]].T, model.coef_[:, model.coef_[0] != 0])
    np.testing.assert_allclose(effects[["tau_0.2", "tau_0.8"]], [model.intercept_])


def test_an_unknown_second_allele_is_reported_at_export(data, tmp_path):
    with pytest.warns(UserWarning, match="no known second allele"):
        fitted(tmp_path, data, [(*variant[:4], ".") for variant in VARIANTS]).export(tmp_path / "w")


def test_another_strand_is_named(data, tmp_path):
    new = write_bed(tmp_path / "new", data[0], variants=[(c, name, at, "T", "C") for c, name, at, _, _ in VARIANTS])
    with pytest.raises(ValueError, match="other strand.*--flip"):
        fitted(tmp_path, data).predict(new)


def test_the_codes_23_to_26_are_letters_only_in_humans():
    def written(names, position=1000):
        return plink_chromosomes(pd.DataFrame({"chromosome": names, "position": position})).tolist()

    assert written(["chr01", "23", "chrM", "chrUn_x"]) == ["1", "X", "MT", "chrUn_x"]
    assert written(["23", "24", "29"]) == ["23", "24", "29"]
    assert (written(["23", "26"]), written(["23", "26"], 4e7), written(["25"], 4e7)) == (
        ["X", "MT"],
        ["23", "26"],
        ["25"],
    )
