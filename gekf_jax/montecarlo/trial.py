"""One simulated run, as pure functions that a campaign maps over its runs.

A run's noise is a function of the seed, the run's index and the sample's index alone.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from gekf_jax.filtering.run import Result, Save, begin, run
from gekf_jax.filtering.schedule import Aid, Reading, Schedule
from gekf_jax.filtering.state import Belief
from gekf_jax.filtering.steps import Filter, Innovation
from gekf_jax.geometry import quaternion
from gekf_jax.ins.dynamics import ImuSample, mean_between
from gekf_jax.ins.gnss import GnssPosition, GnssVelocity
from gekf_jax.ins.presets import InertialFilter, prior
from gekf_jax.ins.state import IMU_BLOCKS, NavState, nav_state
from gekf_jax.simulation import (
    ImuErrors,
    Scenario,
    draw_imu_errors,
    measure_imu,
    measure_position,
)
from gekf_jax.specs import ImuSpec, StartSpec

_START, _IMU, _POSITION, _VELOCITY = range(4)


class Sensors(eqx.Module):
    """A scenario's sensors and starting errors, as arrays of one shape whatever their values."""

    imu: ImuSpec
    start_sigma: StartSpec
    position_sigma: Float[Array, "3"]
    velocity_sigma: Float[Array, "3"] | None
    lever_arm: Float[Array, "3"] | None

    @classmethod
    def of(cls, scenario: Scenario) -> "Sensors":
        gnss = scenario.gnss
        arm = gnss.lever_arm if any(gnss.lever_arm) else None
        sigmas = (gnss.position_sigma, gnss.velocity_sigma, arm)
        vectors: list[Any] = [None if value is None else np.array(value) for value in sigmas]
        return per_axis(cls(scenario.imu, scenario.start_sigma, *vectors))


def per_axis(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (3,)).astype(float), tree)


class Window(NamedTuple):
    """The truth, which all runs share, at the end of each of some consecutive steps."""

    sample: Int[Array, " steps"]
    dt: Float[Array, " steps"]
    imu: ImuSample
    has_fix: Bool[Array, " steps"]
    antenna: Float[Array, "steps 3"]
    antenna_velocity: Float[Array, "steps 3"] | None
    geodetic: Float[Array, "steps 3"]
    velocity: Float[Array, "steps 3"]
    attitude: Float[Array, "steps 4"]


class Unit(NamedTuple):
    """One run's simulated hardware: its random key, its IMU's errors and its latest sample."""

    key: PRNGKeyArray
    errors: ImuErrors
    sample: ImuSample


class Sensed(NamedTuple):
    """What a unit's IMU read over a window, and the filter inputs that come from it."""

    samples: ImuSample
    inputs: ImuSample


def _normals(key: PRNGKeyArray, stream: int, sample: Array | int, count: int) -> Array:
    key = jax.random.fold_in(jax.random.fold_in(key, stream), sample)
    # Single precision draws cost a third as much, and lose only the tails beyond 5.4σ.
    return jax.random.normal(key, (count, 3), jnp.float32).astype(float)


def stated_errors(scenario: Scenario, first: Window) -> np.ndarray:
    """The (7, 3) starting errors that a scenario states, by block, with NaN for the others."""
    stated = np.full((7, 3), np.nan)
    if scenario.attitude_error is not None:
        stated[0] = quaternion.to_reference(first.attitude[0], np.array(scenario.attitude_error))
    if scenario.imu_errors is not None:
        stated[3:] = [getattr(scenario.imu_errors, name) for name in IMU_BLOCKS]
    return stated


def switch_on(
    sensors: Sensors, stated: Array, seed: Array, first: Window, index: Array
) -> tuple[Unit, Array]:
    """Run `index`'s hardware after the first sample, and its (3, 3) starting errors in NED axes.

    The errors are drawn wherever `stated` is NaN.
    """
    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), index)
    draws, sigma = _normals(key, _START, 0, 11), sensors.start_sigma
    sigmas = jnp.stack([sigma.attitude_sigma, sigma.position_sigma, sigma.velocity_sigma])
    drawn = jnp.vstack(
        [sigmas * draws[:3], *jax.tree.leaves(draw_imu_errors(sensors.imu, draws[3:7]))]
    )
    errors = jnp.where(jnp.isnan(stated), drawn, stated)
    imu_errors, true = ImuErrors(*errors[3:]), (first.imu.gyro[0], first.imu.accel[0])
    _, *sample = measure_imu(imu_errors, sensors.imu, *true, first.dt[0], draws[7:])
    return Unit(key, imu_errors, ImuSample(*sample)), errors[:3]


