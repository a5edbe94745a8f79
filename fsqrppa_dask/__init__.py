"""Exact penalized quantile regression for very wide data, on threads or a Dask cluster."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from .estimator import DaskFSQR
    from .io.convert import convert, write_store

_HOMES = {"DaskFSQR": "estimator", "convert": "io.convert", "write_store": "io.convert"}
__all__ = ["DaskFSQR", "__version__", "convert", "write_store"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that workers and the command line load only what they need."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
