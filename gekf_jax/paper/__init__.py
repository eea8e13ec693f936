"""The paper itself: its closed forms, its misprints and its simulation study."""

from gekf_jax.paper.closed_forms import gekf_matrices, mekf_matrices, value_matrices
from gekf_jax.paper.closed_forms_filters import gekf_linearization, mekf_linearization

__all__ = [
    "gekf_linearization",
    "gekf_matrices",
    "mekf_linearization",
    "mekf_matrices",
    "value_matrices",
]