def sense(sensors: Sensors, window: Window, unit: Unit) -> tuple[Unit, Sensed, ImuErrors]:
    """Take a window of IMU samples. Also returns the true errors after each."""
    dt = window.dt[0]
    draws = jax.vmap(lambda sample: _normals(unit.key, _IMU, sample, 4))(window.sample)

    def take(errors: ImuErrors, row: tuple) -> tuple[ImuErrors, tuple]:
        true, normals = row
        errors, *sample = measure_imu(errors, sensors.imu, true.gyro, true.accel, dt, normals)
        return errors, (ImuSample(*sample), errors)

    # The steps that pad the last window take no time, so nothing may wander in them.
    draws = draws * (window.dt > 0)[:, None, None]
    errors, (samples, history) = jax.lax.scan(take, unit.errors, (window.imu, draws))
    before = jax.tree.map(lambda a, b: jnp.vstack([a, b[:-1]]), unit.sample, samples)
    last = jax.tree.map(lambda leaf: leaf[-1], samples)
    sensed = Sensed(samples, mean_between(before, samples, window.dt))
    return Unit(unit.key, errors, last), sensed, history


class _SimulatedFixes(Aid):
    """Perfect fixes, to which noise is added only when one is due."""

    key: PRNGKeyArray = eqx.field(kw_only=True)
    true_sigma: Float[Array, "3"] = eqx.field(kw_only=True)

    def apply(
        self, filter: Filter, belief: Belief, memory: None, reading: Reading
    ) -> tuple[Belief, None, Innovation]:
        sample, gyro = reading.context
        if isinstance(self.sensor, GnssPosition):
            draw = _normals(self.key, _POSITION, sample, 1)[0]
            value = measure_position(reading.value, self.true_sigma, draw)
        else:
            value = reading.value + self.true_sigma * _normals(self.key, _VELOCITY, sample, 1)[0]
        return super().apply(filter, belief, memory, reading._replace(value=value, context=gyro))


def _aids(
    true: Sensors, assumed: Sensors, window: Window, key: PRNGKeyArray, gyro: Array
) -> dict[str, Aid]:
    kinds = {
        "gnss_position": (GnssPosition, window.antenna, "position_sigma"),
        "gnss_velocity": (GnssVelocity, window.antenna_velocity, "velocity_sigma"),
    }
    return {
        name: _SimulatedFixes(
            sensor(assumed.lever_arm),
            values,
            getattr(assumed, sigma),
            (window.sample, gyro),
            window.has_fix,
            key=key,
            true_sigma=getattr(true, sigma),
        )
        for name, (sensor, values, sigma) in kinds.items()
        if getattr(assumed, sigma) is not None
    }


def true_state(frame: str, window: Window, row: Array | int, errors: ImuErrors) -> NavState:
    state = nav_state(frame, window.geodetic[row], window.velocity[row], window.attitude[row])
    return state.replace(**{name: getattr(errors, name) for name in IMU_BLOCKS})


def start(filter: InertialFilter, assumed: Sensors, first: Window, errors: Array) -> Result:
    """A run whose estimate has the (3, 3) starting `errors`, and no knowledge of the IMU's."""
    truth = true_state(filter.frame, first, 0, ImuErrors())
    estimate = truth.add(-jnp.pad(errors.ravel(), (0, 12)) @ truth.ned_axes())
    aids = _aids(assumed, assumed, first, jax.random.key(0), first.imu.gyro)
    return begin(prior(estimate, assumed.start_sigma, filter.imu), aids)


def follow(
    filter: InertialFilter,
    true: Sensors,
    assumed: Sensors,
    window: Window,
    key: PRNGKeyArray,
    sensed: Sensed,
    progress: Result,
    *,
    stride: int,
    save: Save | None = None,
) -> Result:
    """Filter one window. The covariance catches up, and `save` acts, every `stride` steps."""
    aids = _aids(true, assumed, window, key, sensed.samples.gyro)
    schedule = Schedule(window.dt, sensed.inputs, aids)
    return run(filter, progress, schedule, save=save, every=stride, covariance_every=stride)
