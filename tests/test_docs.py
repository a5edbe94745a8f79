"""The README, the tutorial and the examples run as written."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from fsqrppa_dask.cli.main import main

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, env={**os.environ, "MPLBACKEND": "agg"})
    assert result.returncode == 0, result.stderr
    assert not re.search("(User|Convergence)Warning", result.stderr), result.stderr
    return result.stdout


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readme():
    assert python("-c", "\n".join(blocks("README.md", "python"))).splitlines()[-1].startswith("[0 1 2]")


def test_the_tutorial():
    for line in "".join(blocks("docs/tutorial.md", "sh")).splitlines():
        program, *arguments = shlex.split(line.replace("$REPO", shlex.quote(str(ROOT))))
        assert python(*arguments) == "" if program == "python" else main(arguments) == 0
    intervals = pd.read_csv("intervals.tsv", sep="\t").merge(pd.read_csv("traits.tsv", sep="\t"))
    assert intervals["height"].between(intervals["lower"], intervals["upper"]).mean() == pytest.approx(0.8, abs=0.07)
    assert "rs300" in python("-c", "\n".join(blocks("docs/tutorial.md", "python")))


def test_the_api_reference():
    scores = python("-c", "\n".join(blocks("docs/api.md", "python"))).strip("[]\n ").split()
    assert len(scores) == 5
    assert all(float(score) > 0.1 for score in scores)


def test_examples():
    assert re.findall(r"^(\d+) ", python(ROOT / "examples/arrays.py"), re.MULTILINE) == ["0", "1", "2"]
    assert re.search(r" 1 +0\.9 .* True", python(ROOT / "examples/heterogeneous_effects.py", "effect.png"))
    python(ROOT / "examples/make_cohort.py")
    printed = python(ROOT / "examples/plink_to_intervals.py", "cohort.bed", "traits.tsv", "height")
    assert float(re.search(r"coverage +([\d.]+)", printed)[1]) == pytest.approx(0.8, abs=0.08)


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
