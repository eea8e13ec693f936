"""Settings from data: the Allan deviation, fits through the filter, and error budgets."""

from gekf_jax.tuning.budget import ErrorBudget, error_budget
from gekf_jax.tuning.fit import tune
from gekf_jax.tuning.objectives import (
    InnovationLikelihood,
    OutageLikelihood,
    ReferenceDistance,
    ReferenceLikelihood,
    Trace,
)
from gekf_jax.tuning.results import Fitted, Tuning

__all__ = [
    "ErrorBudget",
    "Fitted",
    "InnovationLikelihood",
    "OutageLikelihood",
    "ReferenceDistance",
    "ReferenceLikelihood",
    "Trace",
    "Tuning",
    "error_budget",
    "tune",
]
