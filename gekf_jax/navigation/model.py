"""The navigator: from settings to a filter, its first belief and its schedule.

Every run, fit and study builds it here. It is all pure and differentiable.
"""

from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float

from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.models import Measurement
from gekf_jax.filtering.run import Result, Save, run, save_estimate
from gekf_jax.filtering.schedule import Schedule
from gekf_jax.filtering.state import Belief
from gekf_jax.filtering.steps import Filter
from gekf_jax.ins.dynamics import ImuSample, mean_between
from gekf_jax.ins.logged import LoggedSample, for_logs
from gekf_jax.ins.observability import constrained
from gekf_jax.ins.presets import InertialFilter, ins_filter, prior
from gekf_jax.ins.second_order import of_accelerometer, with_second_order_noise
from gekf_jax.ins.state import nav_state
from gekf_jax.navigation.settings import Settings
from gekf_jax.navigation.steps import Steps
from gekf_jax.sensors.aiding import aid_of
from gekf_jax.sensors.imu import imu_states
from gekf_jax.sensors.noise import Features, factors, motion_features
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.sensors.states import blocks_of, process_of
from gekf_jax.specs import ImuSpec, StartSpec

# What the factors of a noise model of the IMU multiply.
IMU_NOISES = ("gyro", "accelerometer")


class Alignment(eqx.Module):
    """What the data say about the first step, as `align` finds it.

    Attributes:
        geodetic: latitude, longitude (rad) and ellipsoidal height (m).
        velocity: north, east and down (m/s).
        attitude: the quaternion from NED to the body.
        gyro_bias: rad/s.
        added_sigma: how poorly the first fixes give the first three; added to the settings' sigmas.
        mounting: the quaternion from a car's axes to the IMU's.
        mounted: whether that is known. If not, the no-slip constraint is left out.
        states: the starting values of those sensors' blocks that do not start at zero.
        receiver: what the fixes show of their errors, for the keys of `settings.gnss` that are
            None. If it is empty, and they are, the errors count as white.
    """

    geodetic: Float[Any, "3"]
    velocity: Float[Any, "3"]
    attitude: Float[Any, "4"]
    gyro_bias: Float[Any, "3"]
    added_sigma: StartSpec
    mounting: Float[Any, "4"]
    mounted: Bool[Any, ""]
    states: dict[str, Any]
    receiver: dict[str, Any] = eqx.field(default_factory=dict)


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
    """Filter a prepared log. It works under `jit`, `grad` and `vmap`.

    A delay other than the one that the steps were prepared for is bridged by extrapolation. Prepare
    the log again if the delay has moved by over 0.1 s.

    Args:
        settings: the navigator's settings, by which you may differentiate.
        steps: from the `steps` method of what `prepare` returned.
        start: a segment's `start`, from `align`.
        filter: "gekf", "mekf", "mekf-reset" or "invariant", or an error definition of your own.
        frame: "ecef" or "ned".
        resume: the result of the steps before these, to continue from.
        save: as for `run`. It is handed the innovations by the names in `steps.readings`.
        every: as for `run`.

    Returns:
        The result of `run`.
    """
    chosen, belief, schedule = assemble(settings, steps, start, filter, frame)
    return run(chosen, belief if resume is None else resume, schedule, save=save, every=every)


def sensors_of(
    settings: Settings, aids: Collection[str], own: Mapping[str, Measurement], start: Alignment
) -> dict[str, Sensor]:
    """The sensor behind each of these aids, in the order in which their states are added."""
    described = settings.replace(gnss=settings.gnss._completed(start.receiver)).aids(own).items()
    return {k: s._mounted(start.mounting, start.mounted) for k, s in described if k in aids}


def assemble(
    settings: Settings,
    steps: Steps,
    start: Alignment,
    filter: str | ErrorDefinition | InertialFilter,
    frame: str,
    *,
    gated: bool = True,
) -> tuple[Filter, Belief, Schedule]:
    """The three arguments of `run`. A whole `filter` keeps its own IMU and gravity."""
    if not isinstance(filter, InertialFilter):
        filter = ins_filter(filter, frame, settings.imu, gravity=settings.gravity)
    given, added = settings.start, start.added_sigma
    sigma = StartSpec(
        given.attitude_sigma + added.attitude_sigma,
        given.position_sigma + added.position_sigma,
        given.velocity_sigma + added.velocity_sigma,
    )
    state = nav_state(frame, start.geodetic, start.velocity, start.attitude)
    belief = prior(state.replace(gyro_bias=start.gyro_bias), sigma, filter.imu)
    added_noise = _added_noise(settings, steps, filter.imu)
    filter = for_logs(filter) if gated else filter
    chosen: Filter = constrained(filter) if settings.observability_constraint else filter
    sensors = sensors_of(settings, steps.readings, steps.sensors, start)
    for name, block in blocks_of(sensors | imu_states(settings.imu)).items():
        value = start.states.get(name, 0.0) + jnp.zeros(len(block.components))
        belief = belief.with_block(name, value, block.sigma, block.kind)
        if (process := process_of(name, block)) is not None:
            chosen = chosen.with_dynamics(process)
    mean = mean_between(_sample(steps.before), _sample(steps.after), steps.dt)
    inputs = LoggedSample(mean.gyro, mean.accel, added_noise, steps.still)
    gate = settings.gate if gated else None
    aids = {name: aid_of(sensor, steps.readings[name], gate) for name, sensor in sensors.items()}
    if settings.observability_constraint:
        first = next(name for name, sensor in sensors.items() if not sensor._assumed)
        terms = (term for sensor in sensors.values() for term in sensor._second_order)
        aids[first] = with_second_order_noise(aids[first], (of_accelerometer, *terms))
    return chosen, belief, Schedule(steps.dt, inputs, aids)


def imu_features(steps: Steps, imu: ImuSpec) -> Features:
    """What a noise model of the IMU may know of each step."""
    # A simulated IMU, whose vibration is not measured, shows its own noise and no more.
    own = jnp.concatenate([imu.gyro_noise * jnp.ones(3), imu.accel_noise * jnp.ones(3)])
    shown = own + 0 * steps.before if steps.vibration is None else jnp.asarray(steps.vibration)
    gyro, accel = jnp.log(jnp.mean(shown.reshape(-1, 2, 3) ** 2, axis=2) + 1e-24).T / 2
    vibration = {"log_gyro_vibration": gyro, "log_accel_vibration": accel}
    return motion_features((steps.before + steps.after) / 2) | vibration


def _added_noise(settings: Settings, steps: Steps, imu: ImuSpec) -> Any:
    """The steps' own, the vibration's, and what the IMU's noise model adds or takes away."""
    added: Any = steps.added_noise
    if steps.vibration is not None:
        added = added + settings.vibration.added_noise(imu, steps.vibration)
    if (model := settings.noise_models.get("imu")) is None:
        return added
    gyro, accel = jnp.split(
        factors(model, imu_features(steps, imu), len(IMU_NOISES)) - 1, 2, axis=1
    )
    change = jnp.hstack(
        [gyro * imu.gyro_noise * jnp.ones(3), accel * imu.accel_noise * jnp.ones(3)]
    )
    return change if added is None else added + change


def _sample(channels: Any) -> ImuSample:
    return ImuSample(channels[:, :3], channels[:, 3:])
