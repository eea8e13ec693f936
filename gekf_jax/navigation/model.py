"""From settings to a filter, its first belief and its schedule. All pure and differentiable."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float

from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.gate import GatedAid
from gekf_jax.filtering.models import Measurement, RandomWalk
from gekf_jax.filtering.run import Result, Save, run, save_estimate
from gekf_jax.filtering.schedule import Aid, Reading, Schedule
from gekf_jax.filtering.state import Belief
from gekf_jax.filtering.steps import Filter
from gekf_jax.ins.aids import Barometer, Heading, NoSlip, Odometer, Standstill
from gekf_jax.ins.delay import DelayedAid, Extrapolated
from gekf_jax.ins.dynamics import ImuSample, mean_between
from gekf_jax.ins.field import LoggedSample, for_logs
from gekf_jax.ins.gnss import GnssPosition, GnssVelocity
from gekf_jax.ins.presets import ins_filter, prior
from gekf_jax.ins.state import nav_state
from gekf_jax.navigation.settings import Settings
from gekf_jax.navigation.standstill import BLOCK, WALK
from gekf_jax.navigation.steps import Steps
from gekf_jax.specs import StartSpec

_BAROMETER_OFFSET_SIGMA = 100.0


class Alignment(eqx.Module):
    """What the data say about the first step, as `align` finds it.

    Attributes:
        geodetic: latitude, longitude (rad) and ellipsoidal height (m).
        velocity: north, east and down (m/s).
        attitude: the quaternion from NED to the body.
        gyro_bias: rad/s.
        doubt: how poorly the first fixes give the first three; added to the settings' sigmas.
        mounting: the quaternion from a car's axes to the IMU's.
        mounted: whether that is known. If not, the no-slip constraint is left out.
        barometer_offset: the barometer's reading minus the height (m).
    """

    geodetic: Float[Any, "3"]
    velocity: Float[Any, "3"]
    attitude: Float[Any, "4"]
    gyro_bias: Float[Any, "3"]
    doubt: StartSpec
    mounting: Float[Any, "4"]
    mounted: Bool[Any, ""]
    barometer_offset: Float[Any, ""]


def forward(
    settings: Settings,
    steps: Steps,
    start: Alignment,
    *,
    filter: str | ErrorDefinition = "gekf",
    frame: str = "ecef",
    resume: Result | None = None,
    save: Save | None = save_estimate,
    every: int = 1,
) -> Result:
    """Filter `steps` from `start`, or from the result `resume` of the steps before them.

    It works under `jit`, `grad` and `vmap`; `save` and `every` are those of `run`. Innovations are
    `GatedInnovation`s, by the names in `steps.readings`. A delay other than the one that the steps
    were prepared for is bridged by extrapolation: prepare again if it has moved by over 0.1 s.
    """
    chosen, belief, schedule = assemble(settings, steps, start, filter, frame)
    return run(chosen, belief if resume is None else resume, schedule, save=save, every=every)


def assemble(
    settings: Settings, steps: Steps, start: Alignment, filter: str | ErrorDefinition, frame: str
) -> tuple[Filter, Belief, Schedule]:
    """The three arguments of `run`."""
    chosen: Filter = for_logs(ins_filter(filter, frame, settings.imu, gravity=settings.gravity))
    given, doubt = settings.start, start.doubt
    sigma = StartSpec(
        given.attitude_sigma + doubt.attitude_sigma,
        given.position_sigma + doubt.position_sigma,
        given.velocity_sigma + doubt.velocity_sigma,
    )
    state = nav_state(frame, start.geodetic, start.velocity, start.attitude)
    belief = prior(state.replace(gyro_bias=start.gyro_bias), sigma, settings.imu)
    if "no_slip" in steps.readings:
        belief = belief.with_block("mounting", jnp.zeros(2), settings.vehicle.mounting_sigma)
        belief = belief.with_block("axle", 0.0, settings.vehicle.axle_sigma)
    if "odometer" in steps.readings:
        belief = belief.with_block("odometer_scale", 0.0, settings.odometer.scale_sigma)
    if "barometer" in steps.readings:
        name = "barometer_offset"
        belief = belief.with_block(name, start.barometer_offset, _BAROMETER_OFFSET_SIGMA)
        chosen = chosen.with_dynamics(RandomWalk(name, settings.barometer.offset_walk))
    mean = mean_between(_sample(steps.before), _sample(steps.after), steps.dt)
    inputs = LoggedSample(
        mean.gyro, mean.accel, steps.doubt[:, :3], steps.doubt[:, 3:], steps.still
    )
    aids = {name: _aid(name, settings, steps, start) for name in steps.readings}
    return chosen, belief, Schedule(steps.dt, inputs, aids)


class _Rest(GatedAid):
    """A quiet IMU may be cruising. Unless the fixes (the context) rule it out, the filter must."""

    def apply(self, filter: Filter, belief: Belief, memory: Any, reading: Reading) -> Any:
        velocity, variance = (
            belief.state.velocity,
            belief.state.split(belief.covariance.ravel()[:: len(belief.covariance) + 1]),
        )
        slow = (velocity**2).sum() + 2 * variance["velocity"].sum() < WALK**2
        value = jnp.where(slow | (reading.context[1] > 0), reading.value, jnp.nan)
        return super().apply(filter, belief, memory, reading._replace(value=value))


def _sample(channels: Any) -> ImuSample:
    return ImuSample(channels[:, :3], channels[:, 3:])


def _aid(name: str, settings: Settings, steps: Steps, start: Alignment) -> Aid:
    rows, gnss = steps.readings[name], settings.gnss
    common = {"due": rows.due, "time": rows.time, "gate": settings.gate}

    def stated_or(fallback: Any) -> Any:
        return jnp.where(jnp.isnan(rows.sigma), fallback, rows.sigma)

    def delayed(sensor: Measurement, sigma: Any, *jumps: str) -> Aid:
        own = rows.imu[:, :3] if rows.context is None else rows.context
        context = (rows.ahead - settings.delays.get(name, 0.0), _sample(rows.imu), own)
        reads_position = name in ("gnss_position", "barometer", *steps.sensors)
        sensor = Extrapolated(sensor, () if reads_position else ("position", "gyro_scale"))
        return DelayedAid(sensor, rows.value, sigma, context, jumps=jumps, **common)

    if name in steps.sensors:
        return delayed(steps.sensors[name], rows.sigma)
    match name:
        case "gnss_position":
            sigma = stated_or(gnss.position_sigma) * gnss.position_sigma_factor
            return delayed(GnssPosition(gnss.lever_arm), sigma, "position", "velocity")
        case "gnss_velocity":
            sigma = stated_or(gnss.velocity_sigma) * gnss.velocity_sigma_factor
            return delayed(GnssVelocity(gnss.lever_arm), sigma, "velocity")
        case "odometer":
            return delayed(Odometer(settings.odometer.lever_arm), settings.odometer.sigma)
        case "barometer":
            return delayed(Barometer(), settings.barometer.sigma, "barometer_offset")
        case "heading":
            return delayed(Heading(settings.heading.offset), settings.heading.sigma)
        case "no_slip":
            sigma = jnp.stack([settings.vehicle.sideways_sigma, settings.vehicle.vertical_sigma])
            value = jnp.where(start.mounted, rows.value, jnp.nan)
            gyro = rows.imu[:, :3]
            return GatedAid(NoSlip(start.mounting), value, sigma, gyro, recovers=False, **common)
    # At rest, the mean rate is uncertain by the gyro's noise or by the rocking seen around it.
    noise = jnp.broadcast_to(settings.imu.gyro_noise / BLOCK**0.5, 3) + 1e-12
    least = jnp.concatenate([jnp.full(3, settings.standstill.velocity_sigma), noise])
    sigma = jnp.maximum(stated_or(0.0), least)
    return _Rest(Standstill(), rows.value, sigma, steps.still, recovers=False, **common)
