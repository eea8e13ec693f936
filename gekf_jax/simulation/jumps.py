"""The jumps that a forward filter's corrections leave in its solution.

A jump takes back an error that had built up before it. So the rows before each jump are moved to
meet those after it, by an amount that fades so slowly that no IMU would notice.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

# Between rows that are further apart than this (s), a vehicle can start and stop a manoeuvre.
LONGEST_INTERVAL = 1.1
# A vehicle's rates are continuous. One that stands this many times further from both of its
# neighbours than they do from theirs is no motion.
_STANDS_OUT = 6.0
# Over this long on either side of a jump (s), a vehicle's path is a cubic.
_KINK_TIME = 0.5
# What spreading a kink may add (m/s²). With less, the path would stray by many metres.
_KINK_ACCELERATION = 0.1


def find_jumps(time: NDArray, changes: NDArray) -> NDArray:
    """The part of each change from one row to the next that is a jump, shape (n - 1, k)."""
    dt = np.diff(time)[:, None]
    if len(dt) < 5:
        return np.zeros_like(changes)
    rates = np.pad(changes / dt, ((2, 2), (0, 0)), "reflect")
    earlier, before, own, after, later = (rates[k : k + len(dt)] for k in range(5))
    excess = own - (before + after) / 2
    usual = np.linalg.norm([before - earlier, after - before, later - after], axis=-1).max(axis=0)
    is_jump = np.linalg.norm(excess, axis=1) > _STANDS_OUT * usual
    return np.where(is_jump[:, None] & (dt <= LONGEST_INTERVAL), excess * dt, 0.0)


def eased(clock: NDArray, jumps: NDArray, seconds_for: Callable[[float], float]) -> NDArray:
    """What to add to each row, so that each jump is spread over the time before it.

    Args:
        clock: the time at each row, which may stand still where nothing should change.
        jumps: from `find_jumps`.
        seconds_for: how long a jump of some size should take.
    """
    added = np.zeros((len(clock), jumps.shape[1]))
    sizes = np.linalg.norm(jumps, axis=1)
    for row in np.flatnonzero(sizes):
        seconds = seconds_for(sizes[row])
        rows = slice(np.searchsorted(clock, clock[row] - seconds), row + 1)
        x = 1 - (clock[row] - clock[rows]) / seconds
        added[rows] += np.outer(x**2 * (3 - 2 * x), jumps[row])
    return added


def without_kink(time: NDArray, places: NDArray, row: int) -> NDArray:
    """What to add to positions, to spread a step of their velocity at `row` backwards."""
    since = time - (time[row] + time[row + 1]) / 2
    reach = max(_KINK_TIME, 8 * since[row + 1])
    near = np.abs(since) <= reach
    x = since[near]
    cubic_and_kink = np.column_stack([x**0, x, x**2, x**3, np.maximum(x, 0)])
    step = np.linalg.lstsq(cubic_and_kink, places[near] - places[row])[0][-1]
    seconds = max(4 * np.linalg.norm(step) / _KINK_ACCELERATION, reach)
    before = np.clip(since, -seconds, 0)
    return np.outer(before * (1 + before / seconds) ** 2, step)
