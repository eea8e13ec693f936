"""Time stamps, units and axes of IMU logs."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gekf_jax.checks import InputError
from gekf_jax.logs.outputs.writers import write_imu
from gekf_jax.logs.readers import read_imu
from gekf_jax.logs.settings.reading import ImuFormat
from gekf_jax.records import ImuLog

TIME = 1000 + np.arange(600) / 100
PACE = np.array([1.0, 2.0, 3.0, 4.0, 5.0, 6.0])
SIZE, MEAN = np.array([0.2, 0.2, 0.4, 1, 1, 1]), np.array([0, 0, 0, 0, 0, -9.8])


def rates(time):
    return MEAN + SIZE * np.cos(PACE * time[:, None])


def integral(time):
    return MEAN * time[:, None] + SIZE / PACE * np.sin(PACE * time[:, None])


RATES = rates(TIME)


@pytest.fixture
def read(tmp_path):
    def read(time=TIME, values=RATES, **keys):
        path = tmp_path / "imu.txt"
        if keys.get("format"):
            np.savetxt(path, np.column_stack([time, values]))
        else:
            write_imu(path, ImuLog(time, values[:, :3], values[:, 3:]))
        imu, warnings = read_imu(path, ImuFormat(**keys))
        return imu.time, np.hstack([imu.gyro, imu.accel]), "\n".join(warnings)

    return read


def test_repeated_rows_are_counted_and_dropped(read):
    order = np.sort([*range(600), 10, 10, 300])
    time, values, warnings = read(TIME[order], RATES[order])
    assert np.array_equal(time, TIME) and np.array_equal(values, RATES)
    assert "3 rows with a repeated time stamp" in warnings


@pytest.mark.parametrize(
    "order",
    [
        np.r_[1, 0, 2:300, 301, 300, 302:598, 599, 598],
        np.r_[:100, 200:300, 100:200, 300:600],
        np.r_[599:-1:-1],
        np.r_[:600, :600],
        np.random.default_rng(0).permutation(600),
    ],
    ids=["pairs", "blocks", "reversed", "twice", "shuffled"],
)
def test_swapped_rows_are_put_in_order(read, order):
    time, values, warnings = read(TIME[order], RATES[order])
    assert np.array_equal(time, TIME) and np.array_equal(values, RATES)
    assert "out of time order" in warnings


@pytest.mark.parametrize("rows", [[0], [599], [250], [250, 251, 252], [0, 77, 599]], ids=str)
@pytest.mark.parametrize("stamp", [0.0, 1001.505, 1100.0, 604799.0, 4e9])
def test_only_the_rows_with_wild_stamps_are_lost(read, rows, stamp):
    stamps = TIME.copy()
    stamps[rows] = stamp
    time, values, warnings = read(stamps)
    assert np.array_equal(time, np.delete(TIME, rows))
    assert np.array_equal(values, np.delete(RATES, rows, axis=0))
    assert sum(map(int, re.findall(r"(\d+) rows? with a wild", warnings))) == len(rows)


def test_rows_from_before_the_clock_was_set_are_lost(read):
    time, _, warnings = read(TIME + 1.7e9 * (np.arange(600) >= 100))
    assert len(time) == 500
    assert "100 rows with a wild" in warnings


def test_a_clock_that_restarts_is_refused(read):
    with pytest.raises(InputError, match=r"line 302: the clock starts again"):
        read(np.r_[TIME[:300], TIME[:300] + 0.003])


def test_stamps_rounded_by_a_spreadsheet_are_refused(read):
    with pytest.raises(InputError, match="more digits"):
        read(TIME.round())


@pytest.mark.parametrize("period", [604800, 86400, 2**32 / 1e6])
@pytest.mark.parametrize("before", [0.015, 3.005, 5.985])
def test_time_runs_on_through_a_rollover(read, period, before):
    true = TIME - 1000 + period - before
    time, _, warnings = read(true % period)
    assert_allclose(time, true, rtol=0, atol=1e-9)
    assert not warnings


def test_a_gap_is_reported_and_jitter_is_no_gap(read):
    stamps = TIME + np.random.default_rng(0).uniform(-0.004, 0.004, 600)
    time, _, warnings = read(stamps)
    assert_allclose(time, TIME, rtol=0, atol=1e-3)
    assert "even clock of 100 Hz" in warnings and "a gap of" not in warnings
    assert not read(stamps, even_stamps=False)[2]
    kept = np.r_[:200, 399:600]
    time, _, warnings = read(TIME[kept], RATES[kept])
    assert len(time) == 401
    assert "line 202: a gap of 2 s" in warnings


def test_increments_give_the_same_rates(read):
    _, values, warnings = read(TIME, integral(TIME) - integral(TIME - 0.01), format="kf-gins")
    assert_allclose(values[2:-2], RATES[2:-2], atol=1e-6)
    assert_allclose(values, RATES, atol=2e-3)
    assert not warnings


def test_increments_over_uneven_intervals_keep_their_sum(read):
    stamps = TIME + np.random.default_rng(0).uniform(-0.003, 0.003, 600)
    increments = np.diff(integral(np.r_[999.99, stamps]), axis=0)
    time, values, _ = read(stamps, increments, format="kf-gins")
    assert_allclose(values, rates(stamps), atol=0.03)
    assert_allclose(np.trapezoid(values, time, axis=0), increments[1:].sum(axis=0), atol=1e-4)


def test_increments_from_a_steady_sensor_ignore_jitter_and_lost_rows(read):
    stamps = TIME + np.random.default_rng(0).uniform(-0.002, 0.002, 600)
    kept = np.r_[:100, 101:200, 400:600]
    increments = integral(TIME) - integral(TIME - 0.01)
    _, values, _ = read(stamps[kept], increments[kept], format="kf-gins")
    assert_allclose(values, RATES[kept], atol=0.05)


@pytest.mark.parametrize(
    ("gyro", "accel", "cure"),
    [
        (1, 1 / 9.80665, 'accel_unit = "g"'),
        (1, 1000 / 9.80665, 'accel_unit = "mg"'),
        (0.01, 0.01, "look like increments"),
        (2 * 180 / np.pi, 1, 'gyro_unit = "deg/s"'),
    ],
)
def test_other_units_declared_as_si_are_refused_by_name(read, gyro, accel, cure):
    with pytest.raises(InputError, match=cure):
        read(values=RATES * np.repeat([gyro, accel], 3))


@pytest.mark.parametrize("gyro", [RATES[:, :3] * 180 / np.pi, np.tile([0.5, -0.8, 0.1], (600, 1))])
def test_slow_degrees_declared_as_radians_are_warned_of(read, gyro):
    assert 'gyro_unit = "deg/s"' in read(values=np.hstack([gyro, np.tile(MEAN[3:], (600, 1))]))[2]


def test_a_true_spin_is_not_taken_for_a_wrong_unit(read):
    assert not read(values=np.tile([0, 0, 1.0, -1.0, 0, -9.8], (600, 1)))[2]


def test_a_setting_corrects_a_wrong_header(read):
    _, values, warnings = read(values=RATES / np.repeat([1, 9.80665], 3), accel_unit="g")
    assert_allclose(values, RATES)
    assert "replaces" in warnings


def test_milliseconds_declared_as_seconds(read):
    with pytest.raises(InputError, match="time_unit"):
        read(TIME * 1000)


@pytest.mark.parametrize(
    ("axes", "order", "signs", "symptom"),
    [
        ("forward-left-up", [0, 1, 2], [1, -1, -1], "upside down"),
        ("RFU", [1, 0, 2], [1, 1, -1], "upside down"),
        ("right-down-forward", [1, 2, 0], [1, 1, 1], "on its side"),
    ],
)
def test_other_axes_are_noticed_and_can_be_declared(read, axes, order, signs, symptom):
    logged = (RATES.reshape(-1, 2, 3)[..., order] * signs).reshape(-1, 6)
    assert symptom in read(values=logged)[2]
    _, values, warnings = read(values=logged, axes=axes)
    assert np.array_equal(values, RATES)
    assert not warnings
