"""Stamps in bursts, clocks that differ, and fixes that only repeat."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid

from gekf_jax.checks import InputError
from gekf_jax.logs import Config, read_imu
from gekf_jax.logs.outputs.writers import write_gnss, write_imu, write_trajectory
from gekf_jax.logs.recording import load
from gekf_jax.logs.settings.gnss_time import on_gnss_time
from gekf_jax.records import GnssLog, ImuLog, Trajectory
from gekf_jax.screening.clock_offset import find_clock
from gekf_jax.screening.repeats import RepeatWatch, drop_repeats


def rows_of(log, rows):
    return jax.tree.map(lambda column: column[rows], log)


def packets(time, size):
    return time[np.minimum(np.arange(len(time)) // size * size + size - 1, len(time) - 1)]


def polled(time, every):
    return np.ceil(time / every - 1e-9) * every


ARRIVALS = {
    "packets of five": lambda t, draw: packets(t, 5) + 1e-4 * (np.arange(len(t)) % 5),
    "one stamp a packet": lambda t, draw: packets(t, 16),
    "polled at an odd rate": lambda t, draw: polled(t, 0.0731),
    "a busy host": lambda t, draw: np.maximum.accumulate(t + draw.exponential(0.015, len(t))),
    "one stall": lambda t, draw: np.where((t > 8) & (t < 8.5), 8.499 + 1e-4 * (t - 8), t),
}


@pytest.fixture
def reread(tmp_path):
    def reread(imu):
        write_imu(tmp_path / "imu.csv", imu)
        return read_imu(tmp_path / "imu.csv")

    return reread


@pytest.mark.parametrize("lost", [np.s_[:0], np.s_[640:800]], ids=["whole", "with a gap"])
@pytest.mark.parametrize("name", ARRIVALS)
def test_the_sensors_even_clock_is_recovered(make_trip, reread, name, lost):
    trip = make_trip(seconds=40)
    kept = np.delete(np.arange(len(trip.imu.time)), lost)
    arrived = trip.stamped(ARRIVALS[name](trip.imu.time, np.random.default_rng(0)))
    imu, warnings = reread(rows_of(arrived, kept))
    error = np.abs(imu.time - trip.imu.time[kept])
    assert np.quantile(error, 0.98) < 0.02 / 4 and error.max() < 0.1
    assert np.array_equal(imu.gyro, trip.imu.gyro[kept])
    assert "even clock" in warnings[0] and len(warnings) == 1 + (len(kept) < 2001)


def test_true_stamps_are_left_exactly_as_they_are(trip, reread):
    draw = np.random.default_rng(0)
    uneven = np.cumsum(draw.uniform(0.002, 0.03, 1001))
    waves = np.sin(np.outer(uneven, [5, 7, 9]))
    for imu in (
        rows_of(trip.imu, draw.random(1001) > 0.3),
        trip.stamped(np.cumsum(np.r_[[0.02] * 500, [0.013] * 501])),
        ImuLog(uneven, waves / 3, waves - [0, 0, 9.8]),
    ):
        assert np.array_equal(reread(imu)[0].time, imu.time)


def test_two_imus_with_one_stamp_are_not_taken_for_a_burst(trip, reread):
    both = rows_of(trip.imu, np.arange(2002) // 2)
    with pytest.raises(InputError, match="one sensor a file"):
        reread(dataclasses.replace(both, gyro=both.gyro + 0.01 * (np.arange(2002) % 2)[:, None]))


MOTIONS = {"car": {}, "walk": {"pace": 3, "sigma": 0.5}, "drone": {"sideways": True}}


@pytest.mark.parametrize(("offset", "drift"), [(0.4, 0), (-1, 0), (18, 0), (0, -0.005), (-7, 0.01)])
@pytest.mark.parametrize("motion", MOTIONS)
def test_offset_and_drift_are_found(make_trip, motion, offset, drift):
    trip = make_trip(1, **MOTIONS[motion])
    clock = find_clock(trip.stamped(offset + (1 + drift) * trip.imu.time), trip.gnss)
    assert_allclose(clock.shift(trip.gnss.time), offset + drift * trip.gnss.time, atol=0.06)


def test_positions_alone_give_the_offset(make_trip):
    trip = make_trip(2)
    clock = find_clock(trip.stamped(trip.imu.time + 1), GnssLog(trip.gnss.time, trip.gnss.geodetic))
    assert abs(clock.offset - 1) < 3 * clock.sigma < 0.15


def test_a_velocity_that_lags_does_not_move_the_positions(make_trip):
    trip = make_trip(3, sigma=0.2)
    late = dataclasses.replace(trip.gnss, velocity=np.roll(trip.gnss.velocity, 1, axis=0))
    fixes = find_clock(trip.imu, rows_of(late, np.s_[1:])).applied(late)
    assert_allclose(fixes.time, trip.gnss.time, atol=0.04)
    assert_allclose(fixes.velocity[1:-2], trip.gnss.velocity[1:-2], atol=0.2)


def test_sound_clocks_and_motion_that_cannot_tell_raise_no_alarm(make_trip):
    for seed in range(18):
        trip = make_trip(seed, **list(MOTIONS.values())[seed % 3])
        gnss = trip.gnss if seed % 2 else GnssLog(trip.gnss.time, trip.gnss.geodetic)
        assert find_clock(trip.imu, gnss) is None
        assert find_clock(make_trip(seed + 50).imu, gnss) is None
    parked = make_trip(pace=0.0)
    assert find_clock(parked.stamped(parked.imu.time + 2), parked.gnss) is None


def even_motion(seed, weaving):
    """A level weave or a circle, in which the acceleration turns at one rate."""
    draw, time = np.random.default_rng(seed), np.arange(10_001) / 50
    rate = 2 * np.pi / draw.uniform(20, 45)
    swing = np.exp(1j * (rate * time + draw.uniform(0, 6)))
    velocity = 10 + 3 * swing if weaving else 10 * swing
    yaw = np.unwrap(np.angle(velocity))
    force = np.gradient(velocity, time) * np.exp(-1j * yaw)
    gyro = np.outer(np.gradient(yaw, time), [0, 0, 1]) + draw.normal(0, 0.004, 3)
    accel = np.column_stack([force.real, force.imag, 0 * time - 9.81]) + draw.normal(0, 0.08, 3)
    noise = draw.normal(size=(2, len(time), 3))
    imu = ImuLog(time, gyro + 0.01 * noise[0], accel + 0.1 * noise[1])
    track = cumulative_trapezoid(velocity, time, initial=0)[::10]
    noise = draw.normal(size=(2, len(track), 3))
    metres = np.column_stack([track.real, track.imag, 0 * track.real]) + 0.3 * noise[0]
    geodetic = [0.8, 0.2, 300] + metres / [6.368e6, 6.389e6 * np.cos(0.8), 1]
    ned = np.column_stack([velocity.real, velocity.imag, 0 * time])[::10] + 0.05 * noise[1]
    return imu, GnssLog(time[::10], geodetic, velocity=ned if seed % 2 else None)


@pytest.mark.parametrize("weaving", [True, False])
def test_no_offset_is_applied_that_a_turn_of_the_heading_explains_as_well(weaving):
    fits = [find_clock(*even_motion(seed, weaving)) for seed in range(16)]
    assert fits == [None] * 16


@pytest.fixture
def loaded(tmp_path):
    def loaded(imu, gnss, reference=None, **keys):
        write_imu(tmp_path / "imu", imu)
        write_gnss(tmp_path / "gnss", gnss)
        if reference:
            write_trajectory(tmp_path / "truth", Trajectory(reference.time, reference.geodetic))
            reference = tmp_path / "truth"
        return load(tmp_path / "imu", tmp_path / "gnss", Config(gnss=keys), reference)

    return loaded


def test_the_shift_is_applied_and_reported_unless_it_is_turned_off_or_known(make_trip, loaded):
    trip = make_trip()
    imu = trip.stamped(trip.imu.time + 18)
    found = loaded(imu, trip.gnss)
    assert_allclose(found.recording.gnss.time, trip.gnss.time + 18, atol=0.05)
    (warning,) = found.recording.warnings
    assert "GPS time and the other in UTC" in warning and f"{found.clock.offset:+.3f} s" in warning
    for keys in ({"align_clock": False}, {"position_delay": -18, "velocity_delay": -18}):
        assert np.array_equal(loaded(imu, trip.gnss, **keys).recording.gnss.time, trip.gnss.time)


def test_a_reference_on_either_clock_ends_on_the_imus(make_trip, loaded):
    trip = make_trip()
    for start in (0, 2):
        truth = dataclasses.replace(trip.gnss, time=trip.gnss.time + start)
        logs = loaded(trip.stamped(trip.imu.time + 2), trip.gnss, truth).recording
        assert_allclose(logs.reference.time, trip.gnss.time + 2, atol=0.05)


@pytest.mark.parametrize("velocity", [False, True])
@pytest.mark.parametrize("rate", [1.4, 10, 50])
def test_each_held_fix_is_used_once(make_trip, rate, velocity):
    gnss = make_trip().gnss
    gnss = gnss if velocity else GnssLog(gnss.time, gnss.geodetic)
    time = np.arange(0, 160.99, 1 / rate)
    kept, (warning,) = drop_repeats(dataclasses.replace(rows_of(gnss, time.astype(int)), time=time))
    assert np.array_equal(kept.geodetic, gnss.geodetic) and "used once" in warning
    assert drop_repeats(kept) == (kept, [])


@pytest.mark.parametrize("velocity", ["none", "frozen", "zero", "live"])
@pytest.mark.parametrize("span", [np.s_[50:80], np.s_[50:53], np.s_[140:]], ids=str)
def test_a_frozen_fix_is_an_outage(make_trip, span, velocity):
    gnss, source = make_trip().gnss, np.arange(161)
    source[span] = span.start - 1
    stale = source != np.arange(161)
    speeds = {"frozen": gnss.velocity[source], "zero": gnss.velocity * ~stale[:, None]}
    speeds |= {"live": gnss.velocity, "none": None}
    kept, (warning,) = drop_repeats(
        GnssLog(gnss.time, gnss.geodetic[source], None, speeds[velocity])
    )
    assert np.array_equal(kept.time, gnss.time[~stale])
    assert "frozen" in warning and warning.spans.tolist() == [[span.start - 1, gnss.time[span][-1]]]


def test_a_parked_receiver_may_repeat_itself():
    speed = np.r_[np.zeros(30), 1:10, [10] * 20, 9:0:-1.5, np.zeros(40), 1:10]
    north = np.cumsum(speed) + np.random.default_rng(0).normal(0, 0.5, len(speed)) * (speed > 0)
    gnss = GnssLog(np.arange(len(speed)), np.add([0.8, 0.2, 5], np.outer(north, [1 / 6.4e6, 0, 0])))
    assert drop_repeats(gnss) == (gnss, [])


@pytest.mark.parametrize(("speed", "kept"), [(10, [0, 1, 5]), (0, [0, 1, 2, 3, 4, 5])])
def test_repeats_are_judged_as_they_come(speed, kept):
    watch, times, unknown = RepeatWatch(), np.arange(60) / 10, np.full(3, np.nan)
    fixes = [np.array([0.8, 0.2, np.searchsorted([1, 5], time, "right")]) for time in times]
    stale = [watch.is_stale(t, fix, unknown, speed) for t, fix in zip(times, fixes, strict=True)]
    assert times[~np.array(stale)].tolist() == kept


def test_a_delay_fitted_to_a_receivers_epochs_moves_the_imus_clock():
    epochs, given = 364509.6 + np.arange(100) / 5, Config(odometer={"file": "speed.csv"})
    delays = {"position_delay": 0.17, "velocity_delay": 0.2}
    tuned = given.with_settings(given.settings().replace(gnss=delays, odometer={"delay": 0.05}))
    moved, shift = on_gnss_time(tuned, given, epochs)
    assert shift == moved.imu.time_offset == moved.odometer.time_offset == 0.17
    assert (moved.gnss.position_delay, moved.gnss.velocity_delay) == (0, 0.03)
    assert moved.odometer.delay == 0.05
    arrivals = epochs + np.random.default_rng(0).uniform(0, 0.02, 100)
    for stamps, start in [(arrivals, given), (epochs - epochs[0], given), (epochs, tuned)]:
        assert on_gnss_time(tuned, start, stamps) == (tuned, 0.0)
