"""What a fit minimises, as a function of what the filter saw."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gekf_jax.checks import InputError, require_non_negative
from gekf_jax.filtering.gaussian import whitener
from gekf_jax.geometry import quaternion
from gekf_jax.ins.state import NavState
from gekf_jax.records import Trajectory

# The share of readings that the likelihood expects from a Cauchy distribution instead. With
# this share the tail takes over about where the default gate rejects a reading in full.
_OUTLIERS = 1e-6
# An estimate's error lasts: of its rows, a second apart, about one in ten tells something new.
_REFERENCE_WEIGHT = 0.1


class Residuals(NamedTuple):
    """A row for each reading. A missing component has a residual of zero and a variance of one.

    Attributes:
        time: seconds from the first IMU sample.
        residual: the reading minus its prediction, in SI, shape (n, m).
        covariance: its predicted covariance, shape (n, m, m).
        dof: how many components were present.
        gate_weight: what the gate gave the reading: 1 in full, 0 if it was rejected.
        weight: how much the row counts: zero if it is held out, or padding.
    """

    time: Float[Any, " n"]
    residual: Float[Any, "n m"]
    covariance: Float[Any, "n m m"]
    dof: Float[Any, " n"]
    gate_weight: Float[Any, " n"]
    weight: Float[Any, " n"]


class Estimates(NamedTuple):
    """The filter's estimate about once a second, with `time` and `weight` as in `Residuals`.

    Attributes:
        state: every leaf has a row for each time.
        covariance: of the attitude, position and velocity errors, as `Belief` holds them.
        reference: the recording's reference at those times, if it has one.
    """

    time: Float[Any, " n"]
    state: NavState
    covariance: Float[Any, "n 9 9"]
    weight: Float[Any, " n"]
    reference: Trajectory | None


class Trace(NamedTuple):
    """One run of the filter, as an objective sees it.

    Attributes:
        innovations: by aid.
        estimates: about once a second, or None if no objective needs them.
    """

    innovations: dict[str, Residuals]
    estimates: Estimates | None


class Objective(eqx.Module):
    """A weighted sum of costs of residuals. This form gives the curvature from plain runs."""

    needs_reference: ClassVar[bool] = False

    def residuals(self, trace: Trace) -> dict[str, Residuals]:
        return trace.innovations

    def cost(self, nis: Array, dof: Array) -> Array:
        """Minus the log density of a whitened residual: Gaussian, but for a rare Cauchy outlier.

        The heavy tail limits an outlier's influence to about that of one sound reading. As the
        density integrates to one, no gain can come of making every reading an outlier.
        """
        half = (dof + 1) / 2
        sound = math.log1p(-_OUTLIERS) - (nis + dof * math.log(2 * math.pi)) / 2
        wild = math.log(_OUTLIERS) + jax.lax.lgamma(half) - half * jnp.log(math.pi * (1 + nis))
        return -jnp.logaddexp(sound, wild)

    @eqx.filter_jit
    def __call__(self, trace: Trace) -> Float[Array, ""]:
        total = jnp.zeros(())
        for rows in self.residuals(trace).values():
            inverse_root, log_determinant = jax.vmap(whitener)(rows.covariance)
            nis = jnp.sum(jnp.sum(inverse_root * rows.residual[:, None], axis=2) ** 2, axis=1)
            total += jnp.sum(rows.weight * (self.cost(nis, rows.dof) + log_determinant / 2))
        return total


AnyObjective = Objective | Callable[[Trace], Array]


class InnovationLikelihood(Objective):
    """Minus the log-likelihood of each reading, given the earlier ones. It needs no truth."""


class OutageLikelihood(Objective):
    """The same with the fixes withheld for `seconds` out of every `period` seconds.

    The fix that ends an outage tests the bounds while coasting. It counts `weight` times.
    """

    seconds: float = eqx.field(static=True, default=10.0)
    period: float = eqx.field(static=True, default=30.0)
    weight: float = eqx.field(static=True, default=3.0)

    def __check_init__(self) -> None:
        if not (0 < self.seconds < self.period < math.inf and 0 < self.weight < math.inf):
            raise InputError(
                "Artificial outages need 0 < seconds < period and a positive weight, not "
                f"{self.seconds:g}, {self.period:g} and {self.weight:g}."
            )

    def _cut(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of fixes at these seconds from the first, which are kept, and which end an outage."""
        cycle, phase = np.divmod(np.maximum(time, 0.0), self.period)
        kept = phase <= self.period - self.seconds
        ends = np.zeros(len(time), bool)
        ends[kept] = np.diff(cycle[kept], prepend=cycle[kept][:1]) > 0
        return kept, ends


