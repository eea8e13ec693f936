"""Any `Sensor`, simulated from its own description along a true path."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from gekf_jax.checks import InputError
from gekf_jax.filtering.gaussian import whitener
from gekf_jax.ins.state import nav_state
from gekf_jax.records import Trajectory
from gekf_jax.sensors.reading import context_of, sigma_of
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.simulation.sensor_specs import SensorSpec
from gekf_jax.simulation.streams import Draws, FirstDraws, Outliers, key_for

BlockValues = dict[str, Array]


class TrueRows(NamedTuple):
    """The truth at a sensor's readings.

    Attributes:
        dt: the time up to each row from the one before, and then up to the end of the span (s).
    """

    dt: Float[Any, " rows+1"]
    geodetic: Float[Any, "rows 3"]
    velocity: Float[Any, "rows 3"]
    attitude: Float[Any, "rows 4"]
    imu: Float[Any, "rows 6"]
    context: PyTree

    @classmethod
    def of(
        cls, sensor: Sensor, path: Trajectory, imu: np.ndarray, span: tuple[float, float]
    ) -> "TrueRows":
        context = sensor.context(path.time + sensor.delay, path.geodetic)
        dt = np.diff(path.time, prepend=span[0], append=span[1])
        return cls(dt, path.geodetic, path.velocity, path.attitude, imu, context)


class Sensed(NamedTuple):
    """What one simulated sensor gave over a span.

    Attributes:
        values: by aid, a row for each reading.
        blocks: the true values of its state blocks at each reading.
        last: those that the next span starts from.
    """

    values: dict[str, Array]
    blocks: BlockValues
    last: BlockValues


class SimulatedSensor(eqx.Module):
    """A `SensorSpec` as arrays.

    Attributes:
        stated: the starting value of each state block; NaN where it is drawn.
    """

    sensor: Sensor
    stated: BlockValues
    outliers: Outliers | None
    frame: str = eqx.field(static=True)

    @classmethod
    def of(cls, spec: SensorSpec, frame: str, stated: bool = True) -> "SimulatedSensor":
        errors = spec.errors if stated else {}
        values: dict[str, Any] = {
            name: np.array(errors.get(name, np.full(len(block.components), np.nan)))
            for name, block in spec.sensor.states().items()
        }
        outliers = Outliers.of(spec.outlier_rate, spec.outlier_size)
        return cls(spec.sensor.per_axis(), values, outliers, frame)

    def switch_on(self, name: str, draws: FirstDraws, scale: ArrayLike) -> BlockValues:
        """Its true state blocks at time zero. `scale` multiplies every draw."""
        drawn = draw_blocks(self.sensor, key_for(draws.key, name), scale)
        return {k: jnp.where(jnp.isnan(v), drawn[k], v) for k, v in self.stated.items()}

    def sense(
        self, name: str, blocks: BlockValues, truth: TrueRows, draws: Draws, scale: ArrayLike
    ) -> Sensed:
        key = key_for(draws.key, name)
        wandered = self.wander(blocks, key, truth.dt, scale)
        at_readings = {block: rows[:-1] for block, rows in wandered.items()}
        last = {block: rows[-1] for block, rows in wandered.items()}
        return Sensed({name: self._measure(at_readings, key, truth, scale)}, at_readings, last)

    def wander(
        self, blocks: BlockValues, key: PRNGKeyArray, dt: Array, scale: ArrayLike
    ) -> BlockValues:
        """Its true state blocks after each of some steps of time."""
        states = self.sensor.states()
        normals = {
            name: scale * jax.random.normal(key_for(key, name), (len(dt), *blocks[name].shape))
            for name, block in states.items()
            if block.walk is not None or block.correlation_time is not None
        }

        def step(old: BlockValues, row: tuple) -> tuple[BlockValues, BlockValues]:
            dt, draws = row
            new = dict(old)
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

    def _measure(
        self, blocks: BlockValues, key: PRNGKeyArray, rows: TrueRows, scale: ArrayLike
    ) -> Float[Array, "rows m"]:
        """A reading for each row, given the true state `blocks` at each."""
        sensor = self.sensor
        rows = rows._replace(dt=None, context=context_of(sensor, rows.context, rows.imu[:, :3]))

        def state_at(row: TrueRows, blocks: BlockValues) -> Any:
            state = nav_state(self.frame, row.geodetic, row.velocity, row.attitude)
            for name, block in sensor.states().items():
                state = state.with_block(name, blocks[name], block.kind)
            return state

        def expected(row: TrueRows, blocks: BlockValues) -> Array:
            return jnp.atleast_1d(sensor.expected(state_at(row, blocks), row.context))

        def read(row: TrueRows, blocks: BlockValues, normals: Array) -> Array:
            state = state_at(row, blocks)
            unstated = jnp.full(normals.shape, jnp.nan)
            sigma = sigma_of(sensor, state, unstated, row.imu, row.context)
            covariance = sensor.covariance(sigma, row.context)
            error = sigma * normals if covariance is None else _root(covariance) @ normals
            return sensor.simulated(state, row.context, error)

        if type(sensor).noise is Sensor.noise and not hasattr(sensor, "sigma"):
            raise InputError(f"{type(sensor).__name__} needs a setting `sigma` to be simulated.")
        shape = jax.eval_shape(jax.vmap(expected), rows, blocks).shape
        normals = jax.random.normal(key_for(key, "white noise"), shape) * scale
        if self.outliers is not None:
            normals = normals * self.outliers.factors(key, len(normals))
        return jax.vmap(read)(rows, blocks, normals)


def draw_blocks(sensor: Sensor, key: PRNGKeyArray, scale: ArrayLike) -> BlockValues:
    """Each of a sensor's state blocks, drawn from its sigma."""
    return {
        name: scale
        * b.sigma
        * jax.random.normal(key_for(key, f"{name} at 0"), (len(b.components),))
        for name, b in sensor.states().items()
    }


def _root(covariance: Array) -> Array:
    return covariance @ whitener(covariance)[0].T
