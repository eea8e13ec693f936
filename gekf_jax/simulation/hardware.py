"""The one simulator: from the truth and standard normal draws to what the sensors read.

It is pure. `simulate` takes a whole log as one span, and a study takes it window by window.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gekf_jax.checks import as_floats
from gekf_jax.sensors.imu import imu_states
from gekf_jax.simulation.aiding import BlockValues, Sensed, SimulatedSensor, TrueRows
from gekf_jax.simulation.imu import ImuErrors, draw_imu_errors, measure_imu
from gekf_jax.simulation.receiver import SimulatedReceiver, TrueFixes
from gekf_jax.simulation.scenarios import Scenario
from gekf_jax.simulation.sensor_specs import SensorSpec
from gekf_jax.simulation.streams import Draws, FirstDraws, key_for
from gekf_jax.specs import ImuSpec


class Hardware(eqx.Module):
    """A scenario's sensors, as arrays of one shape whatever their values.

    Attributes:
        imu: its error model.
        stated: its errors at switch-on, in the order of `ImuErrors`; NaN where they are drawn.
        sensors: the others, by the names of their tables.
        further: the IMU's drift and misalignment, if it has any.
        scale: multiplies every draw; zero gives exact readings.
    """

    imu: ImuSpec
    stated: Float[Any, "4 3"]
    sensors: dict[str, SimulatedSensor | SimulatedReceiver]
    further: SimulatedSensor | None = None
    scale: Float[Any, ""] = eqx.field(default_factory=lambda: np.ones(()))

    @classmethod
    def of(cls, scenario: Scenario, frame: str, stated: bool) -> "Hardware":
        """With `stated`, the sensors start with the errors that the scenario gives them."""
        sensors: dict[str, Any] = {"gnss": SimulatedReceiver.of(scenario.gnss)}
        for name, spec in scenario._installed.items():
            sensors[name] = SimulatedSensor.of(spec, frame, stated)
        further = None
        for sensor in imu_states(scenario.imu).values():
            further = SimulatedSensor.of(SensorSpec(sensor), frame)
        errors = stated_errors(scenario.imu_errors if stated else None)
        return cls(scenario.imu.per_axis(), errors, sensors, further)


def stated_errors(errors: ImuErrors | None) -> Float[Any, "4 3"]:
    """For `Hardware.stated`."""
    return np.full((4, 3), np.nan) if errors is None else as_floats(jax.tree.leaves(errors))


class TrueSpan(NamedTuple):
    """What perfect sensors would read over some time.

    Attributes:
        dt: for how long the IMU's errors wander before each sample (s). It is zero for the first
            of a log, and for a row that only pads.
        period: over how long each sample averages its noise, s.
        imu: the gyro's and then the accelerometer's reading.
        sensors: the truth at each of the others' readings.
    """

    dt: Float[Any, " samples"]
    period: Float[Any, " samples"]
    imu: Float[Any, "samples 6"]
    sensors: dict[str, TrueRows | TrueFixes]


class TrueErrors(NamedTuple):
    """The IMU's errors, and by sensor the true values of the state blocks that it adds."""

    imu: ImuErrors
    blocks: dict[str, BlockValues]


class Measured(NamedTuple):
    """What the sensors gave over a span.

    Attributes:
        samples: the IMU's.
        imu_errors: at each sample.
        further: the blocks of the IMU's drift and misalignment, at each sample.
        sensors: the others' readings.
    """

    samples: Float[Array, "samples 6"]
    imu_errors: ImuErrors
    further: BlockValues
    sensors: dict[str, Sensed]


def switch_on(hardware: Hardware, draws: FirstDraws) -> TrueErrors:
    """The sensors' errors at time zero."""
    drawn = jnp.stack(jax.tree.leaves(draw_imu_errors(hardware.imu, draws.imu)))
    imu = ImuErrors(*jnp.where(jnp.isnan(hardware.stated), drawn, hardware.stated))
    sensors = dict(hardware.sensors)
    if hardware.further is not None:
        sensors["imu"] = hardware.further
    blocks = {name: one.switch_on(name, draws, hardware.scale) for name, one in sensors.items()}
    return TrueErrors(imu, blocks)


def draw(
    hardware: Hardware, truth: TrueSpan, errors: TrueErrors, draws: Draws
) -> tuple[TrueErrors, Measured]:
    """The sensors' errors after a span, given those before it, and what they read in it."""
    blocks = {}
    further: BlockValues = {}
    felt = truth.imu
    if hardware.further is not None:
        key = key_for(draws.key, "imu")
        further = hardware.further.wander(errors.blocks["imu"], key, truth.dt, hardware.scale)
        blocks["imu"] = {name: rows[-1] for name, rows in further.items()}
        felt = hardware.further.sensor.corrupted(further, felt)  # type: ignore[attr-defined]

    def take_sample(before: ImuErrors, row: tuple) -> tuple[ImuErrors, tuple]:
        dt, period, felt, normals = row
        later, gyro, accel = measure_imu(before, hardware.imu, felt[:3], felt[3:], period, normals)
        # A random walk looks the same backwards, so a first sample's walk is the one before it.
        after = dataclasses.replace(
            before,
            gyro_bias=jnp.where(dt > 0, later.gyro_bias, before.gyro_bias),
            accel_bias=jnp.where(dt > 0, later.accel_bias, before.accel_bias),
        )
        return after, (jnp.concatenate([gyro, accel]), after)

    rows = truth.dt, truth.period, felt, draws.imu
    imu, (samples, history) = jax.lax.scan(take_sample, errors.imu, rows)

    sensed = {}
    for name, sensor in hardware.sensors.items():
        own: Any = truth.sensors[name]
        sensed[name] = sensor.sense(name, errors.blocks[name], own, draws, hardware.scale)
        blocks[name] = sensed[name].last
    return TrueErrors(imu, blocks), Measured(samples, history, further, sensed)
