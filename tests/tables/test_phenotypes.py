"""Tables and lists as geneticists have them."""

import datetime

import numpy as np
import pandas as pd
import pytest
from support import genotypes, write_bed

from fsqrppa_dask import DaskFSQR, convert, load_model
from fsqrppa_dask.cli.main import main
from fsqrppa_dask.data.cohort import Cohort
from fsqrppa_dask.data.matrix import InMemory
from fsqrppa_dask.data.names import expand_names
from fsqrppa_dask.opening.inputs import as_cohort
from fsqrppa_dask.tables.cells import TableOptions
from fsqrppa_dask.tables.lists import listed
from fsqrppa_dask.tables.phenotypes import with_tables

IDS, HEIGHT = ["3", "1", "4", "2"], [170.5, 181, 165, 159]
TABLE = pd.DataFrame({"FID": ["10", "20", "30", "40"], "IID": IDS, "height": HEIGHT})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def people(ids=IDS):
    return Cohort(InMemory(np.ones((len(ids), 1))), pd.DataFrame({"sample_id": ids}))


def saved(text, name="t.txt"):
    with open(name, "w") as file:
        file.write(text)
    return name


def traits(source, response=None, ids=IDS, **options):
    return with_tables(people(ids), source, None, response, TableOptions(**options))


def from_r(separator, quote, header=True):
    lines = [TABLE.columns] * header + [[str(i + 1), *map(str, row)] for i, row in enumerate(TABLE.values)]
    return saved("".join(separator.join(f"{quote}{cell}{quote}" for cell in line) + "\n" for line in lines))


def workbook():
    with pd.ExcelWriter("t.xlsx") as book:
        pd.DataFrame().to_excel(book, sheet_name="empty")
        TABLE.astype({"IID": int}).to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
        book.sheets["data"]["B1"] = "Heights in 2009"
    return "t.xlsx"


