"""Statistics built on fits: prediction intervals, and effects across quantiles."""
