"""Whether a filter's errors fit the covariance that it claims."""

from gekf_jax.metrics.consistency import chi_square_bounds, nees

__all__ = ["chi_square_bounds", "nees"]