FORMS = {
    "write.table": lambda: from_r(" ", '"'),
    "write.table with tabs, no quotes": lambda: from_r("\t", ""),
    "write.table with commas": lambda: from_r(",", '"'),
    "write.table without a header": lambda: from_r(" ", '"', header=False),
    "saved twice by pandas": lambda: saved(TABLE.reset_index(names="Unnamed: 0").to_csv(index=False)),
    "Oxford": lambda: saved(
        "ID_1 ID_2 missing height\n0 0 0 P\n" + "".join(f"{f} {i} 0.01 {y}\n" for f, i, y in TABLE.values), "t.sample"
    ),
    "Excel": workbook,
    "Parquet": lambda: [TABLE.astype({"IID": float}).to_parquet("t.parquet"), "t.parquet"][1],
    "Parquet with an index": lambda: [TABLE.set_index("IID")[["height"]].to_parquet("t.pq"), "t.pq"][1],
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_one_trait(form):
    cohort = traits(FORMS[form]())
    assert cohort.phenotypes.to_dict("list") == {cohort.response: HEIGHT}


def test_row_names_before_an_empty_last_column():
    rows = "".join(f"{k + 1}\t{i}\t{i}\t{y}\t\n" for k, (i, y) in enumerate(zip(IDS, HEIGHT, strict=True)))
    assert traits(saved("FID\tIID\theight\tlater\n" + rows), "height").phenotypes["height"].tolist() == HEIGHT


def test_discrete_columns_of_an_oxford_file_are_labels():
    table = traits(saved("ID batch y\n0 D P\n1 1 2.5\n2 3 NA\n", "t.sample")).phenotypes
    assert table["batch"].cat.categories.tolist() == ["1", "3"]


@pytest.mark.parametrize("name", ["t.tsv", "t.parquet"])
def test_only_the_columns_that_are_needed_count(name, monkeypatch):
    wide = TABLE.assign(bad=["declined", "1", "2", "3"], codes="1,2", **{f"x{j}": j for j in range(20)})
    wide.to_parquet(name) if name.endswith("parquet") else wide.to_csv(name, sep="\t", index=False)
    table = traits(name, "height").phenotypes
    assert (table["height"].tolist(), "bad" in table, "x19" in table) == (HEIGHT, False, True)
    with pytest.raises(ValueError, match="line 2: 'declined'"):
        traits(name, "bad")
    monkeypatch.setattr("fsqrppa_dask.tables.phenotypes.MOST_CELLS", 20)
    cohort = with_tables(people(), name, None, "height", TableOptions(), ["x1-x2"])
    assert list(cohort.phenotypes) == ["height", "x1", "x2"]
    with pytest.raises(ValueError, match=f"^{name} has no phenotype column 'Hieght'. Did you mean 'height'"):
        traits(name, "Hieght")


def test_ids_that_were_taken_for_numbers():
    ids = ["100000", "0042", "7", "1200000"]
    text = 'IID,y\n1e+05,1\n42,2\n7.0,3\n"1,200,000",4\n'
    with pytest.warns(UserWarning, match="4 IDs of X .* taken to be the same"):
        assert traits(saved(text), ids=ids).phenotypes["y"].tolist() == [1, 2, 3, 4]
    with pytest.warns(UserWarning, match="2 IDs of X"):
        assert listed(people(ids), "sample_id", saved("1e+05\n42\n"), "remove", TableOptions()).sum() == 2
    with pytest.raises(ValueError, match="1.23457E.11.*rounded away"):
        listed(people(["123456789012", "5"]), "sample_id", saved("1.23457E+11\n5\n"), "remove", TableOptions())


@pytest.mark.parametrize(
    "line", ["{0}", '"{0}"', "{0}\t{0}", "{0} {0}", "f,{0}", "f {0}", '"f" "{0}"', "{0};case", "f\t{0}\t0\t0\t1\t-9"]
)
def test_lists_of_ids_with_spaces(line):
    ids = ["plot 1", "plot 2", "1", "2", "plot"]
    file = saved(f"{line.format('plot 1')}\n{line.format('plot 2')}\n")
    found = listed(
        people(ids[:2] + ["x"] * 3 if "{0} {0}" in line or line == "f {0}" else ids),
        "sample_id",
        file,
        "keep",
        TableOptions(),
    )
    assert found.tolist() == [True, True, False, False, False]


@pytest.mark.parametrize("text", ['"FID" "IID"\n"1" "9" "3"\n"2" "9" "4"\n', "1 9 3\n2 9 4\n", "1 3\n2 4\n3 99\n"])
def test_row_numbers_in_a_list_are_no_ids(text):
    assert listed(people(), "sample_id", saved(text), "keep", TableOptions()).tolist() == [True, False, True, False]


@pytest.mark.parametrize(("repeats", "expected"), [("first", [1, 40]), ("last", [3, 44]), ("mean", [2, 42])])
@pytest.mark.parametrize("as_file", [True, False])
def test_repeated_measures(repeats, expected, as_file):
    visits = pd.DataFrame({"IID": ["1", "1", "1", "2"], "y": [np.nan, 1, 3, 5], "age": [30, 40, 44, 50]})
    source = saved(visits.to_csv(index=False)) if as_file else visits
    assert traits(source, "y", ["1", "2"], repeats=repeats).phenotypes.values.tolist() == [expected, [5, 50]]
    with pytest.raises(ValueError, match="repeated measures.*'first', 'last' or 'mean'"):
        traits(source, "y", ["1", "2"])


def test_missing_codes_and_detection_limits(caplog):
    file = saved("IID y site\n3 -1.0 a\n1 <170 -3\n4 200 b\n2 refused a\n")
    table = traits(file, "y", missing=[-1, "-3", "refused"]).phenotypes
    assert "1 values at a detection limit ('<170') are read as censored" in caplog.text
    np.testing.assert_array_equal(table["y"], [np.nan, 170, 200, np.nan])
    assert table["site"].isna().tolist() == [False, True, False, False]
    assert traits(TABLE, missing=[165]).phenotypes["height"].isna().tolist() == [False, False, True, False]


DAYS = pd.date_range("2009-12-20", periods=20)


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d", "%Y-%m-%d %H:%M", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", None]
)
def test_dates_become_years(spelling):
    ids = [f"s{i}" for i in range(20)]
    table = pd.DataFrame({"IID": ids, "visit": DAYS.strftime(spelling) if spelling else DAYS})
    table.to_excel("t.xlsx", index=False)
    for source in table, saved(table.to_csv(index=False)), "t.xlsx":
        np.testing.assert_allclose(traits(source, ids=ids).phenotypes["visit"], 2010 + np.arange(-12, 8) / 365)


def test_dates_whose_order_is_not_clear():
    days = [datetime.date(2009, month, day) for month in (1, 2, 3, 4) for day in (5, 6, 7, 8)]
    ids = [f"s{i}" for i in range(16)]
    file = saved(pd.DataFrame({"IID": ids, "visit": [f"{day:%d/%m/%Y}" for day in days]}).to_csv(index=False))
    with pytest.raises(ValueError, match="t.txt: .*day, month or century of '05/01/2009'"):
        traits(file, ids=ids)
    assert traits(file, ids=ids, categorical=["visit"]).phenotypes["visit"].nunique() == 16


def test_ranges_of_columns():
    columns = ["age", "bmi", "a-b", "PC1", "PC10", "PC2", "PC3", "a", "b"]
    for text in "PC1-PC3", "PC{1:3}", "PC1-3":
        assert expand_names([text], columns) == ["PC1", "PC2", "PC3"]
    assert expand_names(["age-a-b", "a-b", "x-y"], columns) == ["age", "bmi", "a-b", "a-b", "x-y"]


