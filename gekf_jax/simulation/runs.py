"""Whole simulated logs: the truth with sensor errors added."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from gekf_jax.checks import InputError, require_float64, require_type
from gekf_jax.records import GnssLog, ImuLog, Readings, Recording, Trajectory
from gekf_jax.sensors.gnss import SLOW
from gekf_jax.sensors.imu import imu_states
from gekf_jax.simulation.aiding import Blocks, Simulator, TrueRows
from gekf_jax.simulation.perfect import Truth
from gekf_jax.simulation.scenarios import Scenario, SensorSpec
from gekf_jax.simulation.sensors import (
    ImuErrors,
    draw_imu_errors,
    key_for,
    measure_fixes,
    measure_imu,
    measure_position,
    outlier_factors,
    slow_errors,
)
from gekf_jax.simulation.truth import true_motion, truth_at
from gekf_jax.specs import ImuSpec


class Simulation(eqx.Module):
    """One run. `truth`, `imu_errors` and `sensor_errors` have a row for each row of `imu`.

    Attributes:
        truth: the IMU's true path, with a row for each IMU sample.
        imu: its samples, with their errors.
        gnss: the fixes, with their errors.
        imu_errors: the true biases and scale factor errors at each sample.
        sensors: the readings of the scenario's further sensors, by name.
        sensor_errors: the true values of the state blocks that they add, by block, and the slow
            error of the latest fix as "gnss_slow_error" if the receiver has one.
    """

    truth: Trajectory
    imu: ImuLog
    gnss: GnssLog
    imu_errors: ImuErrors
    sensors: dict[str, Readings] = eqx.field(default_factory=dict)
    sensor_errors: dict[str, Any] = eqx.field(default_factory=dict)

    @property
    def recording(self) -> Recording:
        """The logs for `navigate` or `tune`, with no reference."""
        return Recording(self.imu, self.gnss, sensors=self.sensors)


def simulate(scenario: Scenario, seed: int = 0, *, frame: str = "ecef") -> Simulation:
    """Simulate one run of a scenario.

    Args:
        scenario: the motion and the sensors.
        seed: the same seed gives the same run.
        frame: "ecef" or "ned". It only chooses between the paper's two gravity models, if the
            scenario asks for them.

    Returns:
        The truth and the sensors' logs, as NumPy arrays. Its `recording` is ready for `navigate`.

    Raises:
        InputError: if the seed is negative or too large.
    """
    require_type("scenario", scenario, Scenario, 'a Scenario, such as scenario("car")')
    if not 0 <= seed < 2**63:
        raise InputError(f"The seed must be a whole number from 0 to 2**63 - 1, not {seed}.")
    truth, key, gnss = true_motion(scenario, frame), jax.random.key(seed), scenario.gnss
    outliers = (gnss.outlier_rate, gnss.outlier_size) if gnss.outlier_rate else None
    errors: dict[str, Any] = {}
    for sensor in imu_states(scenario.imu).values():
        imu, errors = _further_imu_errors(
            Simulator.of(SensorSpec(sensor)), key_for(key, "imu"), truth.imu
        )
        truth, errors = replace(truth, imu=imu), jax.device_get(errors)
    run = jax.device_get(
        jax.jit(_add_errors)(truth, scenario.imu, key, scenario.imu_errors, outliers)
    )
    sensors: dict[str, Readings] = {}
    if gnss.slow_sigma is not None and len(taken := scenario.fix_times()):
        slow = np.array(gnss.slow_sigma), gnss.slow_time
        geodetic, error = jax.device_get(
            _wander(run.gnss.geodetic, taken, slow, key_for(key, SLOW))
        )
        stated = np.broadcast_to(gnss._stated_sigma, error.shape).copy()
        run = replace(run, gnss=replace(run.gnss, geodetic=geodetic, position_sigma=stated))
        errors[SLOW] = error[np.maximum(np.searchsorted(taken, run.imu.time, "right") - 1, 0)]
    for name, spec in scenario._installed.items():
        there = truth_at(scenario, time := spec.times(scenario.end_time), frame)
        rows = TrueRows.of(
            spec.sensor, there.trajectory, np.c_[there.imu.gyro, there.imu.accel], 0.0
        )
        first, blocks, values = jax.device_get(
            _sensor_log(Simulator.of(spec), key_for(key, name), rows, frame)
        )
        # Its file holds its context too, as that of satellites does.
        context = rows.context if spec.sensor.file_columns else None
        sensors[name] = Readings(time + spec.sensor.delay, values, context=context)
        latest = np.searchsorted(time, run.imu.time, "right")
        errors |= {block: np.vstack([first[block], blocks[block]])[latest] for block in blocks}
    return replace(run, sensors=sensors, sensor_errors=errors)


@jax.jit
def _further_imu_errors(simulator: Any, key: PRNGKeyArray, exact: ImuLog) -> tuple[ImuLog, Blocks]:
    blocks = simulator.wander(simulator.initial(key), key, jnp.diff(exact.time, prepend=0.0))
    values = simulator.sensor.corrupted(blocks, jnp.hstack([exact.gyro, exact.accel]))
    return ImuLog(exact.time, values[:, :3], values[:, 3:]), blocks


@jax.jit
def _wander(geodetic: Array, time: Array, slow: tuple, key: PRNGKeyArray) -> tuple[Array, Array]:
    """The fixes with a slow error added, and that error."""
    dt, normals = jnp.diff(time, prepend=-jnp.inf), jax.random.normal(key, geodetic.shape)
    error = slow_errors(jnp.zeros(3), slow, dt, normals)
    return measure_position(geodetic, 1.0, error), error


@eqx.filter_jit
def _sensor_log(
    simulator: Simulator, key: PRNGKeyArray, rows: TrueRows, frame: str
) -> tuple[Blocks, Blocks, Array]:
    blocks = simulator.wander(first := simulator.initial(key), key, rows.dt)
    return first, blocks, simulator.measure(blocks, key, rows, frame)


def add_errors(
    truth: Truth, spec: ImuSpec, key: PRNGKeyArray, imu_errors: ImuErrors | None = None
) -> Simulation:
    """Add sensor errors to a truth. It works under `jit`, and under `vmap` over keys.

    Args:
        truth: from `true_motion`. The fixes get the errors that their own sigmas state.
        spec: the IMU's error model.
        key: a JAX random key.
        imu_errors: the errors at time zero. By default they are drawn from `spec`.

    Returns:
        One run.
    """
    return _add_errors(truth, spec, key, imu_errors, None)


def _add_errors(
    truth: Truth, spec: ImuSpec, key: PRNGKeyArray, imu_errors: ImuErrors | None, outliers: Any
) -> Simulation:
    require_float64()
    # One draw, split three ways, compiles much faster than three draws.
    samples, fixes = len(truth.imu.time), len(truth.gnss.time)
    normals = jax.random.normal(key, (4 + 4 * samples + 2 * fixes, 3))
    at_start, for_imu, for_gnss = jnp.split(normals, [4, 4 + 4 * samples])
    if imu_errors is None:
        imu_errors = draw_imu_errors(spec, at_start)
    imu, history = _imu_log(truth.imu, spec, imu_errors, for_imu.reshape(samples, 4, 3))
    exact, draws = truth.gnss, for_gnss.reshape(2, fixes, 3)
    draws = draws if outliers is None else draws * outlier_factors(key, fixes, outliers)
    sigmas = exact.position_sigma, exact.velocity_sigma
    geodetic, velocity = measure_fixes(exact.geodetic, exact.velocity, sigmas, draws)
    gnss = replace(exact, geodetic=geodetic, velocity=velocity)
    return Simulation(truth.trajectory, imu, gnss, history)


def _imu_log(
    perfect: ImuLog, spec: ImuSpec, errors: ImuErrors, normals: Array
) -> tuple[ImuLog, ImuErrors]:
    def step(errors: ImuErrors, sample: tuple[Array, ...]) -> tuple[ImuErrors, tuple]:
        is_first, *inputs = sample
        later, gyro, accel = measure_imu(errors, spec, *inputs)
        # A random walk looks the same backwards, so the first sample's walk is the one before it.
        errors = jax.tree.map(lambda old, new: jnp.where(is_first, old, new), errors, later)
        return errors, (errors, gyro, accel)

    dt = jnp.diff(perfect.time)
    is_first = jnp.arange(len(perfect.time)) == 0
    samples = (is_first, perfect.gyro, perfect.accel, jnp.append(dt[0], dt), normals)
    _, (history, gyro, accel) = jax.lax.scan(step, errors, samples)
    return ImuLog(perfect.time, gyro, accel), history
