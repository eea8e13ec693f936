"""Whether two logs agree about the time, judged by their spans and by the motion in them."""

import numpy as np
from jaxtyping import ArrayLike

from gekf_jax.checks import InputError
from gekf_jax.geometry.earth import SEMI_MAJOR_AXIS
from gekf_jax.logs.cleaning.inertial import window_means
from gekf_jax.logs.cleaning.stamps import leap_seconds, usual_step
from gekf_jax.logs.rows import DAY, GPS_EPOCH, WEEK
from gekf_jax.records import GnssLog, ImuLog, TimedWarning
from gekf_jax.screening.clock_offset import ClockFit

_LEAP_SECONDS = 18  # since 2017; used where the stamps tell no date
_LONGEST_LAG = 40  # s
_SLOWEST_COURSE = 2.0  # m/s; below it, the direction of travel is mostly noise
_FEWEST_SECONDS = 30


def check_overlap(
    imu_time: ArrayLike, other_time: ArrayLike, imu_name: str = "IMU", other_name: str = "GNSS"
) -> list[str]:
    """Refuse a log that shares no time with the IMU's, and warn of one that looks shifted."""
    imu_time = np.asarray(imu_time)
    other_time = np.asarray(other_time)
    start, end = imu_time[[0, -1]]
    first, last = other_time[[0, -1]]
    spans = (
        f"{imu_name} runs from {start:.3f} to {end:.3f} s "
        f"and {other_name} from {first:.3f} to {last:.3f} s"
    )
    slack = 0.5 + min(np.nan_to_num(usual_step(other_time)), 2.0)
    leap = _leap_at(start)
    shifts = [s for s in (leap, -leap) if max(abs(start - first - s), abs(end - last - s)) <= slack]
    if first > end or last < start:
        cause = _leap_cure(shifts[0], other_name) if shifts else ""
        cause = cause or _explain_distance(start, end, first, last, other_name)
        raise InputError(f"The logs do not overlap: {spans}. {cause}")
    if shifts:
        return [f"{spans}: both ends are {leap} s apart. {_leap_cure(shifts[0], other_name)}"]
    shared = min(end, last) - max(start, first)
    if shared < 0.5 * min(end - start, last - first):
        return [f"The logs share only {shared:.1f} s: {spans}. Check their time_offset."]
    return []