def test_chromosomes_whose_samples_differ(rng, tmp_path):
    calls, _, y = genotypes(rng, 30, 8)
    ids = [f"s{i}" for i in range(30)]
    files = [
        write_bed(tmp_path / "chr1", calls[:, :5], y),
        write_bed(tmp_path / "chrX", calls[:1:-1, 5:], ids=ids[:1:-1]),
    ]
    with pytest.raises(ValueError, match="differ in 2 samples.*--keep"):
        convert(files, "s.zarr")
    for choice in {"keep": "chrX.fam"}, {"remove": ids[:2]}:
        matrix = as_cohort(convert(files, "s.zarr", overwrite=True, **choice)).matrix
        np.testing.assert_array_equal(matrix.read(0, 8), calls[2:])
    assert main(["fit", *map(str, files), "--keep", "chrX.fam", "--alpha", "0.1", "--out", "m"]) == 0


def test_repeated_options_and_the_log(rng, tmp_path, capsys):
    calls, _, y = genotypes(rng, 40, 8)
    write_bed(tmp_path / "g", calls, np.r_[y[:-2], -1, -3])
    write_bed(tmp_path / "few", calls[:, :3])
    for name in "ab":
        saved(f"IID {name}\n" + "".join(f"s{i} {rng.normal()}\n" for i in range(40)), name)
    lists = "--remove", saved("s0\n", "r 1"), "--remove", saved("s1\n", "r2"), "--extract", "few.bim"
    options = "--covar a --covar b --missing -1,-3 --alpha 0.1 -q --out m"
    words = ["fit", "g.bed", *lists, *options.split()]
    assert main(words) == 0
    model, log = load_model("m"), (tmp_path / "m.log").read_text()
    assert (model.n_samples_, model.n_features_in_, model.covariate_names_) == (36, 3, ["a", "b"])
    for part in "fsqrppa-dask 0.", "fsqr fit g.bed --remove 'r 1'", "(covar): b,", "Dropped 2 of 40", "36 fitted":
        assert part in log
    assert main([*words, "--tau", "2"]) == 1
    assert (tmp_path / "m.log").read_text() == log
    with pytest.raises(SystemExit):
        main([*words, "--groups", "a", "--groups", "b"])
    assert "--groups is given twice" in capsys.readouterr().err


@pytest.fixture
def trained(rng):
    X = rng.normal(size=(200, 3))
    frame = pd.DataFrame(
        {"SEX": rng.integers(0, 2, 200), "age": rng.uniform(40, 70, 200), "site": rng.choice(["A", "B"], 200)}
    )
    DaskFSQR(alpha=0.1).fit(X, X[:, 0] + frame["SEX"] + (frame["site"] == "B"), covariates=frame).save("m")
    return load_model("m"), X, frame


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"SEX": lambda own: own["SEX"] + 1}, "'SEX' has the values 1, 2 here, and had only 0, 1"),
        ({"age": lambda own: own["age"] * 12}, "'age' runs from 48.*units"),
        ({"age": lambda own: (own["age"] - 55) / 9}, "'age' runs from -1"),
        ({"age": lambda own: own["age"].mask(own.index == 3, 999)}, "'age' runs from .* to 999"),
    ],
)
def test_covariates_in_another_coding_are_pointed_out(change, message, trained):
    model, X, frame = trained
    model.predict(X[:1], frame[:1])
    model.predict(X, frame.assign(age=60, SEX=1))
    with pytest.warns(UserWarning, match=message):
        model.predict(X, frame.assign(**change))


def test_the_sex_of_a_fam_file_and_levels_in_another_case(trained):
    model, X, frame = trained
    with pytest.raises(ValueError, match="'SEX' is coded 1 and 2 here"):
        model.predict(X, frame.assign(SEX=pd.Categorical(["1"] * 200)))
    with pytest.warns(UserWarning, match="'a', 'b', which differ only by case"):
        np.testing.assert_array_equal(
            model.predict(X, frame.assign(site=frame["site"].str.lower())), model.predict(X, frame)
        )
    with pytest.warns(UserWarning, match=r"differ only by case or spaces \('A', 'a '\)"):
        DaskFSQR(alpha=0.1).fit(X, X[:, 0], covariates=frame["site"].mask(frame.index < 9, "a "))


