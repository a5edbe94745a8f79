"""The manual and the examples run as written, and agree with the code."""

import inspect
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from support import public_callables

import fsqrppa_dask
from fsqrppa_dask.cli.arguments import build_parser
from fsqrppa_dask.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OF_OTHER_PROGRAMS = {"--glm", "--king-cutoff", "--set-all-var-ids"}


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


def test_the_recipes_of_the_readme(capsys):
    """Its Python is run by .ci/run, from the wheel."""
    python(ROOT / "examples/make_cohort.py")
    for line in "".join(blocks("README.md", "sh")).replace(" --slurm", "").splitlines():
        assert main(shlex.split(line)[1:]) == 0
    printed, warned = capsys.readouterr()
    assert "rs300" in printed.rsplit("feature_id", 1)[1]
    assert "warning" not in warned
    people = pd.read_csv("predictions.tsv", sep="\t").merge(pd.read_csv("traits.tsv", sep="\t")).dropna()
    for name in "height", "ldl":
        assert people[name].between(people[f"{name}_lower"], people[f"{name}_upper"]).mean() == pytest.approx(0.8, 0.08)
    assert pd.read_csv("scans/height.tsv", sep="\t", index_col="variant_id")["heterogeneity_p"].idxmin() == "rs300"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_and_option_of_the_manual_exists(page):
    parser, text = build_parser(), page.read_text()
    for line in re.findall(r"^fsqr ([a-z]+ [^|>\n]*)", text, re.MULTILINE):
        parser.parse_args(shlex.split(line))
    commands = parser._subparsers._group_actions[0].choices.values()
    known = {option for command in commands for option in command._option_string_actions}
    quoted = [code for code in re.findall(r"`([^`\n]+)`", text) if "benchmarks/" not in code and ".py" not in code]
    assert {option for code in quoted for option in re.findall(r"--[\w-]+", code)} <= known | OF_OTHER_PROGRAMS


def test_help_lists_every_command_under_a_job_and_its_example_parses():
    parser = build_parser()
    for name, command in parser._subparsers._group_actions[0].choices.items():
        assert re.search(rf"^  {name} +\w", parser.format_help(), re.MULTILINE)
        parser.parse_args(shlex.split(command.epilog.splitlines()[1])[1:])


def test_docstrings_describe_exactly_the_parameters():
    described = 0
    for name, thing in public_callables().items():
        if section := re.search(r"^Parameters\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(thing), re.MULTILINE | re.DOTALL):
            named = {word for line in re.findall(r"^\w.*", section[1], re.MULTILINE) for word in line.split(", ")}
            parameters = set(inspect.signature(thing).parameters) - {"self"}
            assert parameters - {"path", "store"} <= named <= parameters, name
            described += 1
    assert described > 10


def test_the_manual_has_the_defaults_and_members_of_the_estimators():
    text, defaults = (ROOT / "docs/api.md").read_text(), fsqrppa_dask.DaskFSQR().get_params()
    listed = dict(re.findall(r"^\| `(\w+)` \| `([^A-Z`]*|None|False)` \|", text, re.MULTILINE))
    assert listed == {name: repr(defaults[name]).replace("'", '"') for name in listed} != {}
    for members, kinds in re.findall(r"^\| (`.*`) \| (All|`[A-Z].*`) \| ", text.split("| Members")[1], re.MULTILINE):
        for kind in re.findall(r"\w+", kinds.replace("All", "DaskFSQR CalibratedQuantiles ConformalInterval")):
            own = getattr(fsqrppa_dask, kind)
            assert [
                name for name in re.findall(r"\w+", members) if not hasattr(own, name) and name not in own.__doc__
            ] == []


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
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
