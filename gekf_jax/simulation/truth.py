"""A scenario's truth, whole or window by window."""

import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Bool
from numpy.typing import NDArray

from gekf_jax.checks import InputError, require_float64
from gekf_jax.devices import on_cpu
from gekf_jax.geometry import earth
from gekf_jax.geometry.gravity import gravity_model
from gekf_jax.records import GnssLog, Trajectory
from gekf_jax.simulation.course import Course, Progress, follow
from gekf_jax.simulation.declared import require_choice
from gekf_jax.simulation.perfect import Truth, observe, observe_path
from gekf_jax.simulation.scenarios import Scenario
from gekf_jax.simulation.sensor_specs import GnssSpec

_CHUNK = 1024
# The fastest that north may swing round (rad/s) for the integration to keep its accuracy.
_MERIDIAN_RATE_LIMIT = 0.2


class TruthWindow(Truth):
    """The truth at consecutive IMU samples, with a row of `gnss` for each, free of any delay.

    Attributes:
        has_fix: whether a fix is taken at the sample. Each fix goes to the nearest one.
        valid: False for the rows that pad the last window, which repeat the last sample.
    """

    has_fix: Bool[np.ndarray, " n"]
    valid: Bool[np.ndarray, " n"]


def truth_windows(
    scenario: Scenario, size: int = 2048, frame: str = "ecef", first: int = 0
) -> Iterator[TruthWindow]:
    """The truth from sample `first` on, in windows of `size` samples, holding one at a time.

    `frame` only chooses between the paper's two gravity models, if the scenario asks for them.
    """
    if size < 1:
        raise InputError(f"A window needs a size of at least one sample, not {size}.")
    follower = _Follower(scenario, frame)
    last = scenario.samples - 1
    for begin in range(first, last + 1, size):
        index = np.arange(begin, begin + size)
        time = np.minimum(index, last) / scenario.imu_rate
        valid = index <= last
        part = follower.at(time)
        has_fix = scenario.gnss.due(index, scenario.imu_rate) & valid
        gnss = _as_received(part.gnss, scenario.gnss, delay=0.0)
        yield TruthWindow(part.trajectory, part.imu, gnss, has_fix, valid)


def true_motion(scenario: Scenario, frame: str = "ecef") -> Truth:
    """A scenario's true motion, and what error-free sensors would log.

    Args:
        scenario: the motion and the sensors.
        frame: "ecef" or "ned". It only chooses between the paper's two gravity models, if the
            scenario asks for them.

    Returns:
        The truth at each IMU sample, and the fixes at their own rate, stamped with their delay.
    """
    at_samples = truth_at(scenario, np.arange(scenario.samples) / scenario.imu_rate, frame)
    fixes = truth_at(scenario, scenario.fix_times(), frame).gnss
    gnss = _as_received(fixes, scenario.gnss, scenario.gnss.delay)
    return Truth(at_samples.trajectory, at_samples.imu, gnss)


def truth_at(scenario: Scenario, time: NDArray, frame: str) -> Truth:
    """The truth at rising times (s), with an exact fix at each."""
    return _Follower(scenario, frame).at(time)


class _Follower:
    """Gives the truth at ever later times, in chunks of one size, which compile once."""

    @on_cpu()
    def __init__(self, scenario: Scenario, frame: str) -> None:
        require_float64()
        self.scenario = scenario
        self.course = Course.of(scenario) if scenario.motion is None else scenario.motion._path
        require_choice("frame", frame, "ecef", "ned")
        self.gravity = gravity_model(scenario.gravity, frame)
        self.progress = Progress(np.zeros(()), np.zeros(5))

    @on_cpu()
    def at(self, time: NDArray) -> Truth:
        chunks = max(1, math.ceil(len(time) / _CHUNK))
        padded = np.append(time, np.full(chunks * _CHUNK - len(time), time.max(initial=0.0)))
        parts = [self._chunk(chunk) for chunk in padded.reshape(chunks, _CHUNK)]
        return jax.tree.map(lambda *columns: np.concatenate(columns)[: len(time)], *parts)

    def _chunk(self, time: NDArray) -> Truth:
        if not isinstance(self.course, Course):
            return observe_path(self.course, time, self.gravity, self.scenario.gnss.lever_arm)
        self.progress, change = jax.device_get(follow(self.course, self.progress, time))
        truth = observe(self.course, time, change, self.gravity, self.scenario.gnss.lever_arm)
        if self.course.follows_north:
            _require_steerable(truth.trajectory, 1 / self.scenario.imu_rate)
        return truth


def _require_steerable(path: Trajectory, interval: float) -> None:
    from_axis = earth.SEMI_MAJOR_AXIS * np.cos(path.geodetic[:, 0])
    speed = np.hypot(*np.asarray(path.velocity)[:, :2].T)
    # At least a sample interval's travel, or the pole could be crossed unseen.
    too_close = speed * max(1 / _MERIDIAN_RATE_LIMIT, interval) > from_axis
    if too_close.any():
        raise InputError(
            f"At {path.time[too_close.argmax()]:g} s the path is too close to a pole to be steered "
            'by north. Set level_axes = "wander", which works everywhere.'
        )


def _as_received(fixes: GnssLog, receiver: GnssSpec, delay: float) -> GnssLog:
    rows = np.ones_like(fixes.geodetic)
    position = (fixes.time + delay, fixes.geodetic, rows * receiver.position_sigma)
    if receiver.velocity_sigma is None:
        return GnssLog(*position)
    return GnssLog(*position, fixes.velocity, rows * receiver.velocity_sigma)