@pytest.mark.parametrize("separator", ["\t", ","])
@pytest.mark.parametrize("marks", [('"', '"'), ('"tall', '6ft 2"')])
def test_stray_quotes_do_not_join_rows(marks, separator):
    lines = ["IID,note,height", "3,ok,1", f"1,{marks[0]},2", "4,ok,3", f"2,{marks[1]},4"]
    with pytest.raises(ValueError, match="line 3: a quoted cell takes in the rows up to line 5"):
        traits(saved("\n".join(lines).replace(",", separator)), "height")
    note = saved('IID,note,height\n3,"two\nlines, quoted",1\n1,ok,2\n4,ok,3\n2,ok,4\n')
    assert traits(note, "height").phenotype("height").tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("text", ["eid\tbatch\n3\t1\n4\t2\n", "IID,why\n3,1\n4,2\n", "3 3\n4 4\n", "3 4 4\n"])
def test_lists_with_other_numbers_beside_the_ids(text):
    cohort = Cohort(people().matrix, pd.DataFrame({"sample_id": IDS, "family_id": IDS}))
    assert listed(cohort, "sample_id", saved(text), "remove", TableOptions()).tolist() == [True, False, True, False]
    with pytest.raises(ValueError, match="two columns hold sample IDs"):
        listed(cohort, "sample_id", saved("3 1\n4 2\n"), "remove", TableOptions())


@pytest.mark.parametrize("text", ["a b d\n", "a,b,d,absent", "a b\nd\n"])
def test_variants_side_by_side(text):
    cohort = Cohort(InMemory(np.ones((1, 4))), features=pd.DataFrame({"feature_id": list("abcd")}))
    assert listed(cohort, "feature_id", saved(text), "extract", TableOptions()).tolist() == [True, True, False, True]


def test_two_ids_that_became_one_number_are_no_repeated_measures():
    with pytest.raises(ValueError, match="lacks the IDs '1.10'"):
        traits(saved("IID y\n1.1 5\n1.1 6\n1.2 7\n"), ids=["1.1", "1.10", "1.2"], repeats="mean")
    with pytest.warns(UserWarning, match="only as numbers"):
        assert traits(saved("IID y\n1.2 5\n1.1 6\n"), ids=["1.10", "1.2"]).phenotype("y").tolist() == [6, 5]


@pytest.mark.parametrize("header", ["X.FID IID V3", "V1 V2 V3"])
def test_ids_under_the_names_that_r_gives_are_no_covariates(header):
    table = saved(header + "\n" + TABLE.to_csv(sep=" ", header=False, index=False))
    cohort = with_tables(people(), None, table, None, TableOptions())
    assert (cohort.covariates, cohort.phenotype("V3").tolist()) == (("V3",), HEIGHT)


def test_a_repeated_name_or_a_split_cell_is_named_only_where_it_matters():
    assert list(traits(saved("IID,a,a,y\n3,0,0,1\n1,0,0,2\n"), "y").phenotypes) == ["y"]
    with pytest.raises(ValueError, match="line 2, has 4 values"):
        traits(saved("IID seen y\n3 2009-01-02 10:00 1\n1 2009-01-03 11:00 2\n"), "y")


@pytest.mark.parametrize("spelling", ["%Y-%m", "%m/%Y", "%b %Y"])
def test_months_become_years(spelling):
    months = pd.date_range("2008-01-01", periods=30, freq="MS")
    table = pd.DataFrame({"IID": [f"s{i}" for i in range(30)], "seen": months.strftime(spelling)})
    years = traits(saved(table.to_csv(index=False)), ids=table["IID"]).phenotype("seen")
    np.testing.assert_allclose(years, 2008 + (np.arange(30) + 0.5) / 12, atol=0.01)


def test_covariates_that_would_be_misread_at_prediction(rng, tmp_path):
    calls, _, y = genotypes(rng, 200, 5)
    bed, dose = write_bed(tmp_path / "g", calls, y), rng.lognormal(size=200)
    frame = pd.DataFrame({"IID": [f"s{i}" for i in range(200)], "dose": dose, "site": np.tile(["1", "2"], 100)})
    model = DaskFSQR(alpha=0.05).fit(bed, y + dose, covariates=frame)
    expected = model.predict(bed, frame.drop(columns="IID"))
    np.testing.assert_array_equal(model.predict(bed, frame[::-1].reset_index(drop=True)), expected)
    with pytest.warns(UserWarning, match="taken for those"):
        np.testing.assert_array_equal(model.predict(bed, frame.assign(site=frame["site"] + ".0")), expected)
    with pytest.warns(UserWarning, match="never negative in training"):
        model.predict(bed, frame.assign(dose=np.log(dose)))
    with pytest.warns(UserWarning, match="'never'.* among its numbers"):
        DaskFSQR(alpha=0.05).fit(bed, covariates=pd.Series(["never"] * 180 + list(map(str, range(20)))))
    with pytest.warns(UserWarning, match="here -1 is a value"):
        DaskFSQR(alpha=0.05).fit(calls.astype(int), y)
