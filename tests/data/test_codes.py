"""Codes for missing are pointed out, and real values are left in peace."""

import logging

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from support import genotypes, write_bed

from fsqrppa_dask import DaskFSQR, convert, quantile_scan, write_store
from fsqrppa_dask.cli.main import main
from fsqrppa_dask.data.codes import codes_among, codes_among_features

N = 300
IDS = [f"s{i}" for i in range(N)]
TRAITS = {
    "height": lambda rng: rng.normal(170, 9, N).round(),
    "z": lambda rng: rng.normal(size=N),
    "change": lambda rng: rng.normal(0, 8, N).round(),
    "wide": lambda rng: rng.normal(0, 40, N).round(2),
    "skewed": lambda rng: rng.lognormal(3, 0.8, N).round(1),
    "age": lambda rng: rng.integers(18, 90, N),
    "old age": lambda rng: np.r_[rng.normal(80, 7, N - 1).round(), 99],
    "count": lambda rng: rng.poisson(3, N),
    "mostly zero": lambda rng: rng.gamma(2, 9, N).round() * (rng.random(N) < 0.3),
    "five grades": lambda rng: rng.integers(1, 6, N),
    "nine grades": lambda rng: rng.integers(1, 10, N),
    "odd grades": lambda rng: 2 * rng.integers(0, 5, N) + 1,
    "contrast": lambda rng: rng.integers(-1, 2, N),
    "capped": lambda rng: rng.normal(90, 8, N).round().clip(max=99),
}
MARKERS = {
    "diploid": lambda rng, q: rng.binomial(2, q),
    "inbred": lambda rng, q: 2 * rng.binomial(1, q),
    "centred": lambda rng, q: rng.binomial(2, q) - 1,
    "triploid": lambda rng, q: rng.binomial(3, q),
    "tetraploid": lambda rng, q: rng.binomial(4, q),
    "centred tetraploid": lambda rng, q: rng.binomial(4, q) - 2,
    "counts": lambda rng, q: rng.poisson(4 * q),
    "dosages": lambda rng, q: 2 * rng.beta(q, 1 - q),
    "measurements": lambda rng, q: rng.normal(q, 5),
}


def markers(rng, kind, code=None):
    values = MARKERS[kind](rng, np.tile(rng.uniform(0.05, 0.5, 40), (N, 1))).astype(float)
    return values if code is None else np.where(rng.random(values.shape) < 0.03, code, values)


def table(path, values, **columns):
    pd.DataFrame(values, pd.Index(IDS, name="line")).add_prefix("m").assign(**columns).to_csv(path)
    return path


def stored(store, name="X"):
    return xr.open_zarr(store, mask_and_scale=False)[name].values


@pytest.mark.parametrize("kind", TRAITS)
def test_real_traits_raise_no_alarm(kind, rng):
    assert not any(codes_among(TRAITS[kind](rng).astype(float)) for _ in range(50))


@pytest.mark.parametrize(
    ("kind", "planted"),
    [
        ("height", [-999]), ("height", [-1]), ("height", [99]), ("height", [-9, 888, 999]), ("z", [-9]), ("z", [9]),
        ("z", [-99.9]), ("wide", [-9]), ("skewed", [-1]), ("skewed", [9999]), ("age", [99]), ("count", [-7, -3, -1]),
        ("mostly zero", [-818, -121]), ("five grades", [7, 9]), ("nine grades", [-1]), ("contrast", [-9]),
    ],
)  # fmt: skip
def test_codes_in_traits(kind, planted, rng):
    assert codes_among(np.r_[TRAITS[kind](rng), np.repeat(planted, 25), np.nan]) == planted


@pytest.mark.parametrize("kind", MARKERS)
def test_real_features_raise_no_alarm(kind, rng):
    assert not any(codes_among_features(markers(rng, kind)) for _ in range(10))


def test_without_any_call_nothing_is_a_code():
    assert not codes_among_features(np.full((N, 4), 3.0))


@pytest.mark.parametrize(
    ("kind", "code"),
    [
        *(("diploid", code) for code in (-1, 3, 5, 9, -9, -127)), ("inbred", 3), ("centred", 9), ("centred", -9),
        ("tetraploid", -1), ("tetraploid", 9), ("dosages", -1), ("counts", -999), ("measurements", -999),
    ],
)  # fmt: skip
def test_codes_in_features(kind, code, rng):
    assert codes_among_features(markers(rng, kind, code)) == [code]


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, sp.csc_array, lambda values: values.astype(np.int8)])
def test_a_fit_names_a_code_among_calls(form, rng):
    with pytest.warns(UserWarning, match=r"X holds 9 in .*--missing=9") as said:
        DaskFSQR(alpha=0.1).fit(form(markers(rng, "diploid", 9)), rng.normal(size=N))
    assert len(said) == 1


