"""The rank score test of every feature at several levels, in one pass over X.

`null` fits the model without features, `testing` turns a block of X into tests on the worker that reads it,
`saddlepoint` gives their tails, and `offsets` the polygenic scores that allow for relatives.
"""

from .scanning import quantile_scan

__all__ = ["quantile_scan"]
