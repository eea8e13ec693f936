"""Samples at the end of a sensor's range, and the process noise that covers what they lost."""

from typing import NamedTuple

import numpy as np

from gekf_jax.records import ImuLog, TimedWarning

# A little under the smallest ranges that IMUs have: 125°/s and 2 g, for each of the six channels.
_LEAST_RANGE = np.repeat([2.0, 18.0], 3)
# A clipped sample is taken to lack this share of its swing, and at least this much.
_LOST_SHARE = 0.25
_LEAST_LOST = np.repeat([0.3, 2.0], 3)
_BLOCK = 0.5  # s
# The loss is all to one side, so it adds up over an episode like a bias, for up to this long (s).
_LONGEST_BIAS = 10.0
_FEWEST = 3


class Clipping(NamedTuple):
    """Where an IMU clipped.

    Attributes:
        start: of each block of half a second that holds a clipped sample, in the log's time (s).
        density: the process noise to add there, gyro first (rad/s/√Hz, m/s²/√Hz), shape (n, 6).
        warnings: one for each sensor that clipped.
    """

    start: np.ndarray
    density: np.ndarray
    warnings: tuple[str, ...]

    def at(self, time: np.ndarray) -> np.ndarray:
        """The added noise densities at each time, shape (len(time), 6)."""
        block = np.searchsorted(self.start, time, "right") - 1
        inside = (block >= 0) & (time < self.start[block] + _BLOCK)
        return self.density[block] * inside[:, None]


def find_clipping(imu: ImuLog) -> Clipping | None:
    """From the samples that the IMU flags, and those that pile up at one extreme value."""
    time = np.asarray(imu.time)
    blocks = ((time - time[0]) // _BLOCK).astype(int)
    lost = {}
    warnings = []
    for first, name in ((0, "gyro"), (3, "accelerometer")):
        values = np.asarray(imu.accel if first else imu.gyro)
        axes = []
        stamps = []
        for axis, column in enumerate(values.T):
            clipped = _at_limit(column, _LEAST_RANGE[first + axis])
            if imu.clipped is not None:
                clipped |= np.asarray(imu.clipped)[:, first + axis] > 0
            if clipped.any():
                swing = np.abs(column[clipped] - np.median(column))
                each = np.maximum(_LOST_SHARE * swing, _LEAST_LOST[first + axis])
                total = np.bincount(blocks[clipped], each, blocks[-1] + 1)
                lost[first + axis] = total / np.maximum(np.bincount(blocks), 1)
                axes.append("xyz"[axis])
                stamps.append(time[clipped])
        if axes:
            warnings.append(_warning(name, axes, np.unique(np.concatenate(stamps)), time[0]))
    if not lost:
        return None
    used = np.flatnonzero(np.any(list(lost.values()), axis=0))
    episode = np.cumsum(np.diff(used, prepend=used[0]) > 4)
    seconds = np.minimum(np.bincount(episode)[episode] * _BLOCK, _LONGEST_BIAS)
    density = np.zeros((len(used), 6))
    for channel, mean in lost.items():
        density[:, channel] = mean[used] * np.sqrt(seconds)
    return Clipping(time[0] + _BLOCK * used, density, tuple(warnings))


def _at_limit(values: np.ndarray, least_range: float) -> np.ndarray:
    clipped = np.zeros(len(values), bool)
    for sign, limit in ((1, values.max()), (-1, -values.min())):
        if limit < least_range:
            continue
        depth = 1 - sign * values / limit
        top = depth < 0.002
        below = (depth >= 0.002) & (depth < 0.02)
        # A peak has more samples just under it than on it. A steady value with no noise anywhere
        # is a simulation's.
        piled = max(_FEWEST, 1.5 * below.sum()) <= top.sum() < len(values) / 2
        if piled and np.median(np.abs(np.diff(values, 2)[~top[1:-1]])) > 1e-5 * limit:
            clipped |= top
    return clipped


def _warning(sensor: str, axes: list[str], stamps: np.ndarray, start: float) -> str:
    breaks = np.diff(stamps) > 4 * _BLOCK
    return TimedWarning(
        f"The {sensor} is clipping on {', '.join(axes)}: {len(stamps):,} samples from "
        f"{stamps[0] - start:.1f} to {stamps[-1] - start:.1f} s into the log reach the end of its "
        "range. The bounds are widened there. Choose a wider range, or damp the vibration.",
        stamps[np.append(True, breaks)],
        stamps[np.append(breaks, True)],
        about="imu",
    )
