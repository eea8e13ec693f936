"""Any `Sensor`, simulated from its own description along a true path."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from gekf_jax.checks import InputError
from gekf_jax.filtering.gaussian import whitener
from gekf_jax.ins.state import nav_state
from gekf_jax.records import Trajectory
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.simulation.scenarios import SensorSpec
from gekf_jax.simulation.sensors import key_for, outlier_factors

Blocks = dict[str, Array]


class TrueRows(NamedTuple):
    """The truth at a sensor's readings. `dt` is the time since the row before (s)."""

    dt: Float[Any, " rows"]
    geodetic: Float[Any, "rows 3"]
    velocity: Float[Any, "rows 3"]
    attitude: Float[Any, "rows 4"]
    imu: Float[Any, "rows 6"]
    context: PyTree

    @classmethod
    def of(cls, sensor: Sensor, path: Trajectory, imu: np.ndarray, since: float) -> "TrueRows":
        context = sensor.context(path.time + sensor.delay, path.geodetic)
        dt = np.diff(path.time, prepend=since)
        return cls(dt, path.geodetic, path.velocity, path.attitude, imu, context)


class Simulator(eqx.Module):
    """A `SensorSpec` as arrays.

    Attributes:
        stated: the starting value of each state block; NaN where it is drawn.
        outliers: their share and size, or None.
    """

    sensor: Sensor
    stated: Blocks
    outliers: tuple[Any, Any] | None

    @classmethod
    def of(cls, spec: SensorSpec, stated: bool = True) -> "Simulator":
        errors = spec.errors if stated else {}
        values: dict[str, Any] = {
            name: np.array(errors.get(name, np.full(len(block.components), np.nan)))
            for name, block in spec.sensor.states().items()
        }
        outliers = np.array(spec.outlier_rate), np.array(spec.outlier_size)
        return cls(spec.sensor.per_axis(), values, outliers if spec.outlier_rate else None)

    def initial(self, key: PRNGKeyArray, noise: Any = 1.0) -> Blocks:
        """Its true state blocks at time zero. `noise` scales every draw."""
        drawn = draw_blocks(self.sensor, key, noise)
        return {k: jnp.where(jnp.isnan(v), drawn[k], v) for k, v in self.stated.items()}

    def wander(self, blocks: Blocks, key: PRNGKeyArray, dt: Array, noise: Any = 1.0) -> Blocks:
        """Its true state blocks after each of some steps of time."""
        states = self.sensor.states()
        normals = {
            name: noise * jax.random.normal(key_for(key, name), (len(dt), *blocks[name].shape))
            for name, block in states.items()
            if block.walk is not None or block.correlation_time is not None
        }

        def step(old: Blocks, row: tuple) -> tuple[Blocks, Blocks]:
            (dt, draws), new = row, dict(old)
            for name, block in states.items():
                if block.correlation_time is not None:
                    kept = jnp.exp(-dt / block.correlation_time)
                    new[name] = kept * old[name] + block.sigma * jnp.sqrt(1 - kept**2) * draws[name]
                elif block.walk is not None:
                    new[name] = old[name] + block.walk * jnp.sqrt(dt) * draws[name]
            for name, block in states.items():
                if block.rate is not None:
                    new[name] = new[name] + (old[block.rate] + new[block.rate]) / 2 * dt
            return new, new

        return jax.lax.scan(step, blocks, (dt, normals))[1]

    def measure(
        self, blocks: Blocks, key: PRNGKeyArray, rows: TrueRows, frame: str, noise: Any = 1.0
    ) -> Float[Array, "rows m"]:
        """A reading for each row, given the true state `blocks` at each."""
        sensor = self.sensor
        rows = rows._replace(context=sensor._with_turn(rows.context, rows.imu[:, :3]))

        def state_at(row: TrueRows, blocks: Blocks) -> Any:
            state = nav_state(frame, row.geodetic, row.velocity, row.attitude)
            for name, block in sensor.states().items():
                state = state.with_block(name, blocks[name], block.kind)
            return state

        def expected(row: TrueRows, blocks: Blocks) -> Array:
            return jnp.atleast_1d(sensor.expected(state_at(row, blocks), row.context))

        def read(row: TrueRows, blocks: Blocks, normals: Array) -> Array:
            state, unstated = state_at(row, blocks), jnp.full(normals.shape, jnp.nan)
            sigma = sensor._sigma(state, unstated, row.imu, row.context)
            covariance = sensor.covariance(sigma, row.context)
            error = sigma * normals if covariance is None else _root(covariance) @ normals
            return sensor.simulated(state, row.context, error)

        if type(sensor).noise is Sensor.noise and not hasattr(sensor, "sigma"):
            raise InputError(f"{type(sensor).__name__} needs a setting `sigma` to be simulated.")
        shape = jax.eval_shape(jax.vmap(expected), rows, blocks).shape
        normals = noise * jax.random.normal(key_for(key, "white noise"), shape)
        if self.outliers is not None:
            normals = normals * outlier_factors(key, len(normals), self.outliers)
        return jax.vmap(read)(rows, blocks, normals)


def draw_blocks(sensor: Sensor, key: PRNGKeyArray, noise: Any = 1.0) -> Blocks:
    """Each of a sensor's state blocks, drawn from its sigma."""
    return {
        name: noise
        * b.sigma
        * jax.random.normal(key_for(key, f"{name} at 0"), (len(b.components),))
        for name, b in sensor.states().items()
    }


def _root(covariance: Array) -> Array:
    return covariance @ whitener(covariance)[0].T
