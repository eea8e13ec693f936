"""A filter as C99, with vectors from JAX that prove it."""

from gekf_jax.export.navigator import export_navigator
from gekf_jax.export.plain import export_filter

__all__ = ["export_filter", "export_navigator"]
