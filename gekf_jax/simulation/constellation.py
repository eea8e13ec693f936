"""Satellites in circular orbits, and the pseudoranges that a receiver measures to them."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from gekf_jax import checks
from gekf_jax.checks import InputError
from gekf_jax.geometry import earth
from gekf_jax.geometry.gravity import GRAVITATIONAL_PARAMETER
from gekf_jax.geometry.vectors import pack
from gekf_jax.records import Trajectory
from gekf_jax.specs import ClockSpec


@dataclasses.dataclass(frozen=True)
class Constellation:
    """Evenly spaced planes of evenly spaced satellites; by default much like GPS.

    Attributes:
        radius: of the orbits (m).
        inclination: of the planes (rad).
        mask: the lowest elevation (rad) at which a satellite is received.
    """

    planes: int = 6
    per_plane: int = 5
    radius: float = 26_560e3
    inclination: float = math.radians(55)
    mask: float = math.radians(10)

    def __post_init__(self) -> None:
        if min(self.planes, self.per_plane) < 1:
            raise InputError("A constellation needs at least one plane, and a satellite in each.")
        if not self.radius > earth.SEMI_MAJOR_AXIS:
            raise InputError(f"radius is in metres from the Earth's centre: {self.radius} is low.")
        if not abs(self.mask) <= math.pi / 2:
            raise InputError(f"A mask of {self.mask} is beyond the zenith: give it in radians.")

    def positions(self, time: ArrayLike) -> Float[Array, "... satellites 3"]:
        """ECEF positions (m) at each time (s)."""
        time = jnp.asarray(time)[..., None]
        plane, slot = np.divmod(np.arange(self.planes * self.per_plane), self.per_plane)
        node = 2 * np.pi * plane / self.planes - earth.ROTATION_RATE * time
        # Each plane runs a little ahead of the last, which spreads the satellites over the sky.
        along = 2 * np.pi * (slot + plane / self.planes) / self.per_plane
        along = along + math.sqrt(GRAVITATIONAL_PARAMETER / self.radius**3) * time
        ahead, across = jnp.cos(along), jnp.sin(along) * math.cos(self.inclination)
        return self.radius * pack(
            ahead * jnp.cos(node) - across * jnp.sin(node),
            ahead * jnp.sin(node) + across * jnp.cos(node),
            jnp.sin(along) * math.sin(self.inclination),
        )


class Pseudoranges(eqx.Module):
    """At each time (s): a range (m) and an ECEF position (m) per channel, and the true clock.

    Channels go from the highest satellite down. The range of one below the mask is NaN.
    """

    time: Float[Any, " n"]
    range: Float[Any, "n channels"]
    satellites: Float[Any, "n channels 3"]
    clock_bias: Float[Any, " n"]
    clock_drift: Float[Any, " n"]


def simulate_pseudoranges(
    antenna: Trajectory,
    key: PRNGKeyArray,
    *,
    sigma: ArrayLike = 2.0,
    channels: int = 8,
    clock: ClockSpec | None = None,
    constellation: Constellation | None = None,
) -> Pseudoranges:
    """Ranges with white noise of `sigma` (m) and a clock drawn from `clock`, along a path.

    The signals take no time to travel, and meet no atmosphere. It works under `vmap` over keys.
    """
    checks.require_float64()
    checks.require_non_negative("sigma", sigma)
    clock, constellation = clock or ClockSpec(), constellation or Constellation()
    if not 1 <= channels <= (most := constellation.planes * constellation.per_plane):
        raise InputError(f"channels must be from 1 to the {most} satellites, not {channels}.")
    satellites = constellation.positions(antenna.time)
    sight = satellites - earth.geodetic_to_ecef(antenna.geodetic)[:, None]
    distance = jnp.linalg.norm(sight, axis=-1)
    sine = -earth.to_ned_axes(antenna.geodetic[:, None], sight)[..., 2] / distance
    sine, highest = jax.lax.top_k(sine, channels)
    normals = jax.random.normal(key, (3 + channels, len(antenna.time)))
    bias, drift = _wander(clock, jnp.diff(antenna.time), normals[:3])
    ranges = jnp.take_along_axis(distance, highest, 1) + bias[:, None] + sigma * normals[3:].T
    ranges = jnp.where(sine >= math.sin(constellation.mask), ranges, jnp.nan)
    tracked = jnp.take_along_axis(satellites, highest[..., None], 1)
    return Pseudoranges(antenna.time, ranges, tracked, bias, drift)


def _wander(clock: ClockSpec, dt: Array, normals: Array) -> tuple[Array, Array]:
    """The clock's bias and drift, sampled exactly from their continuous model."""
    first, later = normals[:, 0], normals[:, 1:] * jnp.sqrt(dt)
    drift = jnp.cumsum(jnp.append(clock.drift_sigma * first[0], clock.drift_walk * later[0]))
    within_step = clock.drift_walk * dt / math.sqrt(12) * later[1]
    steps = (drift[:-1] + drift[1:]) / 2 * dt + within_step + clock.bias_walk * later[2]
    return jnp.cumsum(jnp.append(clock.bias_sigma * first[1], steps)), drift
