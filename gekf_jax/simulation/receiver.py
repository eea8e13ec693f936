"""A simulated GNSS receiver. Its antenna's path comes from the truth, and not from h(x)."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gekf_jax.geometry import earth
from gekf_jax.geometry.vectors import Vector
from gekf_jax.sensors.gnss import AIDS, SLOW
from gekf_jax.simulation.aiding import BlockValues, Sensed
from gekf_jax.simulation.sensor_specs import GnssSpec
from gekf_jax.simulation.streams import Draws, FirstDraws, Outliers


class TrueFixes(NamedTuple):
    """The antenna at each fix.

    Attributes:
        dt: the time since the fix before, s. It is zero for a row that only pads.
    """

    dt: Float[Any, " fixes"]
    geodetic: Float[Any, "fixes 3"]
    velocity: Float[Any, "fixes 3"] | None


class SimulatedReceiver(eqx.Module):
    """A `GnssSpec` as arrays. A sigma of None leaves that part of a fix exact."""

    position_sigma: Float[Any, "*fixes 3"] | None
    velocity_sigma: Float[Any, "*fixes 3"] | None
    outliers: Outliers | None = None
    slow_sigma: Float[Any, "3"] | None = None
    slow_time: Float[Any, ""] | None = None

    @classmethod
    def of(cls, spec: GnssSpec) -> "SimulatedReceiver":
        velocity = None if spec.velocity_sigma is None else np.array(spec.velocity_sigma)
        outliers = Outliers.of(spec.outlier_rate, spec.outlier_size)
        slow = () if spec.slow_sigma is None else (spec.slow_sigma, spec.slow_time)
        return cls(np.array(spec.position_sigma), velocity, outliers, *map(np.array, slow))

    def switch_on(self, name: str, draws: FirstDraws, scale: Array) -> BlockValues:
        return {} if self.slow_sigma is None else {SLOW: self.slow_sigma * draws.slow}

    def sense(
        self, name: str, blocks: BlockValues, truth: TrueFixes, draws: Draws, scale: Array
    ) -> Sensed:
        normals = draws.fixes
        if self.outliers is not None:
            normals = normals * self.outliers.factors(draws.key, len(truth.dt))
        geodetic = truth.geodetic
        if self.position_sigma is not None:
            geodetic = earth.ned_to_geodetic(self.position_sigma * normals[0], geodetic)
        velocity = truth.velocity
        if velocity is not None and self.velocity_sigma is not None:
            velocity = velocity + self.velocity_sigma * normals[1]
        history = {}
        if self.slow_sigma is not None:
            step = functools.partial(_wander, self.slow_sigma, self.slow_time)
            last, slow = jax.lax.scan(step, blocks[SLOW], (truth.dt, draws.slow))
            geodetic = earth.ned_to_geodetic(slow, geodetic)
            blocks = {SLOW: last}
            history = {SLOW: slow}
        values = dict(zip(AIDS, (geodetic, velocity), strict=True))
        return Sensed({k: v for k, v in values.items() if v is not None}, history, blocks)


def _wander(sigma: Vector, time: Any, error: Vector, row: tuple) -> tuple[Vector, Vector]:
    """The exact step of a Gauss-Markov process of this 1σ and correlation time."""
    dt, normals = row
    kept = jnp.exp(-dt / time)
    error = kept * error + sigma * jnp.sqrt(1 - kept**2) * normals
    return error, error
