"""The one look of all figures. The colours are Okabe and Ito's, which colour-blind readers can tell apart."""

from typing import Any

import numpy as np

from .._runtime import optional

BLUE, ORANGE, GREEN, PURPLE, SKY, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#767676"
MARKERS = "os^Dv"
COLUMN, PAGE = (3.5, 2.7), (7.2, 2.7)
"""Inches."""
TEXT, SMALL = 8, 7
"""Points."""
MOST_VECTOR_POINTS = 5000
_LONGEST_NAME = 40


def axes(ax: Any, size: tuple[float, float] = COLUMN) -> Any:
    if ax is None:
        ax = optional("matplotlib.pyplot", "plot").subplots(figsize=size, dpi=300, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[:].set_linewidth(0.6)
    ax.tick_params(which="both", labelsize=SMALL, width=0.6)
    ax.yaxis.get_offset_text().set_fontsize(SMALL)
    return ax


def label(ax: Any, x: str, y: str) -> Any:
    ax.set_xlabel(x, fontsize=TEXT)
    ax.set_ylabel(y, fontsize=TEXT)
    return ax


def legend(ax: Any, columns: int = 3) -> None:
    """Above the axes, where it hides no data."""
    spacing = {"handlelength": 1.4, "handletextpad": 0.4, "columnspacing": 1.0, "borderaxespad": 0.2, "borderpad": 0}
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize=SMALL, **spacing)


def literal(text: object) -> str:
    """Users' names are neither mathematics nor commands to the legend."""
    plain = "".join(c if c.isprintable() else "?" for c in str(text))
    plain = plain if len(plain) <= _LONGEST_NAME else plain[: _LONGEST_NAME - 1] + "…"
    return " " * plain.startswith("_") + plain.replace("$", r"\$")


def trait_name(*names: object) -> str:
    """The first that is known."""
    return next((literal(name) for name in names if name is not None), "the response")


def colours(count: int) -> list[Any]:
    if count <= 4:
        return {2: [BLUE, ORANGE], 3: [BLUE, GREEN, ORANGE]}.get(count, [BLUE, ORANGE, GREEN, PURPLE][:count])
    return list(optional("matplotlib", "plot").colormaps["viridis"](np.linspace(0, 0.9, count)))
