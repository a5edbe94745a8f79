"""The parts of a page. Every function takes plain text, and returns HTML."""

import base64
import io
import logging
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from html import escape, unescape
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime import optional
from ..._version import __version__
from ...plots.style import COLUMN, PAGE

_MOST_COLUMNS, _SHORT = 9, 16
"""A cell of so few characters is never broken within a word, whatever room the others take."""
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; overflow-wrap: anywhere }
body { max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.7rem; line-height: 1.2 }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ddd }
dl { display: grid; grid-template-columns: minmax(6rem, max-content) 1fr; gap: .2rem 1.5rem }
dt { color: #555 }
dd { margin: 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .9rem; margin: 1rem 0 }
th, td { padding: .2rem .6rem; text-align: right; border-bottom: 1px solid #e5e5e5 }
th { vertical-align: bottom }
th, td { overflow-wrap: normal }
.long { overflow-wrap: anywhere }
th:first-child, td:first-child, td.long { text-align: left }
.verdict { border-left: 5px solid #0072B2; background: #eef5fa; padding: .1rem 1rem }
.verdict.alert { border-color: #D55E00; background: #fdf0e8 }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); gap: 1rem 2rem }
figure { margin: 1rem 0 }
figcaption { font-size: .9rem; color: #555 }
img { width: 100%; height: auto; display: block }
@media (max-width: 46rem) {
  table, tbody { display: block }
  thead { display: none }
  tr { display: flex; flex-wrap: wrap; gap: 0 1rem; padding: .4rem 0; border-bottom: 1px solid #ccc }
  td { border: 0; padding: 0; text-align: left }
  td::before { content: attr(data-name) ": "; color: #555; font-weight: normal }
  td:first-child { flex-basis: 100%; font-weight: bold }
}
"""


def page(title: str, body: Iterable[str]) -> str:
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    parts = [f"<h1>{escape(title)}</h1>", *body, paragraph(f"Made by fsqrppa-dask {__version__}.")]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        "<body>\n" + "\n".join(parts) + "\n</body></html>\n"
    )


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def some(names: list[str], most: int = 12) -> str:
    """As plain text."""
    return ", ".join(names[:most]) + (", …" if len(names) > most else ".")


def verdict(findings: Iterable[tuple[str, str]], alert: bool) -> str:
    """Each finding is a few bold words and their explanation."""
    lines = "".join(f"<p><strong>{escape(gist)}</strong> {escape(rest)}</p>" for gist, rest in findings)
    return f'<div class="verdict{" alert" * alert}">{lines}</div>'


def facts(named: Mapping[str, str]) -> str:
    return "<dl>" + "".join(f"<dt>{escape(name)}</dt><dd>{escape(text)}</dd>" for name, text in named.items()) + "</dl>"


def table(frame: pd.DataFrame) -> str:
    """A wide one becomes several, which repeat its first column."""
    others = np.arange(1, frame.shape[1])
    parts = np.array_split(others, max(-(-len(others) // (_MOST_COLUMNS - 1)), 1))
    return "".join(_table(frame.iloc[:, [0, *part]]) for part in parts) if len(frame) else ""


def _table(frame: pd.DataFrame) -> str:
    def cell(name: str, value: Any) -> str:
        text = "–" if pd.isna(value) else f"{value + 0.0:.3g}" if isinstance(value, float) else str(value)
        return f'<td data-name="{name}"{_if_long(text)}>{escape(text)}</td>'

    names = [escape(str(name)) for name in frame]
    rows = ("".join(map(cell, names, row)) for row in frame.itertuples(index=False))
    head = "".join(f"<th{_if_long(name)}>{name}</th>" for name in names)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(f'<tr>{row}</tr>' for row in rows)}</tbody></table>"


def _if_long(text: str) -> str:
    return ' class="long"' * (len(text) > _SHORT)


def figure(draw: Callable[..., Any], caption: str, wide: bool = False, size: tuple[float, float] | None = None) -> str:
    """The browser sets the text, in any script, so what matplotlib says of its own fonts does not matter."""
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    canvas = optional("matplotlib.figure", "plot").Figure(
        figsize=size or (PAGE if wide else COLUMN), layout="constrained"
    )
    with warnings.catch_warnings(action="ignore"), optional("matplotlib", "plot").rc_context({"svg.fonttype": "none"}):
        draw(ax=canvas.subplots())
        canvas.savefig(svg := io.BytesIO(), format="svg", dpi=200, metadata={"Date": None})
    image = f'<img alt="{escape(caption)}" src="data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def figures_in(page: str) -> dict[str, str]:
    """Each as SVG, under a file name from its number and the first words of its caption."""
    found = re.findall(r'<img alt="([^"]*)" src="data:image/svg\+xml;base64,([^"]*)">', page)
    stems = ["-".join(re.findall("[a-z0-9]+", unescape(caption).lower())[:5])[:60] for caption, _ in found]
    return {f"{k:02}-{stems[k - 1]}.svg": base64.b64decode(svg).decode() for k, (_, svg) in enumerate(found, 1)}


def side_by_side(figures: Iterable[str]) -> str:
    return f'<div class="figures">{"".join(figures)}</div>'
