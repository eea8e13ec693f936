"""Which sensor to improve: how a scenario's final uncertainty depends on each specification."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.run import run
from gekf_jax.filtering.schedule import Aid, Schedule
from gekf_jax.filtering.state import Belief
from gekf_jax.ins.dynamics import ImuSample, mean_between
from gekf_jax.ins.gnss import GnssPosition, GnssVelocity
from gekf_jax.ins.presets import ins_filter, prior
from gekf_jax.ins.state import nav_state, require_latitude
from gekf_jax.simulation import Scenario
from gekf_jax.simulation.truth import TruthWindow, truth_windows
from gekf_jax.specs import ImuSpec, StartSpec

_WINDOW = 1000
Specs = dict[str, Any]


class Sensitivity(NamedTuple):
    """How one final 1σ depends on one specification, whose axes change in proportion.

    Attributes:
        slope: the derivative, in SI.
        share: d ln σ / d ln specification, which is also its part of the final variance. Improving
            it by 1% takes `share`% off the sigma. The shares add up to one.
    """

    slope: float
    share: float


@dataclasses.dataclass(frozen=True)
class ErrorBudget:
    """The uncertainty at the end of a scenario, and where it comes from.

    Attributes:
        position_sigma: the root of the three position variances, m.
        attitude_sigma: the same for the attitude, rad.
        position: by specification, such as "imu.gyro_noise", the largest share first.
        attitude: the same.
    """

    position_sigma: float
    attitude_sigma: float
    position: dict[str, Sensitivity]
    attitude: dict[str, Sensitivity]


def error_budget(
    scenario: Scenario, *, filter: str | ErrorDefinition = "gekf", frame: str = "ecef"
) -> ErrorBudget:
    """Differentiate the covariance of a filter that follows the true path, aided by GNSS alone.

    To ask about another moment, such as the end of an outage, set the scenario's `duration`.
    """
    specs, method = _specifications(scenario), (filter, frame, scenario.gravity)
    ins_filter(filter, frame, scenario.imu)  # refuses an unknown name before any work
    # Forward mode, one specification at a time: it needs no memory, whatever the length.
    nudges = [{key: value * (key == name) for key, value in specs.items()} for name in specs]
    previous = next(truth_windows(scenario, 1, frame))
    path = previous.trajectory
    assert path.velocity is not None and path.attitude is not None
    pose = (path.geodetic[0], path.velocity[0], path.attitude[0])
    pairs = [_start(specs, nudge, pose, frame) for nudge in nudges]
    for window in truth_windows(scenario, _WINDOW, frame, first=1):
        require_latitude(frame, window.trajectory.geodetic[:, 0])
        motion = _motion(previous, window, scenario.imu_rate)
        shared = (motion, window, np.array(scenario.gnss.lever_arm), method)
        pairs = [_follow(specs, n, pair, *shared) for n, pair in zip(nudges, pairs, strict=True)]
        previous = window
    belief, sigmas, tables = pairs[0][0], [], []
    for block in ("position", "attitude"):
        rows = belief.state.block(block).errors
        variance = float(np.diag(belief.covariance)[rows].sum())
        if not variance > 0:
            raise InputError(f"The final {block} variance is {variance}: check the specifications.")
        table = {}
        for (name, value), (_, change) in zip(specs.items(), pairs, strict=True):
            share = float(np.diag(change.covariance)[rows].sum()) / variance / 2
            size = float(np.sqrt(np.mean(value**2)))
            table[name] = Sensitivity(share * variance**0.5 / size if size else 0.0, share)
        sigmas.append(variance**0.5)
        tables.append(dict(sorted(table.items(), key=lambda item: -item[1].share)))
    return ErrorBudget(sigmas[0], sigmas[1], tables[0], tables[1])


def _specifications(scenario: Scenario) -> Specs:
    gnss = {key: getattr(scenario.gnss, key) for key in ("position_sigma", "velocity_sigma")}
    tables = {"imu": vars(scenario.imu), "gnss": gnss, "start": vars(scenario.start_sigma)}
    return {
        f"{table}.{key}": np.asarray(value) * np.ones(3)
        for table, values in tables.items()
        for key, value in values.items()
        if value is not None
    }


def _table(specs: Specs, kind: type, table: str) -> Any:
    return kind(**{f.name: specs[f"{table}.{f.name}"] for f in dataclasses.fields(kind)})


def _motion(previous: TruthWindow, window: TruthWindow, rate: float) -> tuple:
    """The length of each step, and the IMU's samples before and after it."""
    after = ImuSample(window.imu.gyro, window.imu.accel)
    earlier = ImuSample(previous.imu.gyro, previous.imu.accel)
    before = jax.tree.map(lambda old, new: np.vstack([old[-1:], new[:-1]]), earlier, after)
    return window.valid / rate, before, after


@eqx.filter_jit
def _start(specs: Specs, nudge: Specs, pose: tuple, frame: str) -> tuple[Belief, Belief]:
    def start(specs: Specs) -> Belief:
        sigma, imu = _table(specs, StartSpec, "start"), _table(specs, ImuSpec, "imu")
        return prior(nav_state(frame, *pose), sigma, imu)

    # As they come back from `_follow`, so that it compiles once.
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.float64), jax.jvp(start, (specs,), (nudge,)))


@eqx.filter_jit
def _follow(
    specs: Specs,
    nudge: Specs,
    pair: tuple[Belief, Belief],
    motion: tuple,
    window: TruthWindow,
    lever_arm: np.ndarray,
    method: tuple,
) -> tuple[Belief, Belief]:
    """A belief and its derivative along `nudge`, one window later."""
    (dt, before, after), (name, frame, gravity) = motion, method
    sensors = {
        "position": (GnssPosition(lever_arm), window.gnss.geodetic),
        "velocity": (GnssVelocity(lever_arm), window.gnss.velocity),
    }

    def follow(specs: Specs, belief: Belief) -> Belief:
        aids = {
            kind: Aid(sensor, value, specs[f"gnss.{kind}_sigma"], after.gyro, window.has_fix)
            for kind, (sensor, value) in sensors.items()
            if value is not None
        }
        filter = ins_filter(name, frame, _table(specs, ImuSpec, "imu"), gravity=gravity)
        schedule = Schedule(dt, mean_between(before, after, dt), aids)
        return run(filter, belief, schedule, save=None).belief

    return jax.jvp(follow, (specs, pair[0]), (nudge, pair[1]))
