"""Phenotype and covariate tables as programs and people write them."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fsqrppa_dask.data.cohort import Cohort
from fsqrppa_dask.data.matrix import InMemory
from fsqrppa_dask.tables.cells import TableOptions
from fsqrppa_dask.tables.phenotypes import with_tables

IDS = ["007", "7", "b", "c", "absent"]
CLEAN = "FID IID height site\nf c 1.75 Malmö\nf 007 -2.5 Lund\nf extra 3 Lund\nf 7 NA Lund\nf b 1000 NA\n"
HEIGHT, SITE = [-2.5, np.nan, 1000, 1.75, np.nan], ["Lund", "Lund", None, "Malmö", None]


def read(tmp_path, content, ids=IDS, families="f", name="t.txt", **options):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    cohort = Cohort(InMemory(np.ones((len(ids), 1))), pd.DataFrame({"sample_id": ids, "family_id": families}))
    return with_tables(cohort, path, None, None, TableOptions(**options))


def texts(column):
    return [None if pd.isna(value) else value for value in column]


def each_line(change, text=CLEAN):
    return "".join(change(line.split()) + "\n" for line in text.splitlines())


def as_r(separator, row_names):
    rows = [
        [cell if cell == "NA" or (j == 1 and i) else f'"{cell}"' for j, cell in enumerate(line.split()[1:])]
        for i, line in enumerate(CLEAN.splitlines())
    ]
    return "".join(
        separator.join([*([f'"{i}"'] if i else row_names), *row]) + "\n" for i, row in enumerate(rows)
    ).replace("IID", "who")


COMMAS, TABS = CLEAN.replace(" ", ","), CLEAN.replace(" ", "\t")
FORMS = {
    "clean": CLEAN,
    "#FID": "#" + TABS,
    "#IID": "#" + each_line(lambda cells: "\t".join(cells[1:])),
    "IID": each_line(lambda cells: " ".join(cells[1:])),
    "lower case": CLEAN.replace("FID IID", "fid iid"),
    "another ID column, last": each_line(lambda c: ",".join([c[2], c[3], c[1]])).replace("IID", "mouse"),
    "aligned": each_line(lambda cells: "".join(f"{cell:>9}" for cell in cells)),
    "tabs and spaces": each_line(lambda c: f"{c[0]} {c[1]}\t{c[2]}\t{c[3]}"),
    "some rows with spaces": TABS.replace("f\tb\t", "f b "),
    "commas and spaces": CLEAN.replace(" ", ", "),
    "semicolons and decimal commas": CLEAN.replace(" ", ";").replace(".", ","),
    "tabs and decimal commas": TABS.replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(".", ","),
    "quoted decimal commas": each_line(lambda cells: ",".join(f'"{cell}"' for cell in cells), CLEAN.replace(".", ",")),
    "trailing separators": COMMAS.replace("\n", ",\n"),
    "trailing separators below the header": TABS.replace("\n", "\t\n").replace("site\t", "site"),
    "write.csv": as_r(",", ['""']),
    "write.table": as_r(" ", []),
    "empty cells": COMMAS.replace("NA", ""),
    "empty cells between tabs": TABS.replace("NA", ""),
    "dots": CLEAN.replace("NA", "."),
    "NaN": CLEAN.replace("NA", "NaN"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "blank rows": "\n" + COMMAS.replace("\n", "\n\n,,,\n"),
    "title": "Measured in spring, by hand\n\n" + COMMAS,
    "title in a cell": "Heights,,,\n" + COMMAS,
    "title of four words": "Heights of the cohort\n" + CLEAN,
    "comments": "## made by a script\n# in metres\n" + TABS,
    "sep=": "sep=;\n" + CLEAN.replace(" ", ";"),
    "Unicode minus": CLEAN.replace("-", "−"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": TABS.encode("utf-16"),
    "UTF-16 without a mark": TABS.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_ordinary_form_reads_as_the_clean_file(form, tmp_path):
    cohort = read(tmp_path, FORMS[form])
    assert (list(cohort.phenotypes), cohort.response) == (["height", "site"], "height")
    np.testing.assert_array_equal(cohort.phenotypes["height"], HEIGHT)
    assert texts(cohort.phenotypes["site"]) == SITE


@pytest.mark.parametrize("first", [0, 1])
def test_no_header(first, tmp_path):
    cohort = read(tmp_path, each_line(lambda cells: " ".join(cells[first:]), CLEAN.split("\n", 1)[1]))
    assert (list(cohort.phenotypes), cohort.response) == (["PHENO1", "PHENO2"], "PHENO1")
    np.testing.assert_array_equal(cohort.phenotypes["PHENO1"], HEIGHT)


def test_a_fam_with_more_traits(tmp_path):
    cohort = read(tmp_path, "f 007 0 0 1 1.5 NA\nf 7 0 0 2 2.5 4\n", name="t.fam")
    np.testing.assert_array_equal(cohort.phenotypes[["PHENO1", "PHENO2"]][:2], [[1.5, np.nan], [2.5, 4]])


def test_legacy_code_pages(tmp_path):
    with pytest.warns(UserWarning, match="read as Windows-1252: line 2"):
        assert texts(read(tmp_path, CLEAN.encode("cp1252")).phenotypes["site"]) == SITE
    assert texts(read(tmp_path, CLEAN.encode("mac-roman"), encoding="mac-roman").phenotypes["site"]) == SITE


def test_minus_nine(tmp_path):
    nines = CLEAN.replace("NA", "-9")
    with pytest.warns(UserWarning, match=r"-9 is read as missing.*height \(1\), site \(1\).*minus_nine=False"):
        table = read(tmp_path, nines).phenotypes
    np.testing.assert_array_equal(table["height"], HEIGHT)
    assert texts(table["site"]) == SITE
    assert read(tmp_path, nines, minus_nine=False).phenotypes["height"][1] == -9
    assert read(tmp_path, "id,y\n7,-9\nb,3\n").phenotypes["y"][1] == -9
    assert np.isnan(read(tmp_path, "id,y\n7,-9\nb,3\n", minus_nine=True).phenotypes["y"][1])


def test_declared_categories_keep_their_text(tmp_path):
    table = read(tmp_path, "IID batch\n007 01\n7 1\nb 2b\n", categorical=["batch"]).phenotypes
    assert texts(table["batch"]) == ["01", "1", "2b", None, None]


def test_families_tell_repeated_ids_apart(tmp_path):
    table = read(tmp_path, "FID IID y\nb 1 2\na 1 1\n", ids=["1", "1"], families=["a", "b"]).phenotypes
    assert table["y"].tolist() == [1, 2]


def test_ids_that_a_spreadsheet_changed_are_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="'007'.*leading zeros"):
        read(tmp_path, "id,y\n7,1\n12,2\n", ids=["007", "12"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1000", "tall"), "line 6: 'tall' in the numeric column 'height'"),
        (CLEAN.replace("1000", "inf"), "line 6: 'inf'"),
        (CLEAN.replace("1000", "1_000"), "line 6: '1_000'"),
        ("id,y\n7,12%\nb,5%\n", "line 2: '12%'"),
        ("id;y\n7;1,5\nb;1.234\n", "line 3: '1.234'.*decimal comma"),
        ("id\ty\n7\t1,234\nb\t12\n", "'1,234', whose comma may mark decimals or thousands"),
        ("id,y\n7,1,5\nb,2,5\n", "line 2, has 3 values where the table has 2"),
        (CLEAN.replace(" Malmö", ""), "line 2, has 3 values where the table has 4"),
        (CLEAN + "f b 2 Lund\n", r"repeat \('f b'\)"),
        ("id,y\nx,1\nz,2\n", r"No sample ID of .*'x', 'z'.*'007'"),
        ("who,y\nx,1\nz,2\n", r"No column of .* holds the sample IDs"),
        ("child,mother,y\n7,b,1\nb,c,2\nc,7,3\n", "'child', 'mother' all hold sample IDs"),
        ("id,y,y\n7,1,2\n", "column names 'y' repeat"),
        ('id,y,z\n7,1,a\nb,2,"b\nc,3,c\n', "line 3.*quotation mark"),
        ("", "is empty"),
        ("FID IID y\n", "no rows"),
        (b"BZh is not bzip2", "truncated or damaged"),
        (b"PK\x03\x04 and so on", "workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "truncated"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_size_limits(tmp_path, monkeypatch):
    monkeypatch.setattr("fsqrppa_dask.tables.phenotypes.MOST_CELLS", 10)
    with pytest.raises(ValueError, match="more than 10 cells"):
        read(tmp_path, CLEAN)
    monkeypatch.setattr("fsqrppa_dask.tables.text.LONGEST_LINE", 12)
    with pytest.raises(ValueError, match="longer than 12 characters"):
        read(tmp_path, CLEAN)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=300)
@given(
    form=st.sampled_from(sorted(FORMS)),
    edits=st.lists(
        st.tuples(
            st.integers(0, 200), st.integers(0, 30), st.binary(max_size=3) | st.sampled_from([b'"', b",", b"\n", b"\t"])
        ),
        max_size=4,
    ),
)
def test_a_mangled_table_gives_a_result_or_an_error_that_names_it(form, edits, tmp_path_factory):
    content = FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form]
    for at, length, new in edits:
        content = content[:at] + new + content[at + length :]
    try:
        outcome = len(read(tmp_path_factory.getbasetemp(), content).phenotypes) == len(IDS)
    except ValueError as error:
        outcome = "t.txt" in str(error)
    assert outcome