def test_the_last_columns_of_a_large_matrix_are_looked_at(rng, monkeypatch):
    monkeypatch.setattr("fsqrppa_dask.data.matrix._STRETCH_CELLS", 3 * N)
    X = markers(rng, "diploid")
    X[:9, -1] = 9
    with pytest.warns(UserWarning, match="columns '39'"):
        DaskFSQR(alpha=0.1).fit(X, rng.normal(size=N))


@pytest.mark.parametrize("use", [DaskFSQR(alpha=0.1).fit, quantile_scan])
def test_arrays_and_frames_are_reviewed_once(use, rng):
    X, y = markers(rng, "diploid"), np.r_[[-999] * 9, rng.normal(size=N - 9)]
    covariates = pd.DataFrame({"age": np.r_[TRAITS["age"](rng)[4:], [999] * 4], "site": ["a", "b", "-3"] * (N // 3)})
    with pytest.warns(UserWarning, match="kept as a value") as said:
        use(X, y, covariates=covariates)
    trait, others = (str(warning.message) for warning in said)
    assert "-999 in 'y' (9 of 300 rows)" in trait
    assert "999 in 'age' (4 of 300 rows); -3 in 'site'" in others


def test_the_remedy_works_on_a_store(tmp_path, rng, capsys):
    y, store = np.r_[[-999] * 60, rng.normal(size=N - 60)], str(tmp_path / "s.zarr")
    with pytest.warns(UserWarning, match="--missing=-999"):
        write_store(store, markers(rng, "diploid"), y)
    command = ["fit", store, "--alpha", "0.1", "--out", str(tmp_path / "m.fsqr")]
    assert main(command) == 0
    assert capsys.readouterr().err.count("-999 in 'y'") == 1
    assert main([*command, "--missing=-999"]) == 0
    said = capsys.readouterr().err
    assert "Dropped 60 of 300" in said
    assert "warning" not in said


@pytest.mark.parametrize("code", [9, -1, 3, "NC"])
def test_declared_codes_in_a_table_of_calls(code, tmp_path, rng):
    calls, _, y = genotypes(rng, N, 20)
    source = table(tmp_path / "x.csv", np.where(calls < 0, str(code), calls.astype(str)), y=y)
    np.testing.assert_array_equal(stored(convert(source, tmp_path / "s.zarr", response="y", missing=[code])), calls)


def test_declared_codes_in_parquet(tmp_path, rng):
    pytest.importorskip("pyarrow")
    calls, floats, _ = genotypes(rng, N, 20)
    pd.DataFrame(calls).add_prefix("m").to_parquet(source := tmp_path / "x.parquet")
    with pytest.warns(UserWarning, match="X holds -1"):
        convert(source, tmp_path / "a.zarr")
    np.testing.assert_array_equal(stored(convert(source, tmp_path / "b.zarr", missing=-1)), floats)


def test_a_code_for_the_traits_spares_centred_markers(tmp_path, rng):
    X, pheno = markers(rng, "centred"), pd.DataFrame({"IID": IDS, "y": np.r_[-1, TRAITS["height"](rng)[1:]]})
    with pytest.warns(UserWarning, match="-1 fits among the other values, so it is not read as missing"):
        store = convert(table(tmp_path / "x.csv", X), tmp_path / "s.zarr", pheno=pheno, missing=[-1, -3])
    np.testing.assert_array_equal(stored(store), X)
    assert np.isnan(stored(store, "phenotypes")).sum() == 1


def test_a_code_for_the_calls_takes_no_grade_in_silence(tmp_path, rng):
    pd.DataFrame({"IID": IDS, "grade": TRAITS["nine grades"](rng)}).to_csv(pheno := tmp_path / "p.csv", index=False)
    with pytest.warns(UserWarning, match="in 'grade', 9 is read as missing .* fits among the other values"):
        convert(table(tmp_path / "x.csv", markers(rng, "diploid", 9)), tmp_path / "s.zarr", pheno=pheno, missing=9)


def test_minus_nine_in_a_fam_is_a_note_unless_it_may_be_real(tmp_path, rng, caplog):
    calls = genotypes(rng, N, 5)[0]
    with caplog.at_level(logging.WARNING):
        convert(write_bed(tmp_path / "a", calls, np.r_[-9, TRAITS["z"](rng)[1:]]), tmp_path / "a.zarr")
    assert "-9 is read as missing" in caplog.text
    with pytest.warns(UserWarning, match="run through -9"):
        convert(write_bed(tmp_path / "b", calls, np.r_[-9, TRAITS["change"](rng)[1:]]), tmp_path / "b.zarr")
