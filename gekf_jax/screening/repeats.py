"""Fixes that only repeat an earlier one: held between a receiver's updates, or frozen."""

import math

import jax
import numpy as np

from gekf_jax.geometry.host import level_track
from gekf_jax.records import GnssLog, TimedWarning

MOVING = 0.5  # m/s
_BRAKING = 3.0  # m/s²
# A receiver that pins its position while parked lets go within this distance, m.
_RELEASE = 10.0
_FEWEST_RUNS = 5
_LONGEST_HOLD = 2.0  # s
_SPEED_ERROR = 0.5  # m/s


def drop_repeats(gnss: GnssLog) -> tuple[GnssLog, list[str]]:
    """Leave out the rows that repeat a position which the receiver did not measure again.

    A parked receiver may truly repeat itself, and keeps its rows.

    Returns:
        The fixes that remain, or `gnss` itself if that is all of them, and warnings.
    """
    rows = np.flatnonzero(np.isfinite(np.asarray(gnss.geodetic)[:, :2]).all(axis=1))
    time = np.asarray(gnss.time)[rows]
    position = np.nan_to_num(np.asarray(gnss.geodetic)[rows])
    new = np.append(True, np.diff(position, axis=0).any(axis=1))
    if new[: len(rows)].all():
        return gnss, []
    velocity = np.zeros((len(rows), 2))
    if gnss.velocity is not None:
        velocity = np.nan_to_num(np.asarray(gnss.velocity)[rows, :2])
    first = np.flatnonzero(new)
    run = np.cumsum(new) - 1
    last = np.append(first[1:], len(rows)) - 1
    period = _update_period(time, new, np.append(True, np.diff(velocity, axis=0).any(axis=1)))
    speed = np.add.reduceat(np.hypot(*velocity.T), first) / (last - first + 1)
    frozen = _moved_meanwhile(time, first, last, level_track(position[first]), speed, period)
    keep = new | ~frozen[run]
    warnings = []
    if period:
        long = time[last] - time[first] > 2 * period
        frozen &= long
        updates = np.floor((time - time[first][run]) / period + 1e-6)
        keep = new | (keep & long[run] & np.append(True, np.diff(updates) > 0))
        # A log that begins between two updates does not tell how old its first fix is.
        keep[0] = time[first[1]] - time[0] > period - 1.5 * np.median(np.diff(time))
        warnings.append(
            f"{np.sum(~keep & ~frozen[run]):,} of {len(rows):,} fixes repeat the one before, "
            f"as the receiver gives a new one only every {period:.3g} s. Each fix is used once."
        )
    if frozen.any():
        seconds = (time[last] - time[first]) * frozen
        longest = int(seconds.argmax())
        others = int(frozen.sum()) - 1
        text = (
            f"The fix is frozen for {seconds[longest]:.3g} s from "
            f"{time[first[longest]] - time[0]:.1f} s after the first one"
            + (f", and {others:,} more time(s)" if others else "")
            + ": it repeats while the vehicle moves. The repeats are left out, as an outage."
        )
        warnings.append(TimedWarning(text, time[first[frozen]], time[last[frozen]], about="gnss"))
    if keep.all():
        return gnss, []
    kept = np.ones(len(gnss.time), bool)
    kept[rows] = keep
    return jax.tree.map(lambda column: column[kept], gnss), warnings


class RepeatWatch:
    """The same judgement for fixes as they come, which cannot look at the next one."""

    def __init__(self) -> None:
        self._last: list[float] = []
        self._changed = self._passed = -np.inf

    def is_stale(
        self, time: float, geodetic: np.ndarray, velocity: np.ndarray, speed: float
    ) -> bool:
        """Whether to leave a fix out. `speed` is the navigator's own (m/s), or zero."""
        # In plain Python, which is several times faster than NumPy for five numbers.
        given = [*geodetic.tolist(), *velocity[:2].tolist()]
        fix = [0.0 if math.isnan(part) else part for part in given]
        last = self._last
        self._last = fix
        if fix[:3] != last[:3] or math.isnan(given[0] + given[1]):
            self._changed = time
        elif fix == last or time - self._changed > _LONGEST_HOLD:  # else too few digits
            stated = math.hypot(*fix[3:])
            # Parked, a held fix cannot be told from a true repeat, so one a second is used.
            if max(stated, speed - _SPEED_ERROR) > MOVING or time - self._passed < 0.999:
                return True
        self._passed = time
        return False


def _update_period(time: np.ndarray, new: np.ndarray, new_velocity: np.ndarray) -> float:
    """How often the receiver updates (s), if it is logged more often than that; else zero."""
    first = np.flatnonzero(new)
    if len(first) < _FEWEST_RUNS or np.mean(np.diff(first) > 1) < 0.1:
        return 0.0
    if new_velocity[~new].mean() > 0.5:  # live fixes, whose positions have too few digits
        return 0.0
    spans = np.diff(time[first])
    step = np.median(np.diff(time))
    regular = np.abs(spans - np.median(spans)) <= max(1.1 * step, 0.25 * np.median(spans))
    return float(spans[regular].mean()) if regular.mean() > 0.6 else 0.0


def _moved_meanwhile(
    time: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    track: np.ndarray,
    speed: np.ndarray,
    period: float,
) -> np.ndarray:
    """For each run of equal positions, whether its stated speed or its neighbours show motion."""
    jumps = np.abs(np.diff(track))
    steps = np.maximum(time[first[1:]] - time[last[:-1]], period)
    resolution = min(jumps[jumps > 0].min(initial=np.inf), 2.0)
    stated = (speed > MOVING) & (speed * (time[last] - time[first]) > 0.2 + 2 * resolution)
    noise = np.median(np.abs(np.diff(track, 2))) if len(track) > 2 else 0.0
    # How much farther each jump is than a vehicle gets from rest.
    excess = jumps - (MOVING + _BRAKING * steps) * steps - noise
    into = np.append(-np.inf, excess)
    out_of = np.append(excess, np.inf)
    leaps = np.append(excess > _RELEASE, False)
    return (last > first) & (stated | leaps | ((into > 0) & (out_of > 0)))