def check_motion(
    imu: ImuLog, gnss: GnssLog, imu_name: str = "IMU", gnss_name: str = "GNSS"
) -> list[str]:
    """Compare the turns that the gyros feel with those of the track.

    Where the vehicle turns as its track does, that reveals clocks set seconds apart, a wrong gyro
    unit and a reversed gyro. For any other motion it says nothing.
    """
    time = np.asarray(imu.time)
    start = max(time[0], gnss.time[0])
    end = min(time[-1], gnss.time[-1])
    if not _FEWEST_SECONDS < end - start < WEEK:
        return []
    seconds = np.arange(start - _LONGEST_LAG, end + _LONGEST_LAG)
    up = np.median(np.asarray(imu.accel)[:: len(time) // 10_000 + 1], axis=0)
    about_down = np.asarray(imu.gyro) @ -up / max(float(np.linalg.norm(up)), 1e-9)
    felt = window_means(time, about_down[:, None], np.append(seconds, seconds[-1] + 1) - 0.5)[:, 0]
    felt = np.convolve(felt, np.array([1, 2, 2, 2, 1]) / 8, mode="same")
    tracked = _course_rate(gnss, seconds)
    lags = np.arange(-_LONGEST_LAG, _LONGEST_LAG + 1)
    correlation, slope = np.array([_fit(tracked, np.roll(felt, -lag)) for lag in lags]).T
    best = int(correlation.argmax())
    if correlation[_LONGEST_LAG] < -0.9 and correlation[best] < -correlation[_LONGEST_LAG]:
        return [
            f"{imu_name} turns left where {gnss_name} turns right. Check the gyros' signs, and the "
            "accelerometer's sign, which iOS reverses: negate its unit, as in "
            'accel_unit = "-1 m/s^2".'
        ]
    if correlation[best] < 0.85:
        return []
    for factor, unit in ((180 / np.pi, "deg/s"), (np.pi / 180, "rad/s")):
        if 0.5 < slope[best] / factor < 2:
            raise InputError(
                f"{imu_name} turns {slope[best]:.3g} times as fast as the track in {gnss_name}. "
                f'The rates look like {unit}: set gyro_unit = "{unit}".'
            )
    lag = int(lags[best])
    leap = _leap_at(start)
    misfit = 1 - correlation[best]
    misfit_as_is = 1 - correlation[_LONGEST_LAG]
    if abs(lag) < 3 or not 0.5 < slope[best] < 2 or misfit_as_is < 3 * misfit + 0.05:
        return []
    finding = f"Turns come {abs(lag)} s {'later' if lag > 0 else 'earlier'} in {imu_name}"
    if abs(abs(lag) - leap) <= 2:
        return [f"{finding} than in {gnss_name}. {_leap_cure(np.sign(lag) * leap, gnss_name)}"]
    return [f"{finding} than in {gnss_name}. If the clocks differ, correct one by time_offset."]


def describe_clock(clock: ClockFit, imu_start: float, imu_name: str, gnss_name: str) -> str:
    """The warning that tells what was done to the fixes' stamps."""
    change = f"{clock.offset:+.3f} s (± {clock.sigma:.2g})"
    if clock.drift:
        change += f" at the first fix, and by {1e3 * clock.drift:+.3g} ms more each second"
    if clock.velocity_lag:
        change += f", and their velocities by {-clock.velocity_lag:+.2f} s more"
    cause = ""
    if -2 < clock.offset < 0.1 and not clock.drift:
        cause = " It may be the receiver's latency."
    if abs(abs(clock.offset) - _leap_at(imu_start)) < 1:
        cause = " One is probably in GPS time and the other in UTC."
    kind = "an offset and a drift" if clock.drift else "an offset"
    text = (
        f"The motion shows {kind} between the clocks of {imu_name} and {gnss_name}.{cause} "
        f"The fixes' stamps are shifted by {change}. gnss.align_clock = false turns this off."
    )
    return TimedWarning(text, about="gnss", setting="gnss.time_offset")


def _course_rate(gnss: GnssLog, seconds: np.ndarray) -> np.ndarray:
    """The track's rate of turn (rad/s) over four seconds; NaN where it is slow or has no fixes."""
    known = np.isfinite(np.asarray(gnss.geodetic)[:, :2]).all(axis=1)
    time = np.asarray(gnss.time)[known]
    latitude, longitude, _ = np.asarray(gnss.geodetic)[known].T
    if len(time) < 2:
        return np.full(len(seconds), np.nan)
    north, east = (
        np.interp(seconds, time, angle, left=np.nan, right=np.nan)
        for angle in (latitude, np.unwrap(longitude))
    )
    velocity = SEMI_MAJOR_AXIS * (np.gradient(north) + 1j * np.cos(north) * np.gradient(east))
    following = np.clip(np.searchsorted(time, seconds), 1, len(time) - 1)
    velocity[(np.abs(velocity) < _SLOWEST_COURSE) | (np.diff(time)[following - 1] > 2.5)] = np.nan
    turn = np.angle(np.roll(velocity, -2) * np.conj(np.roll(velocity, 2)))
    return np.where(np.isnan(velocity), np.nan, turn / 4)


def _fit(cause: np.ndarray, effect: np.ndarray) -> tuple[float, float]:
    """The correlation of two series and the slope between them; zeros if they cannot tell."""
    both = np.isfinite(cause + effect)
    if both.sum() < max(_FEWEST_SECONDS, 0.6 * np.isfinite(cause).sum()):
        return 0.0, 0.0
    (spread, shared), (_, other) = np.cov(cause[both], effect[both])
    if spread < 0.01**2 or other == 0:
        return 0.0, 0.0
    return shared / np.sqrt(spread * other), shared / spread


def _leap_at(time: float) -> int:
    dated = 1.4e9 < time < 4e9  # earlier stamps could as well count from 1980
    return leap_seconds(time) if dated else _LEAP_SECONDS


def _leap_cure(shift: int, name: str) -> str:
    return (
        f"One is probably in GPS time and the other in UTC, which is {abs(shift)} s behind: "
        f"add {shift} to the time_offset of {name} in the configuration."
    )


def _explain_distance(start: float, end: float, first: float, last: float, name: str) -> str:
    def meets(shift: float, scale: float = 1.0) -> bool:
        return first * scale + shift <= end and last * scale + shift >= start

    if first > GPS_EPOCH:
        bases = {
            "gps-1980": ("seconds since 1980", -GPS_EPOCH),
            "gps-week": ("seconds of the GPS week", (first - GPS_EPOCH) % WEEK - first),
            "utc-day": ("seconds of the day", first % DAY - first),
        }
        for base, (meaning, shift) in bases.items():
            if meets(shift):
                return (
                    f'The IMU seems to count {meaning}: for {name}, set time_base = "{base}" if '
                    f"it has dates, or else add {shift:.0f} to its time_offset."
                )
    elif start > GPS_EPOCH:
        week_start = start - (start - GPS_EPOCH) % WEEK
        if meets(week_start):
            return (
                f'{name} seems to count seconds of the GPS week: set its time_base = "gps-1970" '
                f"if it has week numbers, or else add {week_start:.0f} to its time_offset."
            )
    for scale in (1e-3, 1e-6, 1e-9, 1e3, 1e6, 1e9):
        if meets(0, scale) and 0.5 * (end - start) < (last - first) * scale < 2 * (end - start):
            return f"Their stamps differ by a factor of {max(scale, 1 / scale):g}: check time_unit."
    distance = (start + end - first - last) / 2
    for period, cause, most in ((WEEK, "weeks", 1), (DAY, "days", 6), (3600, "hours", 14)):
        turns = round(distance / period)
        if 0 < abs(turns) <= most and abs(distance - turns * period) < max(60, period / 100):
            return (
                f"They are whole {cause} apart, as after a rollover or in another time zone: "
                f"add {turns * period:.0f} to the time_offset of {name} in the configuration."
            )
    return (
        "They are probably from different recordings, or count from different moments (power-on, "
        f"the GPS week, 1970). Adding {start - first:.3f} to the time_offset of {name} would make "
        "them start together."
    )
