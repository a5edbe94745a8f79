"""Run the commands of walkthrough.md, write their output into that page, and draw its pictures again.

    python docs/walkthrough.py [--check]

It needs plink2, and the mice of Debian's gemma-doc; the variable GEMMA may name another folder that has them. With
--check it only sees that every command succeeds.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

PAGE = Path(__file__).with_suffix(".md")
BLOCK = re.compile(r"```(sh|python)\n(.*?)```\n(?:\n```text\n.*?```\n)?", re.DOTALL)


def aligned(text):
    """Tab-separated lines in columns."""
    rows = [line.split("\t") for line in text.splitlines()]
    widths = [max(map(len, column)) for column in zip(*(row for row in rows if row[1:]), strict=True)]
    return "".join(("  ".join(map(str.ljust, row, widths)) if row[1:] else row[0]).rstrip() + "\n" for row in rows)


def run(block, folder):
    language, code = block.groups()
    command = ["bash", "-e", "-c", code] if language == "sh" else [sys.executable, "-c", code]
    variables = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "MPLBACKEND": "agg"}
    done = subprocess.run(
        command, cwd=folder, env=os.environ | variables, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    if done.returncode:
        sys.exit(f"{code}\n{done.stdout}")
    output = done.stdout.replace(f"{folder}{os.sep}", "")
    output = aligned(output)
    return f"```{language}\n{code}```\n" + (f"\n```text\n{output}```\n" if output else "")


def main(folder):
    page = BLOCK.sub(lambda block: run(block, folder), PAGE.read_text())
    if "--check" not in sys.argv:
        PAGE.write_text(page)
        for name in re.findall(r"\]\(figures/(.*?)\)", page):
            shutil.copyfile(folder / name, PAGE.parent / "figures" / name)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch).resolve())
