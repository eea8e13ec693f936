"""What a finished run says about the data and the settings, as warnings."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from gekf_jax.filtering.state import Status
from gekf_jax.navigation.alignment import Stretch
from gekf_jax.navigation.layout import LONGEST_HOLE, Outage, PreparedLog
from gekf_jax.navigation.settings import Settings
from gekf_jax.navigation.solution import AidHistory, Solution

AID_LABELS = {
    "gnss_position": "GNSS position",
    "gnss_velocity": "GNSS velocity",
    "standstill": "standstill",
    "no_slip": "no-slip",
    "odometer": "odometer",
    "barometer": "barometer",
    "heading": "heading",
}
_SIGMA_KEYS = {
    "gnss_position": "gnss.position_sigma_scale",
    "gnss_velocity": "gnss.velocity_sigma_scale",
    "odometer": "odometer.sigma",
    "barometer": "barometer.sigma",
    "heading": "heading.sigma",
}
_FAILURES = {
    Status.NOT_FINITE: "its estimate overflowed: check the units and look for wild IMU samples",
    Status.NEGATIVE_VARIANCE: "a variance fell below zero: raise the smallest sigmas",
    Status.TOO_NEAR_POLE: "it came too near a pole for the NED frame: use the ECEF frame",
}
# Sigmas that are off by a factor of two or more.
_HIGH_NIS, _LOW_NIS = 4.0, 0.25
_FEWEST_READINGS = 20


def diagnose(
    solution: Solution,
    log: PreparedLog,
    stretches: Sequence[Stretch],
    settings: Settings,
    outages: Sequence[Outage],
    failures: Mapping[int, Status],
) -> Iterator[str]:
    """Times in the messages count from the first IMU sample."""
    for step, status in failures.items():
        yield (
            f"The filter failed {log.time[step]:.1f} s into the log, and the rows from there are "
            f"empty, because {_FAILURES[status]}. The rows that led up to it cannot be smoothed."
        )
    yield from _about_holes(log, stretches)
    yield from _about_start(log, stretches, settings)
    for name, history in solution.aids.items():
        if name in _SIGMA_KEYS:
            yield from _about_sensor(name, history, log.epoch)
    slip = solution.aids.get("no_slip")
    if slip is not None and slip.rejected.sum() > 0.1 * max(slip.used.sum(), _FEWEST_READINGS):
        yield (
            f"The no-slip constraint was rejected {slip.rejected.sum():,} times. If the IMU is not "
            'fixed to a wheeled vehicle, set vehicle.kind = "free".'
        )
    yield from _about_biases(solution, settings)
    scored = [(outage.start, outage.seconds) for outage in solution.outages]
    for start, seconds in outages:
        if (start, seconds) not in scored:
            yield f"The outage {start:g}:{seconds:g} holds no fix within the IMU's log to score."


def _about_holes(log: PreparedLog, stretches: Sequence[Stretch]) -> Iterator[str]:
    starts, lengths = log.imu.time[log.imu.holes], np.diff(log.imu.time)[log.imu.holes]
    for chosen, outcome in [
        (lengths <= LONGEST_HOLE, "bridged by interpolation, with the bounds widened to match"),
        (lengths > LONGEST_HOLE, "too long to bridge, so navigation starts afresh"),
    ]:
        if chosen.any():
            longest = np.argmax(lengths * chosen)
            yield (
                f"Holes in the IMU's log, {outcome}: {chosen.sum():,}, the longest of "
                f"{lengths[longest]:.3g} s, {starts[longest]:.1f} s into the log."
            )
    if empty := len(log) - sum(stretch.stop - stretch.first for stretch in stretches):
        yield f"{empty:,} rows are empty: they lie between long holes, with no fix to start from."


def _about_start(
    log: PreparedLog, stretches: Sequence[Stretch], settings: Settings
) -> Iterator[str]:
    for stretch in stretches:
        span = (
            f"From {log.time[stretch.first]:.0f} to {log.time[stretch.stop - 1]:.0f} s into the log"
        )
        if stretch.found is None:
            yield (
                f"{span} the motion does not give the heading, as its sigma shows. That takes "
                "horizontal acceleration with fixes; or give start.attitude, or a heading log."
            )
        if settings.vehicle.kind == "car" and not stretch.start.mounted:
            yield (
                f"{span} the car's forward axis could not be found, so the no-slip constraint was "
                "not used. Give vehicle.mounting to use it there."
            )
    if Rotation.from_quat(stretches[0].start.attitude).as_matrix()[2, 2] < -0.5:
        yield (
            "The IMU looks upside down. If its z axis is meant to point up, declare its axes, as "
            'in imu.axes = "forward-left-up"; the track is right either way.'
        )


def _about_sensor(name: str, history: AidHistory, epoch: float) -> Iterator[str]:
    label, key = AID_LABELS[name], _SIGMA_KEYS[name]
    if not len(history.time):
        yield f"No {label} reading falls within the IMU's log: check its time base."
    if history.recovered.any():
        yield (
            f"The {label} readings disagreed with the filter for longer than gate.timeout, and it "
            f"followed them again: {history.recovered.sum():,} time(s), first "
            f"{history.time[history.recovered][0] - epoch:.1f} s into the log."
        )
    if history.rejected.sum() > 0.05 * max(len(history.time), _FEWEST_READINGS):
        yield (
            f"{history.rejected.mean():.0%} of the {label} readings were rejected. Check the "
            f"delay, the lever arm and {key}."
        )
    nis = history.nis_per_dof
    if history.used.sum() >= _FEWEST_READINGS and not _LOW_NIS <= nis <= _HIGH_NIS:
        size, bounds, change = (
            ("small", "tight", "Raise") if nis > 1 else ("large", "wide", "Lower")
        )
        yield (
            f"The {label} NIS is {nis:.3g} per degree of freedom, where 1 is right: its sigmas or "
            f"the IMU's noise are far too {size}, and the bounds too {bounds}. {change} {key} or "
            "the noise, or let `gekf tune` fit them."
        )


def _about_biases(solution: Solution, settings: Settings) -> Iterator[str]:
    seconds = np.ptp(solution.trajectory.time)
    for name in ("gyro_bias", "accel_bias", "gyro_scale", "accel_scale"):
        walk = getattr(settings.imu, f"{name}_walk", 0.0)
        expected = np.hypot(getattr(settings.imu, f"{name}_sigma"), walk * np.sqrt(seconds))
        if (np.abs(solution.estimates[name][-1]) > 10 * expected + 1e-12).any():
            yield (
                f"The estimate of {name} ends over ten times as large as imu.{name}_sigma allows. "
                "Check the IMU's units and axes, or raise that setting."
            )
