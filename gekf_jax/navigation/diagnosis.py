"""What a finished run says about the data and the settings, as warnings."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy.spatial.transform import Rotation

from gekf_jax.filtering.state import Status
from gekf_jax.navigation.alignment import Stretch
from gekf_jax.navigation.bank import LEARNING
from gekf_jax.navigation.outages import Outage
from gekf_jax.navigation.prepared import LONGEST_GAP, PreparedLog
from gekf_jax.navigation.receiver import STEADY
from gekf_jax.navigation.solution import AidHistory, Finding, Solution
from gekf_jax.navigation.spans import IMU, inside
from gekf_jax.navigation.whiteness import whiteness
from gekf_jax.navigator.settings import Settings
from gekf_jax.records import TimedWarning
from gekf_jax.sensors.capabilities import BLOCK, Assumption, CorrelatedErrors, SharesAntenna
from gekf_jax.sensors.sensor import Sensor, label_of
from gekf_jax.sensors.standstill import STANDSTILL
from gekf_jax.units import STANDARD_GRAVITY

_FAILURES = {
    Status.NOT_FINITE: "its estimate overflowed: check the units and look for wild IMU samples",
    Status.NEGATIVE_VARIANCE: "a variance fell below zero: raise the smallest sigmas",
    Status.TOO_NEAR_POLE: "it came too near a pole for the NED frame: use the ECEF frame",
}
# Sigmas that are off by a factor of two or more.
_HIGH_NIS = 4.0
_LOW_NIS = 0.25
_FEWEST_READINGS = 20
_BRISK_TURN = 4.0  # rad/s
# A knock, such as a door that shuts, dies away within this long (s).
_LONGEST_JOLT = 2.0
_UPSIDE_DOWN = "looks upside down"


def merged(from_reading: Sequence[str], from_running: Iterable[str]) -> tuple[str, ...]:
    """Both, without telling twice that the IMU is upside down."""
    told = any(_UPSIDE_DOWN in warning for warning in from_reading)
    return *from_reading, *(w for w in from_running if not (told and _UPSIDE_DOWN in w))


def as_warning(finding: Finding, time: np.ndarray) -> str:
    """Its text, which marks its span in a report unless that is all of the log's `time`."""
    if finding.start <= time[0] and np.isclose(finding.end - time[0], time[-1] - time[0]):
        return finding.text
    return TimedWarning(finding.text, finding.start, finding.end)


def of_cleaning(warnings: Iterable[str], time: np.ndarray) -> Iterator[Finding]:
    """The faults that needed no filter to be found."""
    for warning in warnings:
        if isinstance(warning, TimedWarning) and warning.about is not None:
            edges = warning.spans if len(warning.spans) else time
            start = float(edges.min())
            end = float(edges.max())
            yield Finding(warning.about, warning.setting, start, end, True, str(warning))


def diagnose(
    solution: Solution,
    log: PreparedLog,
    segments: Sequence[Stretch],
    settings: Settings,
    outages: Sequence[Outage],
    failures: Mapping[int, Status],
) -> Iterator[str]:
    """Times in the messages count from the first IMU sample."""
    yield from log.warnings
    for step, status in failures.items():
        yield TimedWarning(
            f"The filter failed {log.time[step]:.1f} s into the log, and the rows from there are "
            f"empty, because {_FAILURES[status]}. The rows that led up to it cannot be smoothed.",
            log.epoch + log.time[step],
        )
    yield from _about_gaps(log, segments)
    yield from _about_start(log, segments, settings)
    yield from _about_declared_rest(solution, log, settings)
    yield from about_aids(_kept(solution.aids, log), solution.sensors, settings, log.epoch)
    last = {name: rows[-1] for name, rows in solution.estimates.items()}
    yield from about_biases(last, np.ptp(solution.trajectory.time), settings)
    scored = [(outage.start, outage.seconds) for outage in solution.outages]
    for start, seconds in outages:
        if (start, seconds) not in scored:
            yield f"The outage {start:g}:{seconds:g} holds no fix within the IMU's log to score."


def _kept(histories: Mapping[str, AidHistory], log: PreparedLog) -> dict[str, AidHistory]:
    """Without the readings that were left out, of which a finding tells."""
    kept = {}
    for name, history in histories.items():
        time = history.time - log.epoch
        wrong = inside(log.left_out, name, time) | inside(log.left_out, IMU, time)
        if not wrong.any():
            kept[name] = history
        elif not wrong.all():
            kept[name] = AidHistory(**{key: rows[~wrong] for key, rows in vars(history).items()})
    return kept


def fits_badly(histories: Mapping[str, AidHistory], sensors: Mapping[str, Sensor]) -> bool:
    """Whether the receiver's readings and the filter are at odds."""
    fixes = [aid for name, aid in histories.items() if isinstance(sensors[name], SharesAntenna)]
    return any(aid.nis_per_dof > _HIGH_NIS or aid.recovered.any() for aid in fixes)


