"""The scikit-learn face: validate, call the path, and report on the user's scale."""

from .dask_fsqr import DaskFSQR

__all__ = ["DaskFSQR"]
