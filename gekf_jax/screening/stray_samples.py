"""Occasional IMU samples that no sensor gives, as from a corrupt word in a log."""

import dataclasses
from collections.abc import Iterable

import jax
import numpy as np

from gekf_jax.records import Recording, TimedWarning
from gekf_jax.screening.limits import is_beyond_any_imu


class _LeftOut(TimedWarning):
    """The warning of `without_stray_samples`."""


def is_stray(gyro: np.ndarray, accel: np.ndarray) -> np.ndarray:
    """For each row. If many are beyond any IMU, the unit is wrong and no row counts as stray."""
    impossible = is_beyond_any_imu(gyro, accel)
    is_occasional = impossible.sum() <= max(2, len(impossible) / 100)
    return impossible & is_occasional


def without_stray_samples(recording: Recording) -> Recording:
    """The recording without them, and with a warning if it had any."""
    imu = recording.imu
    stray = is_stray(imu.gyro, imu.accel)
    if not stray.any():
        return recording
    stamps = imu.time[stray]
    warning = _LeftOut(
        f"Left out {len(stamps)} IMU sample(s) with a value beyond the range of any IMU, the first "
        f'{stamps[0] - imu.time[0]:.1f} s into the log. With faults = "ignore" they are kept.',
        stamps,
        about="imu",
    )
    if imu.excess is not None:
        # The next interval's excess was measured against the stray sample.
        follows = np.append(False, stray[:-1])
        imu = dataclasses.replace(imu, excess=np.where(follows[:, None], 0.0, imu.excess))
    imu = jax.tree.map(lambda column: column[~stray], imu)
    return dataclasses.replace(recording, imu=imu, warnings=(*recording.warnings, warning))


def stray_warnings(recordings: Iterable[Recording]) -> tuple[str, ...]:
    """Those that `without_stray_samples` has given them."""
    warnings = [warning for recording in recordings for warning in recording.warnings]
    return tuple(str(warning) for warning in warnings if isinstance(warning, _LeftOut))
