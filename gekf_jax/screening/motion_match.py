"""The motion that the IMU felt against the motion of the fixes, window by window.

Over a short window, the level part of the integrated specific force equals the change of the
fixes' velocity, but for an unknown heading and slow errors. That holds however the vehicle moves
and however the IMU is mounted.
"""

from typing import NamedTuple

import numpy as np

from gekf_jax.geometry.host import level_track
from gekf_jax.records import GnssLog, ImuLog
from gekf_jax.screening.strapdown import FreeInertial

LONGEST_OFFSET = 40.0  # s
# How often the specific force is integrated.
VELOCITY = 1
POSITION = 2
# A fine search covers so many steps of this length (s) either way.
_FINE_STEP = 0.1
_FINE_STEPS = 100
_MOST_WINDOWS = 48
_FEWEST_FIXES = 8


class Windows(NamedTuple):
    """Level velocities or positions as north + 1j * east, with a row for each window."""

    time: np.ndarray
    values: np.ndarray
    order: int
    polynomials: np.ndarray

    def detrended(self, values: np.ndarray, extra: int = 0) -> np.ndarray:
        """(windows, any, fixes) values, less what a start and a tilt add, and `extra` terms."""
        basis = self.polynomials[:, : self.order + 1 + extra]
        return values - values @ basis.transpose(0, 2, 1) @ basis


def cut_windows(
    imu: ImuLog, gnss: GnssLog, order: int, seconds: float, delay: float = 0.0
) -> Windows | None:
    """Windows of fixes that overlap by half, or None if there are not two."""
    placed = np.isfinite(np.asarray(gnss.geodetic)[:, :2]).all(axis=1)
    if placed.sum() < _FEWEST_FIXES or (order == VELOCITY and gnss.velocity is None):
        return None
    time = np.asarray(gnss.time)[placed] - delay
    if order == VELOCITY:
        values = np.asarray(gnss.velocity)[placed, :2] @ [1, 1j]
    else:
        values = level_track(np.asarray(gnss.geodetic)[placed])
    near = (time > imu.time[0] - LONGEST_OFFSET) & (time < imu.time[-1] + LONGEST_OFFSET)
    rows = np.flatnonzero(np.isfinite(values) & near)
    if len(rows) < _FEWEST_FIXES:
        return None
    step = float(np.median(np.diff(time[rows])))
    stride = max(1, round(0.5 / step))
    rows = rows[::stride]
    size = max(round(seconds / (stride * step)), _FEWEST_FIXES)
    rows = rows[np.arange(0, len(rows) - size + 1, size // 2)[:, None] + np.arange(size)]
    rows = rows[time[rows[:, -1]] - time[rows[:, 0]] < 1.6 * seconds]
    if len(rows) < 2:
        return None
    since = (time[rows] - time[rows].mean(axis=1, keepdims=True)) / seconds
    basis = np.linalg.qr(since[..., None] ** np.arange(order + 2))[0].transpose(0, 2, 1)
    every = Windows(time[rows], values[rows], order, basis)
    # Of a long log, the liveliest window of each part is enough.
    life = np.linalg.norm(every.detrended(every.values[:, None], 1)[:, 0], axis=1)
    parts = np.array_split(np.arange(len(rows)), min(len(rows), _MOST_WINDOWS))
    best = [part[life[part].argmax()] for part in parts]
    return Windows(every.time[best], every.values[best], order, basis[best])


def match(inertial: FreeInertial, windows: Windows, shifts: np.ndarray) -> np.ndarray:
    """By window and shift (s), the log of the factor by which the IMU explains the fixes."""
    time = windows.time[:, None] + shifts[:, None]
    felt = windows.detrended(inertial.level_motion(time, windows.order), 1)
    seen = windows.detrended(windows.values[:, None], 1)
    whole = np.sum(np.abs(seen) ** 2, axis=-1) + 0.01**2 * time.shape[-1]
    shared = np.abs(np.sum(seen * felt.conj(), axis=-1))
    left = whole + np.sum(np.abs(felt) ** 2, axis=-1) - 2 * shared
    return np.where(inertial.covers(time), np.clip(np.log(whole / left), -1, None), 0.0)


def likely_shifts(imu: ImuLog, gnss: GnssLog, delay: float, count: int) -> list[float]:
    """Up to `count` further delays of the fixes (s) at which the motions match better than now."""
    seconds = min(20.0, float(imu.time[-1] - imu.time[0]) / 4)
    windows = cut_windows(imu, gnss, VELOCITY, seconds, delay)
    windows = windows or cut_windows(imu, gnss, POSITION, 2 * seconds, delay)
    if windows is None:
        return []
    shifts = _FINE_STEP * np.arange(-_FINE_STEPS, _FINE_STEPS + 1)
    scores = match(FreeInertial(imu), windows, shifts).sum(axis=0)
    inner = scores[1:-1]
    is_peak = (inner > scores[:-2]) & (inner >= scores[2:]) & (inner > scores[_FINE_STEPS] + 1)
    peaks = 1 + np.flatnonzero(is_peak)
    return (-shifts[peaks[np.argsort(-scores[peaks])][:count]]).tolist()
