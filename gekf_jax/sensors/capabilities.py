"""What only some sensors need. A sensor takes a capability on by inheriting from it."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from gekf_jax.filtering.state import Belief
from gekf_jax.geometry import quaternion
from gekf_jax.ins.state import NavState
from gekf_jax.records import Readings
from gekf_jax.sensors.noise import Features
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.sensors.site import Site

# The length of the blocks in which rest is judged, and assumptions are applied, s.
BLOCK = 0.25


class Rest(NamedTuple):
    """Where a log is at rest, in blocks of a quarter second.

    Attributes:
        end: of each block, in seconds from the first IMU sample, shape (n,).
        gyro: its mean reading (rad/s), shape (n, 3).
        gyro_scatter: the standard deviation of the means around it (rad/s), shape (n, 3).
        still: the IMU is quiet, and no fix says otherwise. So is a steady cruise in a tunnel.
        confirmed: and the fixes rule out a walking pace, or the settings declare rest.
        sway: the 1σ of the velocity of a vehicle that rocks at a declared rest (m/s), shape (n,).
            None if none is declared.
    """

    end: np.ndarray
    gyro: np.ndarray
    gyro_scatter: np.ndarray
    still: np.ndarray
    confirmed: np.ndarray
    sway: np.ndarray | None = None


class Assumption(Sensor):
    """A pseudo-measurement, such as no slip: something known of the motion that no device reads.

    It has no delay, and its gate never gives way. A fit does not score it, since its likelihood
    would reward believing it blindly.
    """

    @abc.abstractmethod
    def assumed(self, rest: Rest) -> Readings | None:
        """Its readings, each at the end of a block of `rest`; None if it is switched off."""

    def holds(self, belief: Belief, context: PyTree) -> ArrayLike:
        """Whether the reading with this `context` applies, judged by the `belief` before it."""
        return True

    def with_gyro_error(self, value: Array, error: Array) -> Array:
        """Its rows of `value` in a study's run, whose gyro is off by `error` (rad/s), (n, 3)."""
        return value


class CorrelatedErrors(Sensor):
    """Errors that last from reading to reading, and whose size each reading states anew.

    They are first-order Gauss-Markov processes that take their step as a reading arrives. `states`
    declares their blocks as constants. For an error of fixed size, a `StateBlock` with a
    `correlation_time` is enough.
    """

    @abc.abstractmethod
    def correlated_errors(self, stated: Array) -> dict[str, tuple[Array, ArrayLike]]:
        """By block, the 1σ at a reading with these `stated` sigmas, and the correlation time (s).

        `stated` is NaN where the reading states none, and before the first reading.
        """

    def lag_sigma(self, stated: Array, acceleration: Array) -> Array | None:
        """A further white 1σ, if a sensor that smooths falls behind in a manoeuvre; else None.

        Args:
            stated: as for `correlated_errors`.
            acceleration: the vehicle's (m/s²), shape (3,).
        """
        return None


class Channels(Sensor):
    """A reading of many like components, such as ranges, each of which is gated by itself.

    Set `groups` to name its parts. The components are applied one at a time.
    """

    groups: ClassVar = {"channel": ()}

    def rank(self, stated: Array, context: PyTree) -> Float[Array, " m"]:
        """A number for each component; the lowest is applied first. No fit may move it.

        Args:
            stated: as for `noise`.
            context: as for `expected`.
        """
        return jnp.arange(len(stated))

    def channel_name(self, index: int) -> str:
        """What a finding calls the component with this `index`, counted from 0."""
        return self.columns[index] if self.columns else f"component {index + 1}"

    def restarts(
        self, belief: Belief, residual: Array, sigma: Array, context: PyTree
    ) -> dict[str, tuple[Array, Array, ArrayLike]]:
        """The states that start afresh before a reading, as when a channel changes hands.

        Args:
            belief: before the reading.
            residual: the reading minus its prediction, shape (m,); NaN where missing.
            sigma: its 1σ, shape (m,).
            context: as for `expected`.

        Returns:
            By block: which of its states restart, how far they then move, and their new 1σ.
        """
        return {}


class NoiseFactors(Sensor):
    """A sensor that applies its noise model itself, to more than the sigmas of a reading.

    Attributes:
        factor_names: what each of the model's factors multiplies.
    """

    factor_names: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def noise_factors(self, features: Features) -> Array:
        """The factors that it takes from its `noise_model` for these `features`."""

    def without_reference(self) -> Self:
        """The sensor, with the errors that only a reference shows out of the model's reach."""
        return self


class Mounted(Sensor):
    """A sensor that works in the vehicle's axes, which start-up finds for a car."""

    @abc.abstractmethod
    def mounted(self, rotation: Array, known: Array) -> Self:
        """The sensor once start-up has looked for the mounting.

        Args:
            rotation: the quaternion from the vehicle's axes to the IMU's.
            known: whether start-up found it.
        """

    def reported(self, state: NavState) -> dict[str, Array]:
        """Those of its blocks of `state` that a solution shows in other terms; NaN if unknown."""
        return {}


class SecondOrder(Sensor):
    """A sensor whose linearisation leaves out terms that are too large to ignore."""

    @abc.abstractmethod
    def second_order(self, belief: Belief) -> dict[str, Array]:
        """Their mean square at a `belief`, by the block that takes them up as slow noise."""


class SharesAntenna(Sensor):
    """A sensor of the GNSS receiver's signals. It is lost in the receiver's outages.

    A context that is a dict gains the gyro's reading as "gyro", since an antenna swings in a turn.
    """

    def at_antenna(self, lever_arm: Any) -> Self:
        """The sensor with the receiver's `lever_arm` (m), unless it has one of its own."""
        return self


class OnSite(Sensor):
    """A sensor that works in local coordinates. The settings, or a scenario, hand it their `site`.

    `navigate` looks for the heading of that site, if another sensor shows north.
    """

    site: Site | None = eqx.field(default=None, kw_only=True)

    def coordinates(self, state: NavState, lever_arm: ArrayLike) -> Float[Array, "3"]:
        """The site's x, y and z (m) of the point at a `lever_arm` (m) from the IMU of a `state`."""
        offset = quaternion.to_reference(state.attitude, lever_arm)
        point = state.replace(position=state.block("position").kind.add(state.position, offset))
        return (self.site or Site()).coordinates(point.position_ecef)
