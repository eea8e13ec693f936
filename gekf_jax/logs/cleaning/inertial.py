"""IMU samples: increments turned into rates, and checks that the units and axes are believable."""

import itertools
from pathlib import Path

import numpy as np
from scipy.ndimage import uniform_filter1d

from gekf_jax.checks import InputError
from gekf_jax.logs.cleaning.stamps import GAP_STEPS, usual_step
from gekf_jax.logs.rows import Rows
from gekf_jax.logs.tabular.columns import ACCEL, GYRO
from gekf_jax.records import rates_at_ends
from gekf_jax.screening.stray_samples import is_stray
from gekf_jax.units import STANDARD_GRAVITY

_FULL_SCALE = 35.0  # rad/s: 2,000 deg/s, where most gyros saturate
_WIDEST_SCALE = 125.0  # rad/s: 4,000 deg/s on three axes at once
_BRISK_TURN = 4.0  # rad/s, kept up for a second
_BRISK_TILT = 0.6  # rad/s, kept up for some seconds
# A multirotor's force stays along its z axis as it tilts, but it tilts back within this long (s).
_WEAVE = 8
_SAMPLES_JUDGED = 50_000


def drop_impossible(rows: Rows) -> None:
    """Skip the odd row with a value that no sensor gives."""
    stray = is_stray(rows.stack(GYRO), rows.stack(ACCEL))
    rows.drop(stray, "with a value beyond the range of any IMU")


def join(gyro: Rows, accel: Rows) -> Rows:
    """One log from two with clean stamps, at those of the gyro unless the other is much faster."""
    periods = [usual_step(rows.columns["time"]) for rows in (gyro, accel)]
    kept, other = (accel, gyro) if periods[1] < periods[0] / 1.5 else (gyro, accel)
    time = kept.columns["time"]
    stamps = other.columns["time"]
    after = np.clip(np.searchsorted(stamps, time), 1, len(stamps) - 1)
    inside = (time >= stamps[0]) & (time <= stamps[-1])
    inside &= stamps[after] - stamps[after - 1] <= GAP_STEPS * max(periods)
    if inside.sum() < 2:
        raise InputError(f"{gyro.path} and {accel.path} share no time. Check their time columns.")
    for role in other.columns.keys() & (GYRO if other is gyro else ACCEL):
        kept.columns[role] = np.interp(time, stamps, other.columns[role])
    kept.select(inside)
    kept.warnings = gyro.warnings + accel.warnings
    kept.path = f"{gyro.path} with {Path(accel.path).name}"
    return kept


def increment_spans(time: np.ndarray, delta_velocity: np.ndarray) -> np.ndarray:
    """How long each increment took to gather.

    That is the step between stamps, unless the stamps jitter about a steady sensor clock or rows
    were lost. Gravity tells which, as it makes a velocity increment grow with its span.
    """
    steps = np.diff(time, prepend=np.nan)
    usual = usual_step(time)
    steps[0] = steps[1]
    size = np.linalg.norm(delta_velocity, axis=1)
    long = steps > 1.75 * usual
    # A long step with a short one beside it is a late stamp, not a lost row.
    long &= steps + np.minimum(np.roll(steps, 1), np.roll(steps, -1)) > 2.5 * usual
    steady = np.full_like(steps, steps[~long].mean())
    roughness = [np.abs(np.diff((size / span)[~long])).sum() for span in (steps, steady)]
    spans = steps if roughness[0] <= roughness[1] else steady
    gathered = size > np.median(size) * np.sqrt(steps / usual)
    return np.where(long, np.where(gathered, steps, steady), spans)


