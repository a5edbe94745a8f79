"""A calibrated predictive distribution for each person:

    quantile at τ = location + z(τ, subgroup) × (spread + √(spread² + 1))

`crossfit` fits the penalized scores, `stacking` combines them into the location and the spread, and `calibration`
finds z. The last two see each row only through fits that left it out.
"""

from .estimator import CalibratedQuantiles

__all__ = ["CalibratedQuantiles"]