class ReferenceLikelihood(Objective):
    """Minus the log-likelihood of the reference, given the estimate and its covariance.

    Attributes:
        position_sigma: the reference's own 1σ, m.
        velocity_sigma: the same for its velocity, m/s.
        attitude_sigma: the same for its attitude, rad.
    """

    needs_reference: ClassVar[bool] = True
    position_sigma: float = eqx.field(static=True, default=0.02)
    velocity_sigma: float = eqx.field(static=True, default=0.02)
    attitude_sigma: float = eqx.field(static=True, default=math.radians(0.05))

    def __check_init__(self) -> None:
        for name in ("position_sigma", "velocity_sigma", "attitude_sigma"):
            require_non_negative(name, getattr(self, name))

    def residuals(self, trace: Trace) -> dict[str, Residuals]:
        found = {}
        for name, (error, covariance) in _errors(trace).items():
            covariance = covariance + getattr(self, f"{name}_sigma") ** 2 * np.eye(3)
            found[name] = _where_known(trace, error, covariance)
        return found


class ReferenceDistance(Objective):
    """The distances (m) from the reference's positions. It ignores the bounds."""

    needs_reference: ClassVar[bool] = True

    def residuals(self, trace: Trace) -> dict[str, Residuals]:
        error, covariance = _errors(trace)["position"]
        return {"position": _where_known(trace, error, 0 * covariance + np.eye(3))}

    def cost(self, nis: Array, dof: Array) -> Array:
        return jnp.sqrt(nis + 1e-4)


def _errors(trace: Trace) -> dict[str, tuple[Array, Array]]:
    """The reference minus the estimate in NED axes, and the filter's covariance of that."""
    estimates = trace.estimates
    assert estimates is not None and estimates.reference is not None
    path = estimates.reference

    def compare(state: NavState, P: Array, geodetic: Array, velocity: Any, attitude: Any) -> dict:
        axes = state.ned_axes()[:9, :9]
        P = axes @ P @ axes.T
        errors = {"position": _known(geodetic, state.geodetic, state.offset_to)}
        if velocity is not None:
            errors["velocity"] = _known(velocity, 0.0, lambda v: v - state.velocity_ned)
        if attitude is not None:
            own = state.attitude_ned
            errors["attitude"] = _known(attitude, own, lambda q: _turn(own, q))
        blocks = {name: state.block(name).errors for name in errors}
        return {name: (errors[name], P[rows, rows]) for name, rows in blocks.items()}

    columns = (path.geodetic, path.velocity, path.attitude)
    return jax.vmap(compare)(estimates.state, estimates.covariance, *columns)


def _turn(estimate: Array, truth: Array) -> Array:
    """The rotation between two attitudes, in NED axes."""
    return quaternion.log(quaternion.reference_error(truth, estimate))


def _known(value: Array, filler: Any, error: Callable[[Array], Array]) -> Array:
    """`error(value)`, or NaN if `value` has one, in a way that keeps NaN out of the gradient."""
    known = jnp.isfinite(value).all()
    return jnp.where(known, error(jnp.where(known, value, filler)), jnp.nan)


def _where_known(trace: Trace, error: Array, covariance: Array) -> Residuals:
    assert trace.estimates is not None
    known = ~jnp.isnan(error[:, 0])
    error = jnp.where(known[:, None], error, 0.0)
    weight = _REFERENCE_WEIGHT * known * trace.estimates.weight
    return Residuals(trace.estimates.time, error, covariance, 3.0 * known, 1.0 * known, weight)
