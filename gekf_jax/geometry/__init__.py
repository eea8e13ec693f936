"""Quaternions and the WGS-84 Earth. Functions broadcast over leading axes."""

from gekf_jax.geometry.conversions import (
    from_euler,
    from_hamilton,
    from_scipy,
    to_euler,
    to_hamilton,
    to_scipy,
)
from gekf_jax.geometry.earth import (
    ecef_to_geodetic,
    geodetic_to_ecef,
    geodetic_to_ned,
    ned_to_geodetic,
)
from gekf_jax.geometry.quaternion import (
    body_error,
    body_vector_error,
    exp,
    inverse,
    log,
    multiply,
    reference_error,
    reference_vector_error,
    to_body,
    to_matrix,
    to_reference,
)
from gekf_jax.geometry.vectors import skew

__all__ = [
    "body_error",
    "body_vector_error",
    "ecef_to_geodetic",
    "exp",
    "from_euler",
    "from_hamilton",
    "from_scipy",
    "geodetic_to_ecef",
    "geodetic_to_ned",
    "inverse",
    "log",
    "multiply",
    "ned_to_geodetic",
    "reference_error",
    "reference_vector_error",
    "skew",
    "to_body",
    "to_euler",
    "to_hamilton",
    "to_matrix",
    "to_reference",
    "to_scipy",
]
