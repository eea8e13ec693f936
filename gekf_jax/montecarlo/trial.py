"""One simulated run, as pure functions that a campaign maps over its runs.

In a given scenario, a run's noise is a function of the seed and the run's index alone.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from gekf_jax.filtering.run import Result, Save
from gekf_jax.filtering.state import Belief, State
from gekf_jax.geometry.vectors import dot
from gekf_jax.ins.presets import InertialFilter, ins_filter
from gekf_jax.ins.state import IMU_BLOCKS, NavState, nav_state
from gekf_jax.montecarlo.scoring import quantities
from gekf_jax.montecarlo.timeline import Window
from gekf_jax.navigator.model import Alignment, Assembly, assemble
from gekf_jax.navigator.navigator import Navigator
from gekf_jax.navigator.steps import Steps
from gekf_jax.sensors.aiding import AidRows
from gekf_jax.sensors.capabilities import Assumption
from gekf_jax.sensors.states import NAVIGATION_BLOCKS
from gekf_jax.simulation import streams
from gekf_jax.simulation.aiding import draw_blocks
from gekf_jax.simulation.hardware import Hardware, Measured, TrueErrors, draw, switch_on
from gekf_jax.simulation.imu import measure_imu
from gekf_jax.simulation.requirements import QUANTITIES
from gekf_jax.specs import StartSpec


class PlainNavigator(Navigator):
    """The textbook filter, with no gate. A whole `core` keeps its own IMU and gravity."""

    core: InertialFilter | None = eqx.field(default=None, kw_only=True)

    def assemble(self, steps: Steps) -> Assembly:
        settings = self.settings
        core = self.core
        if core is None:
            core = ins_filter(self.filter, self.frame, settings.imu, gravity=settings.gravity)
        return assemble(core, settings, self.start, steps, gated=False)


class World(eqx.Module):
    """What a study's runs are drawn from.

    Attributes:
        hardware: the sensors.
        start_sigma: of the starting estimate's errors.
        stated: those errors of attitude, position and velocity in NED axes; NaN where drawn.
        averaged: over how many samples the IMU's errors are averaged for the aids.
    """

    hardware: Hardware
    start_sigma: StartSpec
    stated: Float[Any, "3 3"]
    averaged: int = eqx.field(static=True)


class Realisation(NamedTuple):
    """One run's sensors.

    Attributes:
        sample: the IMU's latest.
        sums: the running sums of its error at the latest samples.
    """

    key: PRNGKeyArray
    errors: TrueErrors
    sample: Float[Array, "6"]
    sums: Float[Array, "averaged 6"] | None


class Simulated(NamedTuple):
    """What a run's sensors gave at each step of a window. A value counts only where one is due.

    Attributes:
        samples: the IMU's before the first step, and after each.
        around: what the aids take for its reading.
    """

    samples: Float[Array, "steps+1 6"]
    around: Float[Array, "steps 6"] | None
    values: dict[str, Float[Array, "steps m"]]


def initialise(
    world: World, seed: Array, first: Window, index: Array
) -> tuple[Realisation, Float[Array, "3 3"]]:
    """Run `index`'s sensors after the first sample, and its starting errors in NED axes."""
    hardware = world.hardware
    key = streams.key_of_run(seed, index)
    for_start, for_sensors, for_sample = streams.for_run(key, hardware.scale)
    sigma = world.start_sigma
    sigmas = jnp.stack([sigma.attitude_sigma, sigma.position_sigma, sigma.velocity_sigma])
    start_errors = jnp.where(jnp.isnan(world.stated), sigmas * for_start, world.stated)

    errors = switch_on(hardware, for_sensors)
    exact = first.truth.imu[0]
    period = first.truth.period[0]
    _, gyro, accel = measure_imu(errors.imu, hardware.imu, exact[:3], exact[3:], period, for_sample)
    sample = jnp.concatenate([gyro, accel])
    sums = None
    if world.averaged:
        sums = np.arange(1 - world.averaged, 1)[:, None] * (sample - exact)
    return Realisation(key, errors, sample, sums), start_errors


def simulate(
    world: World, window: Window, before: Realisation
) -> tuple[Realisation, Simulated, Measured]:
    """Take a window of readings, by step for a filter, and also as the sensors gave them."""
    truth = window.truth
    fixes = truth.sensors["gnss"]
    fix_shape = 1 if fixes.velocity is None else 2, len(fixes.dt)
    scale = world.hardware.scale
    draws = streams.for_window(before.key, scale, window.first_sample, len(truth.dt), fix_shape)
    errors, measured = draw(world.hardware, truth, before.errors, draws)

    values: dict[str, Array] = {}
    for table, sensed in measured.sensors.items():
        latest = jnp.maximum(window.taken[table] - 1, 0)
        values |= {aid: rows[latest] for aid, rows in sensed.values.items() if aid in window.aids}
    around = None
    sums = None
    if before.sums is not None:
        mean_error, sums = _running_mean(before.sums, measured.samples - truth.imu)
        around = truth.imu + mean_error
    after = Realisation(before.key, errors, measured.samples[-1], sums)
    simulated = Simulated(jnp.vstack([before.sample, measured.samples]), around, values)
    return after, simulated, measured


def _running_mean(sums: Array, rows: Array) -> tuple[Array, Array]:
    """The mean of the last `len(sums)` rows at each row, and the running sums to go on from."""

    def add(total: Array, row: Array) -> tuple[Array, Array]:
        return total + row, total + row

    count = len(sums)
    sums = jnp.vstack([sums, jax.lax.scan(add, sums[-1], rows)[1]])
    return (sums[count:] - sums[:-count]) / count, sums[-count:]