def increments_to_rates(
    time: np.ndarray, spans: np.ndarray, increments: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rates at the stamps and `ImuLog.excess`, from increments over the intervals before them."""
    means = increments / spans[:, None]
    rates = means.copy()
    excess = np.zeros_like(means)
    gaps = np.flatnonzero(np.diff(time) > GAP_STEPS * usual_step(time)) + 1
    for start, end in itertools.pairwise([0, *gaps, len(time)]):
        if end - start >= 3:
            inner = slice(start + 1, end)
            rates[start:end] = rates_at_ends(spans[inner, None], means[inner])
            excess[inner] = means[inner] - (rates[start : end - 1] + rates[inner]) / 2
    return rates, excess


def window_means(time: np.ndarray, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The mean of the rows between each pair of edges; NaN where there is none."""
    rows = np.searchsorted(time, edges)
    sums = np.vstack([np.zeros(values.shape[1]), np.cumsum(values, axis=0)])[rows]
    counts = np.diff(rows)[:, None]
    return np.diff(sums, axis=0) / np.where(counts > 0, counts, np.nan)


def check_accelerometer(rows: Rows, accel: np.ndarray) -> None:
    """On average a vehicle's specific force is 1 g, upward."""
    accel = accel[:: len(accel) // _SAMPLES_JUDGED + 1]
    size = float(np.median(np.linalg.norm(accel, axis=1)))
    ratio = size / STANDARD_GRAVITY
    step = usual_step(rows.columns["time"])
    finding = f"the specific force is typically {size:.4g} m/s², where gravity alone gives 9.8"
    suspects = {
        'The values look like g: set accel_unit = "g"': 1 / STANDARD_GRAVITY,
        'The values look like m/s², not g: set accel_unit = "m/s^2"': STANDARD_GRAVITY,
        'The values look like mg: set accel_unit = "mg"': 1000 / STANDARD_GRAVITY,
        'The values look like ft/s²: set accel_unit = "ft/s^2"': 1 / 0.3048,
    }
    if "accel_x" in rows.increments:
        suspects['The values look like rates: set accel_unit = "m/s^2"'] = 1 / step
    else:
        suspects['The values look like increments: set accel_unit = "m/s", gyro_unit = "rad"'] = (
            step
        )
    if not 0.6 < ratio < 2:
        direction = np.linalg.norm(np.median(accel, axis=0)) > size / 2  # noise alone has none
        cures = [cure for cure, factor in suspects.items() if 0.85 < ratio / factor < 1.2]
        if cures and direction:
            raise InputError(f"{rows.path}: {finding}. {'. Or: '.join(cures)}.")
        rows.warn(f"{finding}. Check accel_unit, and that the logger has not removed gravity.")
        return
    down = np.median(accel[:, 2]) / size
    if down > 0.5:
        rows.warn(
            "the IMU looks upside down: with z down, it reads −9.8 m/s² at rest, not +9.8. "
            'Set `axes` to where x, y and z point, such as "forward-left-up" or '
            '"right-forward-up". Until then, a lever arm is taken in the wrong axes. If the axes '
            "are right, the accelerometer's sign is reversed, as on iOS: negate accel_unit."
        )
    elif down > -0.3:
        rows.warn(
            "the IMU looks to be on its side: gravity is not along z. "
            'Set `axes` to where x, y and z point, such as "forward-up-right".'
        )


def check_gyro(rows: Rows, gyro: np.ndarray, accel: np.ndarray, *, unit_given: bool) -> None:
    """Degrees taken for radians show as wild spinning, or as tilting that gravity does not see."""
    cure = 'The values look like deg/s: if so, set gyro_unit = "deg/s"'
    if "gyro_x" in rows.increments:
        cure = cure.replace("deg/s", "deg")
    size = np.linalg.norm(gyro[:: len(gyro) // _SAMPLES_JUDGED + 1], axis=1)
    peak = np.quantile(size, 0.99)
    # A format that prescribes its unit is doubted only for rates that no gyro has.
    if rows.has_own_units and peak < _WIDEST_SCALE:
        return
    if peak > _FULL_SCALE and not unit_given:
        raise InputError(
            f"{rows.path}: angular rates reach {peak:.4g} rad/s, beyond most gyros. {cure}; "
            'if they are right, confirm it with gyro_unit = "rad/s".'
        )
    time = rows.columns["time"]
    edges = np.append(time[:: max(1, round(min(1 / usual_step(time), len(time))))], np.inf)
    rate = window_means(time, gyro, edges)
    force = window_means(time, accel, edges)
    up = force / np.maximum(np.linalg.norm(force, axis=1, keepdims=True), 1e-9)
    turn = np.quantile(np.linalg.norm(rate, axis=1), 0.97)
    tilting = uniform_filter1d(np.nan_to_num(np.cross(rate, up)), _WEAVE, axis=0)
    tilt = np.median(np.linalg.norm(tilting, axis=1))
    seen = np.median(np.linalg.norm(np.diff(up, axis=0), axis=1)) if len(up) > 1 else np.inf
    if turn > _BRISK_TURN or peak > _FULL_SCALE:
        rows.warn(f"the IMU turns at {max(turn, peak):.3g} rad/s. {cure}.")
    elif tilt > _BRISK_TILT and seen < tilt / 20:
        rows.warn(f"the gyros tilt at {tilt:.3g} rad/s while gravity stays put. {cure}.")
