"""Check anyone's Jacobian against `jax.jacfwd` and finite differences, block by block."""

from gekf_jax.audit.checks import assert_jacobian, audit_error_dynamics, audit_jacobian
from gekf_jax.audit.conventions import ErrorStates
from gekf_jax.audit.effects import audit_by_effect
from gekf_jax.audit.samples import sample_states

__all__ = [
    "ErrorStates",
    "assert_jacobian",
    "audit_by_effect",
    "audit_error_dynamics",
    "audit_jacobian",
    "sample_states",
]
