"""From settings to a filter, its first belief and its schedule."""

from collections.abc import Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Bool, Float

from gekf_jax.checks import InputError
from gekf_jax.filtering.schedule import Schedule
from gekf_jax.filtering.state import Belief
from gekf_jax.filtering.steps import Filter
from gekf_jax.ins.dynamics import ImuSample, mean_between
from gekf_jax.ins.logged import LoggedSample, for_logs
from gekf_jax.ins.observability import constrained
from gekf_jax.ins.presets import InertialFilter, prior
from gekf_jax.ins.second_order import Terms, of_accelerometer, with_second_order_noise
from gekf_jax.ins.state import nav_state
from gekf_jax.navigator.settings import Settings
from gekf_jax.navigator.steps import Steps
from gekf_jax.sensors.aiding import aid_of
from gekf_jax.sensors.capabilities import Assumption, Mounted, SecondOrder
from gekf_jax.sensors.gnss import AIDS
from gekf_jax.sensors.imu import imu_states
from gekf_jax.sensors.noise import Features, factors, motion_features
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.sensors.states import blocks_of, process_of
from gekf_jax.specs import ImuSpec, StartSpec

# What the factors of a noise model of the IMU multiply.
IMU_NOISES = ("gyro", "accelerometer")
# A 1σ that limits nothing, in SI.
_ANY = 1e9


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
        largest_sigma: no 1σ is more than this, whatever the settings say. A start that the data
            give well must stay near it, for a filter that is linear only there.
        senses_ground: whether a sensor other than the receiver shows the velocity, as a DVL does.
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
    largest_sigma: StartSpec = eqx.field(default_factory=lambda: StartSpec(*np.full((3, 3), _ANY)))
    senses_ground: bool = eqx.field(static=True, default=False)


class Assembly(NamedTuple):
    """The three arguments of `run`."""

    filter: Filter
    belief: Belief
    schedule: Schedule


def sensors_of(settings: Settings, aids: Collection[str], start: Alignment) -> dict[str, Sensor]:
    """The sensor behind each of these aids, in the order in which their states are added."""
    described = settings.replace(gnss=settings.gnss.measured_as(start.receiver)).aids()
    for name in aids:
        if name not in described:
            raise InputError(
                f"The settings describe no sensor {name!r}. Add it as in "
                f"settings.replace(sensors={{{name!r}: YourSensor()}})."
            )
    sensors = {}
    for name, sensor in described.items():
        if name in aids:
            if isinstance(sensor, Mounted):
                sensor = sensor.mounted(start.mounting, start.mounted)
            sensors[name] = sensor
    return sensors


def assemble(
    core: InertialFilter, settings: Settings, start: Alignment, steps: Steps, *, gated: bool
) -> Assembly:
    """Extend the 21-state `core` by the sensors. Without `gated` it stays the textbook filter."""
    sensors = sensors_of(settings, steps.readings, start)
    blocks = blocks_of(sensors | imu_states(settings.imu))

    inertial = for_logs(core) if gated else core
    filter: Filter = inertial
    if settings.observability_constraint:
        filter = constrained(inertial, start.senses_ground, _may_read_height(sensors))
    belief = _prior(core, settings, start)
    for name, block in blocks.items():
        value = start.states.get(name, 0.0) + jnp.zeros(len(block.components))
        belief = belief.with_block(name, value, block.sigma, block.kind)
        process = process_of(name, block)
        if process is not None:
            filter = filter.with_dynamics(process)

    mean = mean_between(_sample(steps.before), _sample(steps.after), steps.dt)
    inputs = LoggedSample(
        mean.gyro, mean.accel, added_noise(settings, steps, core.imu), steps.still
    )
    gate = settings.gate if gated else None
    aids = {name: aid_of(sensor, steps.readings[name], gate) for name, sensor in sensors.items()}
    second_order = second_order_aid(settings, sensors)
    if second_order is not None:
        name, terms = second_order
        aids[name] = with_second_order_noise(aids[name], terms)
    return Assembly(filter, belief, Schedule(steps.dt, inputs, aids))


def _may_read_height(sensors: dict[str, Sensor]) -> bool:
    """Whether any is neither the receiver nor an assumption. Those are spared the cost of it."""
    measuring = {name for name, sensor in sensors.items() if not isinstance(sensor, Assumption)}
    return not measuring.issubset(AIDS)


def second_order_aid(settings: Settings, sensors: dict[str, Sensor]) -> tuple[str, Terms] | None:
    """The aid before whose readings the second-order terms add their noise, and those terms."""
    if not settings.observability_constraint or not sensors:
        return None
    first = min(sensors, key=lambda name: isinstance(sensors[name], Assumption))
    terms = [s.second_order for s in sensors.values() if isinstance(s, SecondOrder)]
    return first, (Partial(of_accelerometer, settings.imu.accel_bias_sigma), *terms)


def _prior(core: InertialFilter, settings: Settings, start: Alignment) -> Belief:
    given = settings.start
    added = start.added_sigma
    most = start.largest_sigma
    sigma = StartSpec(
        jnp.minimum(given.attitude_sigma + added.attitude_sigma, most.attitude_sigma),
        jnp.minimum(given.position_sigma + added.position_sigma, most.position_sigma),
        jnp.minimum(given.velocity_sigma + added.velocity_sigma, most.velocity_sigma),
    )
    state = nav_state(core.frame, start.geodetic, start.velocity, start.attitude)
    return prior(state.replace(gyro_bias=start.gyro_bias), sigma, core.imu)


def imu_features(steps: Steps, imu: ImuSpec) -> Features:
    """What a noise model of the IMU may know of each step."""
    # A simulated IMU, whose vibration is not measured, shows its own noise and no more.
    own = jnp.concatenate([imu.gyro_noise * jnp.ones(3), imu.accel_noise * jnp.ones(3)])
    shown = own + 0 * steps.before if steps.vibration is None else jnp.asarray(steps.vibration)
    gyro, accel = jnp.log(jnp.mean(shown.reshape(-1, 2, 3) ** 2, axis=2) + 1e-24).T / 2
    vibration = {"log_gyro_vibration": gyro, "log_accel_vibration": accel}
    return motion_features((steps.before + steps.after) / 2) | vibration


def added_noise(settings: Settings, steps: Steps, imu: ImuSpec) -> Any:
    """The steps' own, the vibration's, and what the IMU's noise model adds or takes away."""
    added: Any = steps.added_noise
    if steps.vibration is not None:
        added = added + settings.vibration.added_noise(imu, steps.vibration)
    model = settings.noise_models.get("imu")
    if model is None:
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
