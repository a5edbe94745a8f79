"""The rank score test of every feature at several levels, in one pass over X.

`working` puts the trait on its scale, and `null` fits the model without features, from `ranks` and `strata`. On the
worker that reads a block of X, `testing` turns its `sums` into tests, with tails from `saddlepoint`, and `shifting`
takes a closer look at clear effects. `offsets` are the polygenic scores that allow for relatives. `scanner` puts these
together, for `scanning` and for `loci`, which measures `linkage` too.
"""

from .loci import find_loci
from .scanning import quantile_scan

__all__ = ["find_loci", "quantile_scan"]