def steps_of(navigator: Navigator, window: Window, simulated: Simulated) -> Steps:
    samples = simulated.samples
    around = samples[1:] if simulated.around is None else simulated.around
    readings = {}
    for name, sensor in navigator.sensors(window.aids).items():
        aid = window.aids[name]
        if isinstance(sensor, Assumption):
            value = sensor.with_gyro_error(aid.value, around[:, :3] - window.truth.imu[:, :3])
        else:
            value = simulated.values[name]
        sigma = jnp.full(value.shape, jnp.nan) if aid.sigma is None else aid.sigma
        ahead = None if aid.delay is None else jnp.full(len(value), aid.delay)
        readings[name] = AidRows(window.time, ahead, value, sigma, around, aid.due, aid.context)
    dt = window.truth.dt
    return Steps(window.time, dt, samples[:-1], samples[1:], None, window.still, readings)


def true_state(
    navigator: Navigator, window: Window, row: Array | int, errors: TrueErrors, like: State
) -> NavState:
    """With the blocks of `like`. Those that no simulated sensor has are truly zero."""
    pose = window.geodetic[row], window.velocity[row], window.attitude[row]
    state = nav_state(navigator.frame, *pose)
    state = state.replace(**{name: getattr(errors.imu, name) for name in IMU_BLOCKS})
    if not isinstance(navigator, PlainNavigator):
        # A sensor multiplies by 1 + k (Eq. 14), which the filter undoes by 1 - k (Eq. 70). The
        # plain study keeps the paper's first-order view that the two are the same k.
        scales = {name: state[name] for name in ("gyro_scale", "accel_scale")}
        state = state.replace(**{name: k / (1 + k) for name, k in scales.items()})
    known = {name: value for blocks in errors.blocks.values() for name, value in blocks.items()}
    for block in like.blocks[len(state.blocks) :]:
        value = known.get(block.name, np.zeros(block.size))
        state = state.with_block(block.name, value, block.kind)
    return state


def guessed_start(
    navigator: Navigator, world: World, first: Window, key: PRNGKeyArray, errors: Array
) -> Alignment:
    """The navigator's true start with the (3, 3) `errors`. It knows nothing of its sensors' own."""
    exact = navigator.start
    truth = nav_state(navigator.frame, exact.geodetic, exact.velocity, exact.attitude)
    estimate = truth.add(-jnp.pad(errors.ravel(), (0, 12)) @ truth.ned_axes())
    states: dict[str, Array] = {}
    for sensor in navigator.sensors(first.aids).values():
        # The truth meets an assumption exactly, so there it is the estimate that starts off.
        if isinstance(sensor, Assumption):
            states |= draw_blocks(sensor, key, world.hardware.scale)
    return dataclasses.replace(
        exact,
        geodetic=estimate.geodetic,
        velocity=estimate.velocity_ned,
        attitude=estimate.attitude_ned,
        states=states,
    )


def start(
    navigator: Navigator, world: World, first: Window, realisation: Realisation, errors: Array
) -> Result:
    """A run from its guessed start."""
    guess = guessed_start(navigator, world, first, realisation.key, errors)
    steps = steps_of(navigator, first, simulate(world, first, realisation)[1])
    return dataclasses.replace(navigator, start=guess).init(steps)


def filter_window(
    navigator: Navigator,
    window: Window,
    simulated: Simulated,
    carry: Result,
    *,
    stride: int,
    save: Save | None = None,
) -> Result:
    """Filter one window. The covariance catches up, and `save` acts, every `stride` steps."""
    steps = steps_of(navigator, window, simulated)
    return navigator.advance(carry, steps, save=save, every=stride, covariance_every=stride)


class Watch(eqx.Module):
    """The requirements that limit an error over a span, in one window.

    Attributes:
        within: for each requirement, which steps of the covariance count.
        names: of the quantities.
    """

    within: Bool[Any, "requirements rows"]
    names: tuple[str, ...] = eqx.field(static=True)


def watch_window(
    navigator: Navigator,
    window: Window,
    watch: Watch,
    simulated: Simulated,
    carry: Result,
    peaks: Float[Array, " requirements"],
    *,
    stride: int,
) -> tuple[Result, Float[Array, " requirements"]]:
    """`filter_window`, which also raises the `peaks` to the largest errors that are watched."""
    blocks = {QUANTITIES[name].block for name in watch.names}

    def save(belief: Belief, _: Any) -> dict[str, Array]:
        return {name: belief.state[name] for name in blocks}

    def sizes(pose: tuple, estimate: dict[str, Array]) -> Array:
        # In the truth's axes, which all runs share.
        truth = nav_state(navigator.frame, *pose)
        errors = [jnp.zeros(3)] * len(NAVIGATION_BLOCKS)
        for name, value in estimate.items():
            block = truth.block(name)
            axes = truth.ned_axes()[block.errors, block.errors]
            errors[NAVIGATION_BLOCKS.index(name)] = dot(
                axes, block.kind.subtract(value, truth[name])
            )
        return quantities(jnp.concatenate(errors), watch.names)

    result = filter_window(navigator, window, simulated, carry, stride=stride, save=save)
    rows = slice(stride - 1, None, stride)
    poses = window.geodetic[rows], window.velocity[rows], window.attitude[rows]
    watched = jnp.where(watch.within, jax.vmap(sizes)(poses, result.saved).T, 0.0)
    return dataclasses.replace(result, saved=None), jnp.maximum(peaks, watched.max(axis=1))
