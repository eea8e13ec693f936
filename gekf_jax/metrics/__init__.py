"""Whether a filter's errors fit the covariance that it claims, and how large they are."""

from gekf_jax.metrics.consistency import chi_square_bounds, nees
from gekf_jax.metrics.percentiles import percentile

__all__ = ["chi_square_bounds", "nees", "percentile"]
