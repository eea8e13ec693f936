"""Whether a filter's errors fit the covariance that it claims."""

from gekf_jax.metrics.consistency import Consistency, chi_square_bounds, nees

__all__ = ["Consistency", "chi_square_bounds", "nees"]