def about_units(samples: np.ndarray) -> Iterator[str]:
    """Arrays meet none of the readers' checks. If the run went badly, this may be why."""
    sizes = np.linalg.norm(samples[:: len(samples) // 50_000 + 1].reshape(-1, 2, 3), axis=2)
    rate = np.quantile(sizes[:, 0], 0.97)
    force = np.median(sizes[:, 1])
    if not 0.6 < force / STANDARD_GRAVITY < 2:
        yield (
            f"The specific force is typically {force:.3g}, where gravity gives 9.8 m/s². If it is "
            "in another unit, or gravity was removed, that is the cause of what follows."
        )
    if rate > _BRISK_TURN:
        yield (
            f"Angular rates reach {rate:.3g} rad/s. If they are in degrees a second, that is the "
            "cause of what follows."
        )


def _about_gaps(log: PreparedLog, segments: Sequence[Stretch]) -> Iterator[str]:
    starts = log.imu.time[log.imu.gaps]
    lengths = np.diff(log.imu.time)[log.imu.gaps]
    for chosen, outcome in [
        (lengths <= LONGEST_GAP, "bridged by interpolation, with the bounds widened to match"),
        (lengths > LONGEST_GAP, "too long to bridge, so navigation starts afresh"),
    ]:
        if chosen.any():
            longest = np.argmax(np.where(chosen, lengths, 0.0))
            yield TimedWarning(
                f"Gaps in the IMU's log, {outcome}: {chosen.sum():,}, the longest of "
                f"{lengths[longest]:.3g} s, {starts[longest]:.1f} s into the log.",
                log.epoch + starts[chosen],
                log.epoch + (starts + lengths)[chosen],
            )
    empty = len(log) - sum(segment.stop - segment.first for segment in segments)
    if empty:
        yield f"{empty:,} rows are empty: they lie between long gaps, with no fix to start from."


def _about_start(
    log: PreparedLog, segments: Sequence[Stretch], settings: Settings
) -> Iterator[str]:
    def during(first: float, last: float, text: str) -> TimedWarning:
        span = f"From {first:.0f} to {last:.0f} s into the log"
        return TimedWarning(f"{span} {text}", log.epoch + first, log.epoch + last)

    for segment, following in itertools.pairwise([*segments, None]):
        assert segment is not None
        first, last = log.time[[segment.first, segment.stop - 1]]
        if segment.found is None:
            well = " well" if (segment.search[:, 1] < LEARNING).any() else ""
            yield during(
                first,
                following.found if following and following.found else last,
                f"the motion does not give the heading{well}, as its sigma shows. The heading "
                "needs horizontal acceleration while there are fixes, or a gyro that senses the "
                "Earth's rotation. Otherwise give start.roll_pitch_yaw, or a heading log.",
            )
        if settings.vehicle.kind == "car" and not segment.start.mounted:
            yield during(
                first,
                last,
                "the car's forward axis could not be found, so the no-slip constraint was not "
                "used. Give vehicle.mounting to use it there.",
            )
    yield from about_attitude(segments[0].start.attitude)


def _about_declared_rest(solution: Solution, log: PreparedLog, settings: Settings) -> Iterator[str]:
    seconds = settings.start.at_rest
    history = solution.aids.get(STANDSTILL)
    if seconds is None or history is None:
        return
    time = history.time - log.epoch
    broken = time[history.rejected & (time <= seconds)]
    if BLOCK * len(broken) > _LONGEST_JOLT:
        yield TimedWarning(
            f"The vehicle seems to move within start.at_rest, for {BLOCK * len(broken):.0f} s from "
            f"{broken[0]:.0f} s into the log, and the bounds may then be too tight. Shorten it, or "
            "raise standstill.velocity_sigma if the vehicle sways.",
            log.epoch + broken[0],
            log.epoch + broken[-1],
        )


def about_attitude(attitude: np.ndarray) -> Iterator[str]:
    if Rotation.from_quat(attitude).as_matrix()[2, 2] < -0.5:
        yield (
            f"The IMU {_UPSIDE_DOWN}. Its readings and the lever arms must share one set of axes, "
            "forward-right-down for the vehicle's attitude. For a file, declare them in imu.axes."
        )


def about_aids(
    histories: Mapping[str, AidHistory],
    sensors: Mapping[str, Sensor],
    settings: Settings,
    epoch: float,
) -> Iterator[str]:
    for name, history in histories.items():
        if not isinstance(sensors[name], Assumption):
            yield from _about_sensor(name, sensors[name], history, settings, epoch)
    slip = histories.get("no_slip")
    if slip is not None and slip.rejected.sum() > 0.1 * max(slip.used.sum(), _FEWEST_READINGS):
        yield (
            f"The no-slip constraint was rejected {slip.rejected.sum():,} times. If the IMU is not "
            'fixed to a wheeled vehicle, set vehicle.kind = "free".'
        )


def _about_sensor(
    name: str, sensor: Sensor, history: AidHistory, settings: Settings, epoch: float
) -> Iterator[str]:
    label = label_of(name, sensor)
    key = sensor.noise_setting or f"{name}.sigma"
    if not len(history.time):
        yield f"No {label} reading falls within the IMU's log: check its time base."
    elif not history.dof.any():
        yield f"Every {label} reading lacks its value or its sigma, so none was used."
    if history.recovered.any():
        yield TimedWarning(
            f"The {label} readings disagreed with the filter for longer than gate.timeout, and it "
            f"followed them again: {history.recovered.sum():,} time(s), first "
            f"{history.time[history.recovered][0] - epoch:.1f} s into the log.",
            history.time[history.recovered],
        )
    if history.rejected.sum() > 0.05 * max(len(history.time), _FEWEST_READINGS):
        yield (
            f"{history.rejected.mean():.0%} of the {label} readings were rejected. Check the "
            f"delay, the lever arm and {key}."
        )
    if history.used.sum() >= _FEWEST_READINGS:
        yield from _about_noise(name, sensor, history, settings, key)


def _about_noise(
    name: str, sensor: Sensor, history: AidHistory, settings: Settings, key: str
) -> Iterator[str]:
    """A small NIS says that sigmas are too large only if the errors are white."""
    label = label_of(name, sensor)
    nis = history.nis_per_dof
    white = whiteness(history, channels=bool(sensor.groups))
    is_fitted = key.partition(".")[0] in settings.tables
    fit = ", or let `gekf tune` fit them" if is_fitted else ""
    stated = f"The {label} NIS is {nis:.3g} per degree of freedom, where 1 is right"
    # A receiver's slow error moves the track with it, so that no residual can rule it out.
    may_wander = isinstance(sensor, CorrelatedErrors)
    is_fix = may_wander and sensor.gives_position and isinstance(sensor, SharesAntenna)
    if nis > _HIGH_NIS:
        yield (
            f"{stated}: its sigmas or the IMU's noise are far too small, and the bounds too tight. "
            f"Raise {key} or the noise{fit}."
        )
    elif white.correlated and is_fix and not settings.gnss.correlated:
        yield (
            f"The {label} residuals are correlated in time, but gnss.correlated = false takes the "
            "errors as white, so the bounds may be far too tight. Remove that setting."
        )
    elif white.correlated and white.lasting_nis > _HIGH_NIS:
        yield (
            f"The {label} residuals are not white: their means over {white.seconds:.2g} s are "
            f"{white.lasting_nis**0.5:.1f} times as large as the filter expects, so the bounds are "
            f"too tight whatever the NIS. Check the delay and the lever arm, or raise {key} or the "
            "IMU's noise."
        )
    elif nis < _LOW_NIS and white.white and not may_wander:
        yield (
            f"{stated}, and the residuals are white: its sigmas or the IMU's noise are far too "
            f"large, and the bounds too wide. Lower {key} or the noise{fit}."
        )
    elif nis < _LOW_NIS and is_fix and (white.white or _is_steady(sensor)):
        yield (
            f"{stated}, and the fixes show no wander: its sigmas are far too large for their "
            "scatter. The bounds may be too wide, but only a reference can rule out a slow error."
        )


def _is_steady(sensor: Sensor) -> bool:
    """Whether it has an error that does not wander at all."""
    assert isinstance(sensor, CorrelatedErrors)
    # Only the times are needed. Computing the sigmas would compile.
    lasting: list[ArrayLike] = []

    def note_times(stated: Array) -> None:
        lasting.extend(time for _, time in sensor.correlated_errors(stated).values())

    jax.eval_shape(note_times, np.zeros(len(sensor.columns)))
    return any(np.all(np.asarray(time) >= STEADY) for time in lasting)


def about_biases(
    estimates: Mapping[str, np.ndarray], seconds: float, settings: Settings
) -> Iterator[str]:
    """Of the `estimates` by block after so many seconds."""
    for name in ("gyro_bias", "accel_bias", "gyro_scale", "accel_scale"):
        walk = getattr(settings.imu, f"{name}_walk", 0.0)
        expected = np.hypot(getattr(settings.imu, f"{name}_sigma"), walk * np.sqrt(seconds))
        if (np.abs(estimates[name]) > 10 * expected + 1e-12).any():
            yield (
                f"The estimate of {name} ends over ten times as large as imu.{name}_sigma allows. "
                "Check the IMU's units and axes, or raise that setting."
            )
