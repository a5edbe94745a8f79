"""Figures of models, predictions and scans. They need matplotlib, the extra "plot".

Each function draws on the axes `ax`, or makes a figure of a journal's column or page width, and returns the axes.
``ax.figure.savefig("name.pdf")`` then gives vector output, in which only dense clouds of points are pixels.
"""

from .accuracy import plot_predicted, plot_tenths
from .models import plot_convergence, plot_effects, plot_genome, plot_path
from .predictions import plot_calibration, plot_coverage, plot_distribution, plot_intervals
from .scans import plot_hits, plot_manhattan, plot_qq, plot_region

__all__ = [
    "plot_calibration", "plot_convergence", "plot_coverage", "plot_distribution", "plot_effects", "plot_genome",
    "plot_hits", "plot_intervals", "plot_manhattan", "plot_path", "plot_predicted", "plot_qq", "plot_region",
    "plot_tenths",
]  # fmt: skip
