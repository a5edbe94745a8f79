"""The figures draw the right numbers, and the report says the right things about them."""

import base64
import io
import re
from html import unescape
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm
from support import genotypes, write_bed

from fsqrppa_dask import CalibratedQuantiles, DaskFSQR, convert, plots, quantile_effects, quantile_scan
from fsqrppa_dask.cli.main import main
from fsqrppa_dask.stats.scan.results import top_hits

TRAIT = "<i>LDL $x^ 低"
pytestmark = pytest.mark.filterwarnings("ignore:At tau", "ignore:Glyph")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """2,400 people, in whom men vary three times as much as women. The last 80 variants have no position."""
    path, rng = tmp_path_factory.mktemp("figures"), np.random.default_rng(0)
    calls, male = genotypes(rng, 2400, 200)[0], np.arange(2400) % 2
    y = 2 * calls[:, 3].clip(0) + calls[:, 70].clip(0) + (1 + 2 * male) * rng.normal(size=2400)
    variants = [(1 + j // 60 % 2, f"rs{j}", 10**6 * (j + 1) if j < 120 else -9 * (j % 2), "A", "G") for j in range(200)]
    ids = [f"s{i}" for i in range(2400)]
    traits = pd.DataFrame({"IID": ids, TRAIT: y, "sex": np.where(male, "male", "female")})
    bed = write_bed(path / "g", calls, ids=ids, variants=variants)
    convert(bed, path / "g.zarr", pheno=traits, response=TRAIT)
    (path / "test.txt").write_text("\n".join(ids[1400:]))
    return path


@pytest.fixture(scope="module")
def scan(folder):
    return quantile_scan(folder / "g.zarr", tau=[0.25, 0.5, 0.75])


@pytest.fixture
def ax():
    return Figure().subplots()


def test_figures_of_a_model(folder):
    model = DaskFSQR([0.1, 0.9]).fit(folder / "g.zarr", validation=0.2)
    effects = quantile_effects(folder / "g.zarr", features=[3], tau=[0.25, 0.75])
    path, convergence, genome, effect = axes = Figure().subplots(4)
    drawn = [
        plots.plot_path(model, 0.9, ax=path),
        plots.plot_convergence(model, ax=convergence),
        plots.plot_genome(model, ax=genome),
        plots.plot_effects(effects, ax=effect),
    ]
    assert drawn == list(axes)
    path.figure.savefig(io.BytesIO(), format="pdf")
    assert path.lines[-1].get_xdata()[0] == model.alpha_[1]
    assert np.isin(model.coef_[1][model.coef_[1] != 0], path.lines[1].get_ydata()).all()
    assert convergence.lines[1].get_xdata()[-1] == model.n_iter_[0]
    np.testing.assert_array_equal(genome.lines[1].get_ydata(), model.coef_[1][model.coef_[1] != 0])
    np.testing.assert_array_equal(effect.lines[0].get_ydata(), effects["coef"])
    assert all("LDL" in own.get_ylabel() for own in (path, genome, effect))


def test_figures_of_intervals(rng):
    y, sex = pd.Series(rng.normal(size=600), name="height"), pd.Series(np.arange(600) % 2, name="sex")
    middle = rng.normal(size=600) / 2
    bounds = middle[:, None] + np.array([-1, 1]) * (1 + sex.to_numpy()[:, None])
    people, coverage, by_sex, by_value = Figure().subplots(4)
    assert len(plots.plot_intervals(y, bounds, 20, ax=people).collections[0].get_segments()) == 60
    below = y < bounds[:, 0]
    assert plots.plot_coverage(y, bounds, 0.8, ax=coverage).patches[0].get_height() == pytest.approx(below.mean())
    for own, by, groups in (by_sex, sex, sex), (by_value, None, pd.qcut(middle, 5, labels=False)):
        points = plots.plot_calibration(y, bounds, 0.8, by, ax=own).containers[0].lines[0]
        np.testing.assert_allclose(points.get_ydata().astype(float), below.groupby(groups).mean())
    assert (by_sex.get_xlabel(), by_value.get_xlabel()) == ("sex", "Predicted height")
    with pytest.raises(ValueError, match="a label for each"):
        plots.plot_calibration(y, bounds, 0.8, sex[1:], ax=by_sex)


def test_a_persons_density_is_near_the_true_one(rng, ax):
    X = rng.normal(size=(3000, 5))
    model = CalibratedQuantiles().fit(X, 2 * X[:, 0] + rng.normal(size=3000))
    grid, density = plots.plot_distribution(model, X, person=7, ax=ax).lines[0].get_data()
    np.testing.assert_allclose(density, norm.pdf(grid, 2 * X[7, 0]), atol=0.05)
    with pytest.raises(ValueError, match="no sample 'nobody'"):
        plots.plot_distribution(model, X, person="nobody", ax=ax)


def test_variants_without_a_position_make_no_peak(scan, ax):
    odd, even, _ = plots.plot_manhattan(scan, ax=ax).lines
    assert odd.get_xdata().max() < even.get_xdata().min()
    assert [len(line.get_xdata()) for line in (odd, even)] == [60, 60]
    assert odd.get_ydata().max() == scan["neg_log10_p"][3]
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["2", "1"]
    assert ax.texts[0].get_text().startswith("80 without a position")


def test_a_large_scan_is_thinned_but_keeps_its_peaks(rng, ax):
    heights = rng.exponential(0.43, 300_000)
    heights[[5, 200_000]] = 40, 30
    table = pd.DataFrame({"feature": range(300_000), "p": 10**-heights, "neg_log10_p": heights})
    drawn = plots.plot_manhattan(table, ax=ax).lines[0].get_ydata()
    assert len(drawn) < 60_000
    assert sorted(drawn)[-2:] == [30, 40]


def test_the_qq_plot_and_the_hits(scan):
    qq, hits = Figure().subplots(2)
    expected, observed = plots.plot_qq(scan, ax=qq).lines[0].get_data()
    assert (expected.max(), observed.max()) == (pytest.approx(np.log10(400)), scan["neg_log10_p"].max())
    best = plots.plot_hits(scan, ax=hits).lines[0]
    assert best.get_label() == "rs3"
    np.testing.assert_array_equal(best.get_ydata(), scan.loc[3, ["beta_0.25", "beta_0.5", "beta_0.75"]].astype(float))


def test_a_region_has_one_top_hit():
    table = pd.DataFrame(
        {
            "chromosome": ["1", "1", "1", "1", "2", "3", "3"],
            "position": [100, -9, 200, 9_000_000, 100, 0, 0],
            "neg_log10_p": [8.0, 9, 7, 6, 5, 4, 3],
        }
    )
    assert top_hits(table, 10).index.tolist() == [1, 3, 4, 5, 6]


@pytest.fixture
def report(folder, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(making, options="--test g.zarr --keep test.txt --by sex"):
        """The verdict and the whole page."""
        made, out = str(tmp_path / "made"), tmp_path / "page.html"
        assert main([*making.split(), "--remove", "test.txt", "--out", made]) == 0
        capsys.readouterr()
        assert main(["report", made, *options.split(), "--quiet", "--out", str(out)]) == 0
        assert capsys.readouterr().err == ""
        page = out.read_text()
        assert not re.search(r"<i>|<script|https?:", page)
        pictures = [ElementTree.fromstring(base64.b64decode(svg)) for svg in re.findall(r'base64,(.*?)"', page)]
        assert any(TRAIT in "".join(picture.itertext()) for picture in pictures)
        return unescape(re.sub("<.*?>", "", re.search(r'<div class="verdict.*?</div>', page)[0])), page

    return run


def test_the_verdict_names_the_subgroups_that_are_off(report):
    verdict, page = report("fit g.zarr --coverage 0.8 --shared")
    assert re.search(r"off in 2 of 2 subgroups: for sex=female, 9\d.*is better", verdict)
    assert "verdict alert" in page


def test_the_verdict_on_a_calibrated_distribution(report):
    verdict, page = report("fit g.zarr --distribution --by sex")
    assert re.match("The 80% interval is calibrated.*No subgroup is clearly off.*It is better than", verdict)
    assert "verdict alert" not in page


def test_the_verdict_on_an_overfitted_level(report):
    verdict = report("fit g.zarr --tau 0.9 --alpha 0.0001")[0]
    assert re.match("The quantile at 0.9 is not calibrated.*It is worse than", verdict)


def test_every_level_has_its_column_and_no_table_is_wide(report):
    verdict, page = report("fit g.zarr --alpha 0.05 --tau 0.1,0.2,0.3,0.4,0.5,0.6,0.7,0.8,0.9", "")
    assert verdict.startswith("This model has not been checked")
    assert [page.count(f"<th>τ = 0.{level}</th>") for level in range(1, 10)] == [2] * 9
    assert max(head.count("<th>") for head in re.findall("<thead>.*?</thead>", page)) <= 9


def test_the_report_of_a_scan(report):
    verdict, page = report("scan g.zarr", "")
    assert re.match("The p-values show no clear inflation.*2 of 200 features have an effect", verdict)
    assert re.findall(r'"feature">(\w+)', page)[:2] == ["rs3", "rs70"]
