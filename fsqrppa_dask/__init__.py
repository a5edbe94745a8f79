"""Exact penalized quantile regression for very wide data, on threads or a Dask cluster."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from .estimators.calibrated import CalibratedQuantiles
    from .estimators.conformal import ConformalInterval
    from .estimators.cross_validation import out_of_fold
    from .estimators.dask_fsqr import DaskFSQR
    from .estimators.loading import load_model
    from .estimators.published import read_score
    from .estimators.traits import fit_traits
    from .models.evaluation import interval_metrics
    from .opening.convert import convert, write_store
    from .slurm import slurm_cluster
    from .stats.effects import quantile_effects
    from .stats.scan.loci import find_loci
    from .stats.scan.many import scan_traits
    from .stats.scan.scanning import quantile_scan
    from .tables.scan_files import read_scan

_HOMES = {
    "CalibratedQuantiles": "estimators.calibrated",
    "ConformalInterval": "estimators.conformal",
    "DaskFSQR": "estimators.dask_fsqr",
    "convert": "opening.convert",
    "find_loci": "stats.scan.loci",
    "fit_traits": "estimators.traits",
    "interval_metrics": "models.evaluation",
    "load_model": "estimators.loading",
    "out_of_fold": "estimators.cross_validation",
    "quantile_effects": "stats.effects",
    "quantile_scan": "stats.scan.scanning",
    "read_scan": "tables.scan_files",
    "read_score": "estimators.published",
    "scan_traits": "stats.scan.many",
    "slurm_cluster": "slurm",
    "write_store": "opening.convert",
}
__all__ = [
    "CalibratedQuantiles", "ConformalInterval", "DaskFSQR", "__version__", "convert", "find_loci", "fit_traits",
    "interval_metrics", "load_model", "out_of_fold", "quantile_effects", "quantile_scan", "read_scan", "read_score",
    "scan_traits", "slurm_cluster", "write_store",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    """Import on first use, so that workers and the command line load only what they need."""
    if name == "plots":
        return import_module(".plots", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
