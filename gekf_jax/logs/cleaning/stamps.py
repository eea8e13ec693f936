"""A log's time stamps: made continuous, cleaned, sorted and moved to the wanted time base."""

import datetime
from collections.abc import Iterable, Iterator

import numpy as np
from pynmeagps import leapsecond
from scipy.ndimage import median_filter

from gekf_jax.checks import InputError
from gekf_jax.logs.rows import DAY, GPS_EPOCH, WEEK, Rows, count
from gekf_jax.logs.settings.reading import ImuFormat, TableFormat, TimeBase
from gekf_jax.logs.tabular.columns import ACCEL, GYRO
from gekf_jax.records import TimedWarning
from gekf_jax.screening.sample_clock import even_stamps

# In usual steps between rows.
GAP_STEPS = 5
_WILD_STEPS = 20
_STRAY_STEPS = 50
# Seconds of the week or the day, and 32-bit counters of microseconds or milliseconds.
_PERIODS = (WEEK, DAY, 2**32 / 1e6, 2**32 / 1e3)
# A stamp that goes back by less than this is no such counter's wrap.
SHORTEST_ROLLOVER = min(_PERIODS) / 2
_WINDOW = 11
_MOST_STRAYS = 5


def usual_step(time: np.ndarray) -> float:
    """The median step between distinct stamps, in any order; NaN if there is none.

    Where the stamps come in bursts, it is the mean step over runs of several bursts.
    """
    ordered = np.sort(time)
    steps = np.diff(ordered)
    if not steps.any():
        return np.nan
    usual = float(np.median(steps[steps > 0]))
    run = min(len(time) // 16, 256)
    overall = float(np.median(np.diff(ordered[::run]))) / run if run > 1 else 0.0
    return overall if overall > 2 * usual else usual


def clean_stamps(rows: Rows, format: TableFormat) -> None:
    """Leave `rows` with strictly increasing stamps, losing only the rows at fault."""
    rows.drop(~np.isfinite(rows.columns["time"]), "with no time stamp")
    if (np.diff(rows.columns["time"]) < 0).any():
        _undo_rollover(rows)
        rows.drop(_out_of_place(rows.columns["time"]), "with a wild time stamp")
    # A few fixes after a tunnel are worth having, where a few IMU samples are not.
    strays = _strays(rows.columns["time"], _MOST_STRAYS if isinstance(format, ImuFormat) else 1)
    rows.drop(strays, "with a wild time stamp, far from all the others")
    _sort(rows, format)
    shift = _shift_to(format.time_base, rows) if format.time_base else 0.0
    shift += format.time_offset or 0.0
    if rows.epoch is not None:
        rows.to_utc = _shift_to("utc-1970", rows) - shift
    rows.columns["time"] = rows.columns["time"] + shift
    _warn_of_gaps(rows)


def leap_seconds(since_1970: float) -> int:
    """How far GPS time is ahead of UTC."""
    moment = datetime.datetime.fromtimestamp(np.clip(since_1970, GPS_EPOCH, 1e10), datetime.UTC)
    return leapsecond(moment)


def _undo_rollover(rows: Rows) -> None:
    time = rows.columns["time"]
    trend = median_filter(time, _WINDOW, mode="nearest")
    for period in _PERIODS:
        # A hole may hide the moment of the wrap, but a few wild rows at an end must not fake one.
        reach = np.full(len(time) - 1, period / 24)
        reach[:_MOST_STRAYS] = reach[-_MOST_STRAYS:] = min(period / 24, 60.0)
        wraps = (np.abs(np.diff(trend) + period) < reach) & (trend[:-1] <= period + 1)
        if wraps.any():
            expected = trend + period * np.concatenate([[0], np.cumsum(wraps)])
            turns = np.round((expected - time) / period) * (time <= period + 1)
            rows.columns["time"] = time + period * turns
            return


def _out_of_place(time: np.ndarray) -> np.ndarray:
    """Stamps far from those of the rows around them, so that sorting would misplace their data."""
    reach = _WILD_STEPS * usual_step(time)
    disordered = (time < np.maximum.accumulate(time)) | (
        time > np.minimum.accumulate(time[::-1])[::-1]
    )
    far = disordered & (np.abs(time - median_filter(time, _WINDOW, mode="mirror")) > reach)
    # Beside a gap, a wild stamp pulls the median away from sound rows too.
    close = np.abs(np.diff(time)) <= reach
    vouched = np.append(close & ~far[1:], False) | np.append(False, close & ~far[:-1])
    shuffled = far.sum() > max(_MOST_STRAYS, len(time) / 4)
    return far & ~vouched & ~shuffled


def _strays(time: np.ndarray, most: int) -> np.ndarray:
    """A few stamps well before or after the log, or any number a day or more from most of it."""
    ordered = np.sort(time)
    steps = np.diff(ordered)
    breaks = np.flatnonzero(steps > _STRAY_STEPS * usual_step(time))
    few = min(most, len(time) // 4)
    middle = len(time) // 2
    outlying = (np.minimum(breaks + 1, len(steps) - breaks) <= few) | (steps[breaks] >= DAY)
    breaks = breaks[outlying]
    first = ordered[max(breaks[breaks < middle], default=-1) + 1]
    last = ordered[min(breaks[breaks >= middle], default=-1)]
    return (time < first) | (time > last)


def _sort(rows: Rows, format: TableFormat) -> None:
    may_even = isinstance(format, ImuFormat) and format.even_stamps is not False
    backward = np.append(False, np.diff(rows.columns["time"]) < 0)
    if not backward.any() and np.diff(rows.columns["time"]).all():
        if may_even:
            _even_out(rows, backward)
        return
    rows.warn_rows(backward, "sorted {} out of time order.")
    restart = rows.place(int(np.diff(rows.columns["time"]).argmin()) + 1)
    order = np.argsort(rows.columns["time"], kind="stable")
    rows.select(order)
    repeated = np.append(False, np.diff(rows.columns["time"]) == 0)
    copied = repeated.copy()
    for values in rows.columns.values():
        copied[1:] &= (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    # Rows that were only swapped sort into long runs. Two passes over the same times interleave.
    if (np.diff(order[~copied]) < 0).sum() > 2 * backward.sum() + _WILD_STEPS:
        raise InputError(
            f"{restart}: the clock starts again, so two recordings cover the same times. "
            "Split the file at this line."
        )
    if may_even and _even_out(rows, copied):
        return
    clashes = repeated & ~copied
    if clashes.sum() > max(_WILD_STEPS, len(order) / 3):
        raise InputError(
            f"{rows.place(int(clashes.argmax()))}: {clashes.sum():,} of {len(order):,} rows repeat "
            "a time stamp with other values. Export the stamps with more digits, one sensor a file."
        )
    rows.drop(repeated, "with a repeated time stamp")


def _even_out(rows: Rows, copied: np.ndarray) -> bool:
    """Put an IMU's rows, bar the `copied` ones, on its own clock if the stamps are a host's."""
    time = rows.columns["time"][~copied]
    steps = np.diff(time)
    if not len(steps) or steps.min() > 0.75 * usual_step(time):
        return False
    values = rows.stack([role for role in (*GYRO, *ACCEL) if role in rows.columns])[~copied]
    # Increments are as uneven as their spans, so only bursts can be told from the stamps.
    if rows.increments and np.quantile(steps, 0.2) > 0.25 * steps.mean():
        return False
    even = even_stamps(time, values)
    if even is None:
        return False
    rows.drop(copied, "with a repeated time stamp")
    rows.columns["time"] = even
    rows.warn(
        "the stamps come in bursts or jitter, as when a host stamps samples on arrival. They are "
        f"put on the sensor's even clock of {1 / usual_step(even):.4g} Hz, which moves them by up "
        f"to {1e3 * np.abs(time - even).max():.3g} ms. imu.even_stamps = false turns this off."
    )
    return True


def _shift_to(base: TimeBase, rows: Rows) -> float:
    clock, origin = base.split("-")
    if rows.epoch is None:
        if origin == "day" and rows.clock == "utc":
            return 0.0
        raise InputError(
            f'{rows.path}: time_base = "{base}" converts dated stamps, and these have no date or '
            "GPS week. Remove it, and use time_offset to shift them."
        )
    shift = rows.epoch
    if rows.clock not in (None, clock):
        shift += leap_seconds(shift + rows.columns["time"][0]) * (1 if clock == "gps" else -1)
    start = shift + rows.columns["time"][0]
    zero = {
        "1970": 0.0,
        "1980": GPS_EPOCH,
        "week": GPS_EPOCH + (start - GPS_EPOCH) // WEEK * WEEK,
        "day": start // DAY * DAY,
    }
    return shift - zero[origin]


class _Gaps(TimedWarning):
    """Of the gaps in one sensor's rows."""


def without_repeated_gaps(warnings: Iterable[str]) -> Iterator[str]:
    """A logger that stalls leaves the same gap in every sensor's rows, which is told once."""
    told = np.zeros((0, 2))
    for warning in warnings:
        if isinstance(warning, _Gaps):
            # A slower sensor's gap is longer by up to a step at each end.
            slack = np.diff(warning.spans)[:, None] / GAP_STEPS
            if (np.abs(warning.spans[:, None] - told) <= slack).all(axis=2).any(axis=1).all():
                continue
            told = np.vstack([told, warning.spans])
        yield warning


def _warn_of_gaps(rows: Rows) -> None:
    time = rows.columns["time"]
    steps = np.diff(time)
    usual = usual_step(time)
    gaps = int((steps > GAP_STEPS * usual).sum())
    if gaps:
        row = int(steps.argmax())
        text = (
            f"{rows.place(row + 1)}: a gap of {steps[row]:.4g} s, {time[row] - time[0]:.1f} s "
            f"after the first row, where rows are usually {usual:.3g} s apart"
            + (f" (the longest of {count(gaps, 'gap')})." if gaps > 1 else ".")
        )
        long = steps > GAP_STEPS * usual
        rows.warnings.append(_Gaps(text, time[:-1][long], time[1:][long]))
