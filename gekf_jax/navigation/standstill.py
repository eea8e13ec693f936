"""Where a log is at rest. A missed stop costs little and a false one much, so this is cautious."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.transform import Rotation

from gekf_jax.geometry import earth
from gekf_jax.geometry.host import offsets
from gekf_jax.navigation.fixes import Fixes
from gekf_jax.navigation.locating import Speeds
from gekf_jax.navigation.sampling import ImuSignal
from gekf_jax.navigation.swing import is_turning
from gekf_jax.navigator.settings import Settings
from gekf_jax.sensors.capabilities import BLOCK, Rest
from gekf_jax.sensors.standstill import WALK

# Blocks on either side that must be quiet too, which keeps clear of a gentle start.
_MARGIN = 4
# Real fixes wander about this fast (m/s) whatever their sigmas say.
_WANDER = 0.05
_SIGMAS = 4.0
_SLACK = 1e-6
# No swell has a longer period (s). What is slower is the IMU's own drift.
_LONGEST_SWING = 25.0


def is_still(rest: Rest, time: np.ndarray) -> np.ndarray:
    """Whether IMU and fixes agree on rest at each time."""
    block = np.searchsorted(rest.end, time - _SLACK)
    return np.append(rest.confirmed, rest.confirmed[-1:].any())[block]


def find_standstill(
    imu: ImuSignal, fixes: Fixes, settings: Settings, speeds: Sequence[Speeds] = ()
) -> Rest:
    """`speeds` are those that other sensors than the receiver show."""
    rest = _detected(imu, fixes, settings, speeds)
    if settings.start.at_rest is None:
        return rest
    declared = rest.end <= settings.start.at_rest + _SLACK
    if not declared.any():
        return rest
    # Rocking is slower than the window that finds rest, which would miss most of it.
    scatter = rest.gyro_scatter.copy()
    scatter[declared] = np.maximum(scatter[declared], rest.gyro[declared].std(axis=0))
    sway = declared * _sway(imu.mean(rest.end[declared] - BLOCK, rest.end[declared]))
    return Rest(
        rest.end, rest.gyro, scatter, rest.still | declared, rest.confirmed | declared, sway
    )


def _sway(means: np.ndarray) -> float:
    """A 1σ (m/s) that covers the velocity of a base that rocks, from the IMU's mean in each block.

    It is twice the RMS, since each swing lasts for many blocks.
    """
    from scipy.signal import butter, sosfiltfilt  # slow to import

    if BLOCK * len(means) < _LONGEST_SWING / 2:
        return 0.0
    rate = means[:, :3] - means[:, :3].mean(axis=0)
    angle = BLOCK * (np.cumsum(rate, axis=0) - rate / 2)
    force = Rotation.from_rotvec(angle).apply(means[:, 3:])
    velocity = BLOCK * np.cumsum(force - force.mean(axis=0), axis=0)
    swings = sosfiltfilt(
        butter(4, 1 / _LONGEST_SWING, "high", fs=1 / BLOCK, output="sos"), velocity, 0
    )
    return 2 * float(swings.std(axis=0).max())


def _detected(imu: ImuSignal, fixes: Fixes, settings: Settings, others: Sequence[Speeds]) -> Rest:
    end = BLOCK * np.arange(np.ceil(imu.time[0] / BLOCK) + 1, imu.time[-1] // BLOCK + 1)
    means = imu.mean(end - BLOCK, end)
    still, confirmed = np.zeros((2, len(end)), bool)
    if not settings.standstill.detect or len(end) <= 2 * _MARGIN:
        return Rest(end, means[:, :3], np.zeros((len(end), 3)), still, confirmed)
    scatter = sliding_window_view(means, 2 * _MARGIN + 1, axis=0).std(axis=-1, ddof=1)
    # The blocks at either end take the scatter of the nearest whole window.
    scatter = scatter.take(np.arange(len(end)) - _MARGIN, axis=0, mode="clip")
    spec = settings.imu
    limits = settings.standstill
    largest_bias = _SIGMAS * (spec.gyro_bias_sigma + scatter[:, :3]) + earth.ROTATION_RATE
    quiet = (
        (scatter[:, :3] < limits.gyro_threshold).all(axis=1)
        & (scatter[:, 3:] < limits.accel_threshold).all(axis=1)
        & (np.abs(means[:, :3]) < largest_bias).all(axis=1)
    )
    for gap in imu.gaps:
        first, last = np.searchsorted(end, imu.time[gap : gap + 2])
        quiet[first : last + 1] = False
    for other in others:
        quiet &= ~_is_moving(other, end)
    received = Speeds(fixes.time, fixes.velocity, fixes.velocity_sigma)
    # A quiet segment has one velocity or one acceleration, so all its fixes testify together.
    for first, stop in np.flatnonzero(np.diff(quiet, prepend=False, append=False)).reshape(-1, 2):
        reach = _MARGIN * BLOCK
        span = (end[first] - BLOCK - reach, end[stop - 1] + reach)
        speeds = [_by_position(fixes, *span), _by_velocity(received, *span)]
        sensed = [_by_velocity(other, *span) for other in others]
        sure = any((np.abs(speed) + 3 * sigma)[:2].max() < WALK for speed, sigma in speeds + sensed)
        # Where the fixes are too poor to be sure, a hint of motion is enough to refuse.
        limit = _SIGMAS if sure else _SIGMAS / 2
        stays = all((np.abs(speed) <= _WANDER + limit * sigma).all() for speed, sigma in speeds)
        # A sensor of the ground itself does not wander, and shows a creep that the fixes cannot.
        slowest = limits.velocity_sigma / 2
        stays &= all((np.abs(speed) <= slowest + limit * sigma).all() for speed, sigma in sensed)
        if stays and not is_turning(imu, fixes, end[first] - BLOCK, end[stop - 1]):
            still[first:stop] = True
            confirmed[first:stop] = sure
    return Rest(end, means[:, :3], scatter[:, :3], still, confirmed)


def _is_moving(speeds: Speeds, end: np.ndarray) -> np.ndarray:
    """Whether the mean speed around each block is clearly not zero, as in a very gentle start."""
    known = np.isfinite(speeds.velocity)
    reach = 2 * _MARGIN * BLOCK
    first, stop = np.searchsorted(speeds.time, [end - BLOCK - reach, end + reach])

    def around(values: np.ndarray) -> np.ndarray:
        total = np.cumsum(np.vstack([np.zeros(3), np.where(known, values, 0.0)]), axis=0)
        return total[stop] - total[first]

    return (np.abs(around(speeds.velocity)) > _SIGMAS * np.sqrt(around(speeds.sigma**2))).any(
        axis=1
    )


def _median(values: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each column, with its standard error; an infinite one where the column is empty."""
    middle = np.zeros(3)
    error = np.full(3, np.inf)
    for axis in range(3):
        known = np.isfinite(values[:, axis])
        count = np.count_nonzero(known)
        if count:
            middle[axis] = _middle(values[known, axis])
            error[axis] = 1.25 * _middle(sigma[known, axis]) / np.sqrt(count)
    return middle, error


def _middle(values: np.ndarray) -> float:
    """The median of finite values, in a tenth of the time that `np.median` takes for a few."""
    ordered = np.sort(values)
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def _by_velocity(speeds: Speeds, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    rows = slice(*np.searchsorted(speeds.time, [start, end]))
    return _median(speeds.velocity[rows], speeds.sigma[rows])


def _by_position(fixes: Fixes, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """From the displacements over half the span each."""
    first, stop = np.searchsorted(fixes.time, [start, end])
    half = (stop - first) // 2
    early = slice(first, first + half)
    late = slice(stop - half, stop)
    seconds = (fixes.time[late] - fixes.time[early])[:, None]
    sigma = np.hypot(fixes.position_sigma[late], fixes.position_sigma[early])
    return _median(offsets(fixes.geodetic[late], fixes.geodetic[early]) / seconds, sigma / seconds)
