"""Whole simulated logs: the truth with sensor errors added."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from gekf_jax.checks import InputError, require_float64, require_type
from gekf_jax.records import GnssLog, ImuLog, Recording, Trajectory
from gekf_jax.simulation.perfect import Truth
from gekf_jax.simulation.scenarios import Scenario
from gekf_jax.simulation.sensors import ImuErrors, draw_imu_errors, measure_imu, measure_position
from gekf_jax.simulation.truth import true_motion
from gekf_jax.specs import ImuSpec


class Simulation(eqx.Module):
    """One run. `truth` and `imu_errors` have a row for each row of `imu`."""

    truth: Trajectory
    imu: ImuLog
    gnss: GnssLog
    imu_errors: ImuErrors

    @property
    def recording(self) -> Recording:
        """The logs for `navigate` or `tune`, with no reference."""
        return Recording(self.imu, self.gnss)


def simulate(scenario: Scenario, seed: int = 0, *, frame: str = "ecef") -> Simulation:
    """One run of a scenario, as NumPy arrays. The same seed gives the same run.

    `frame` only chooses between the paper's two gravity models, if the scenario asks for them.
    """
    require_type("scenario", scenario, Scenario, 'a Scenario, such as scenario("car")')
    if not 0 <= seed < 2**63:
        raise InputError(f"The seed must be a whole number from 0 to 2**63 - 1, not {seed}.")
    truth = true_motion(scenario, frame)
    run = jax.jit(add_errors)(truth, scenario.imu, jax.random.key(seed), scenario.imu_errors)
    return jax.device_get(run)


def add_errors(
    truth: Truth, spec: ImuSpec, key: PRNGKeyArray, imu_errors: ImuErrors | None = None
) -> Simulation:
    """One run from a truth. It works under `jit`, and under `vmap` over keys.

    The IMU starts with `imu_errors`, or else with errors drawn from `spec`. The fixes get the
    errors that their own sigmas state.
    """
    require_float64()
    # One draw, split three ways, compiles much faster than three draws.
    samples, fixes = len(truth.imu.time), len(truth.gnss.time)
    normals = jax.random.normal(key, (4 + 4 * samples + 2 * fixes, 3))
    at_start, for_imu, for_gnss = jnp.split(normals, [4, 4 + 4 * samples])
    if imu_errors is None:
        imu_errors = draw_imu_errors(spec, at_start)
    imu, history = _imu_log(truth.imu, spec, imu_errors, for_imu.reshape(samples, 4, 3))
    gnss = _gnss_log(truth.gnss, for_gnss.reshape(2, fixes, 3))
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


def _gnss_log(perfect: GnssLog, normals: Array) -> GnssLog:
    log = perfect
    if log.position_sigma is not None:
        log = replace(log, geodetic=measure_position(log.geodetic, log.position_sigma, normals[0]))
    if log.velocity is not None and log.velocity_sigma is not None:
        log = replace(log, velocity=log.velocity + log.velocity_sigma * normals[1])
    return log
