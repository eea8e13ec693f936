"""A scenario's truth, whole or window by window."""

import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Bool
from numpy.typing import NDArray

from gekf_jax.checks import InputError
from gekf_jax.geometry import earth
from gekf_jax.records import GnssLog
from gekf_jax.simulation.course import Course, Progress, Truth, follow
from gekf_jax.simulation.scenarios import GnssSpec, Scenario

_WINDOW = 2048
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
    scenario: Scenario, size: int = _WINDOW, frame: str = "ned", first: int = 0
) -> Iterator[TruthWindow]:
    """The truth from sample `first` on, in windows of `size` samples, holding one at a time.

    `frame` only chooses between the paper's two gravity models, if the scenario asks for them.
    """
    if size < 1:
        raise InputError(f"A window needs a size of at least one sample, not {size}.")
    course, progress = Course.of(scenario, frame), Progress.at_start()
    last, per_fix = scenario.samples - 1, scenario.imu_rate / scenario.gnss.rate
    for begin in range(first, last + 1, size):
        index = np.arange(begin, begin + size)
        time, valid = np.minimum(index, last) / scenario.imu_rate, index <= last
        progress, part = _follow(scenario, course, progress, time)
        fix = np.round(index / per_fix)
        has_fix = (np.round(fix * per_fix) == index) & valid
        has_fix &= scenario.gnss.available(fix / scenario.gnss.rate)
        gnss = _as_received(part.gnss, scenario.gnss, delay=0.0)
        yield TruthWindow(part.trajectory, part.imu, gnss, has_fix, valid)


def true_motion(scenario: Scenario, frame: str = "ned") -> Truth:
    """The whole truth, with the fixes at their own rate and stamped with their delay.

    `frame` only chooses between the paper's two gravity models, if the scenario asks for them.
    """
    course = Course.of(scenario, frame)
    at_samples = _at(scenario, course, np.arange(scenario.samples) / scenario.imu_rate)
    fixes = _at(scenario, course, scenario.fix_times()).gnss
    gnss = _as_received(fixes, scenario.gnss, scenario.gnss.delay)
    return Truth(at_samples.trajectory, at_samples.imu, gnss)


def _at(scenario: Scenario, course: Course, time: NDArray) -> Truth:
    windows = max(1, math.ceil(len(time) / _WINDOW))
    padded = np.append(time, np.full(windows * _WINDOW - len(time), time.max(initial=0.0)))
    progress, parts = Progress.at_start(), []
    for window in padded.reshape(windows, _WINDOW):
        progress, part = _follow(scenario, course, progress, window)
        parts.append(part)
    return jax.tree.map(lambda *columns: np.concatenate(columns)[: len(time)], *parts)


def _follow(
    scenario: Scenario, course: Course, progress: Progress, time: NDArray
) -> tuple[Progress, Truth]:
    progress, part = follow(course, progress, time)
    part = jax.device_get(part)
    if scenario.level_axes == "ned":
        path = part.trajectory
        from_axis = earth.SEMI_MAJOR_AXIS * np.cos(path.geodetic[:, 0])
        speed = np.hypot(*np.asarray(path.velocity)[:, :2].T)
        # A sample interval's travel is the margin, or the pole could be crossed unseen.
        margin = speed * max(1 / _MERIDIAN_RATE_LIMIT, 1 / scenario.imu_rate)
        if (too_close := ~(margin <= from_axis)).any():
            raise InputError(
                f"At {time[too_close.argmax()]:g} s the path is too close to a pole to be steered "
                'by north. Set level_axes = "wander", which works everywhere.'
            )
    return progress, part


def _as_received(fixes: GnssLog, receiver: GnssSpec, delay: float) -> GnssLog:
    rows = np.ones_like(fixes.geodetic)
    position = (fixes.time + delay, fixes.geodetic, rows * receiver.position_sigma)
    if receiver.velocity_sigma is None:
        return GnssLog(*position)
    return GnssLog(*position, fixes.velocity, rows * receiver.velocity_sigma)
