"""Independent signals, the files of scans, and what is drawn from them."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import write_bed

from fsqrppa_dask import find_loci, plots, quantile_scan, read_scan
from fsqrppa_dask.cli.main import main

N, P = 3000, 180


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Three chromosomes with LD between neighbours. v20 and v26 have effects, and v80, which has many proxies."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("loci")
    haplotypes = rng.random((P, 2, N)) < 0.4
    for j in range(1, P):
        kept = rng.random((2, N)) < (0 if j % 60 == 0 else 0.98 if 60 < j < 120 else 0.9)
        haplotypes[j] = np.where(kept, haplotypes[j - 1], haplotypes[j])
    calls = haplotypes.sum(axis=1, dtype=np.int8).T
    y = calls[:, [20, 26, 80]] @ [0.4, 0.4, 0.7] + rng.normal(size=N)
    calls[rng.random(calls.shape) < 0.002] = -1
    sites = [(1 + j // 60, f"v{j}", 1 + 400_000 * (j % 60), "A", "G") for j in range(P)]
    bed = write_bed(folder / "g", calls, y, variants=sites)
    for chromosome in range(3):
        (listed := folder / "list").write_text("".join(f"v{j}\n" for j in range(60 * chromosome, 60 * chromosome + 60)))
        assert (
            main(["scan", str(bed), "--extract", str(listed), "-q", "--out", f"{folder}/chr{chromosome + 9}.tsv"]) == 0
        )
    return folder, bed, calls, y


@pytest.fixture
def scan(study):
    return read_scan(study[0] / "chr*")


def test_two_causal_variants_in_ld_are_two_and_one_with_proxies_is_one(study, scan):
    _, bed, calls, y = study
    loci = find_loci(scan, bed)
    assert loci["feature"].tolist() == ["v20", "v26", "v80"]
    assert loci["locus"].tolist() == [1, 1, 2]
    np.testing.assert_allclose(loci["beta"], [0.4, 0.4, 0.7], atol=0.09)
    np.testing.assert_allclose(loci["marginal_p"], scan["p"][[20, 26, 80]], rtol=1e-4)
    near = np.flatnonzero(np.corrcoef(np.where(calls < 0, 0.8, calls).T)[80] ** 2 >= 0.5)
    assert loci.loc[2, ["start", "end", "n_variants"]].tolist() == [*scan["position"][near[[0, -1]]], len(near)]
    with pytest.warns(UserWarning, match="inflation"):
        plain = quantile_scan(calls, y)
    assert find_loci(plain, calls, y)["feature"].tolist() == [20, 26, 80]


def test_other_data_than_the_scans_are_noticed(study, scan, rng):
    _, bed, calls, y = study
    with pytest.warns(UserWarning, match="do not give the scan's p-values"):
        assert find_loci(scan, bed, rng.permutation(y)).empty
    with pytest.raises(ValueError, match="lacks .* of the scan's hits"):
        find_loci(scan, calls, y)
    assert find_loci(scan[120:], bed).empty


def test_files_are_read_together_or_joined_and_faults_are_named(study, scan, tmp_path):
    parts = [(study[0] / f"chr{k}.tsv").read_text() for k in (9, 10, 11)]
    assert scan["feature"].tolist() == [f"v{j}" for j in range(P)]
    assert (scan.attrs["loco"], scan.attrs["scale"]) == (False, "identity")
    (joined := tmp_path / "all.tsv").write_text("".join(parts))
    pd.testing.assert_frame_equal(read_scan(joined), scan)
    for text, message in [
        (parts[0][:-200], "line 61 is cut short"),
        (parts[0] + parts[1].replace("_0.1", "_0.15"), "line 62 is the header of another"),
        ("a\tb\n1\t2\n", "not a table that fsqr scan wrote"),
    ]:
        joined.write_text(text)
        with pytest.raises(ValueError, match=message):
            read_scan(joined)


def test_the_commands(study, fsqr, tmp_path):
    folder, bed = study[:2]
    assert "3 in 2 loci" in fsqr(f"loci {folder}/chr*.tsv --genotypes {bed} --out loci.tsv").out
    fsqr(f"report {folder}/chr9.tsv {folder}/chr1*.tsv --loci loci.tsv --out page.html")
    assert "3 independent signals" in (tmp_path / "page.html").read_text()
    assert "Given:" in fsqr(f"scan {bed} --condition v20,v26,v80 --out rest.tsv").out
    assert read_scan("rest.tsv")["p"].min() > 1e-4
    for output in "rest.tsv", "rest.tsv.json":
        fsqr(f"loci rest.tsv --genotypes {bed} --out {output}", 1)
    assert "0 in 0 loci" in fsqr(f"loci rest.tsv --genotypes {bed} --out none.tsv").out


def test_the_figures(study, scan):
    genome, region, qq = Figure().subplots(3)
    scan.loc[79, "position"] = 0
    plots.plot_manhattan(scan, ax=genome)
    texts = [text.get_text() for text in genome.texts]
    assert texts[:2] == ["1 without a position are not shown (1 above the line)", "v80"]
    assert sum(len(line.get_xdata()) for line in genome.lines[:2]) == P - 1
    plots.plot_region(scan, study[1], "v20", window=2_000_000, ax=region)
    squares = np.corrcoef(np.where(study[2] < 0, 0.8, study[2]).T)[20, [*range(15, 20), *range(21, 26)]] ** 2
    assert [len(line.get_xdata()) for line in region.lines[:5]] == np.histogram(squares, 5, (0, 1))[0].tolist()
    assert plots.plot_qq(scan, ax=qq).texts[0].get_text().startswith("λ = ")
