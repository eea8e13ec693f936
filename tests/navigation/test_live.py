"""The navigator sample by sample, against `navigate` on the same log."""

from dataclasses import replace

import numpy as np
import pymap3d
import pytest
from scipy.spatial.transform import Rotation

import gekf_jax as gekf
from gekf_jax.navigation import align, prepare
from gekf_jax.sensors import Odometer
from gekf_jax.simulation import Drive, GnssSpec, SensorSpec, Steady

TRIP = (
    Steady(6),
    Drive(8, speed=12),
    Drive(8, turn=1.5),
    Drive(6, speed=0),
    Steady(6),
    Drive(6, speed=8),
)
SCENARIO = replace(
    gekf.scenario("car"),
    segments=TRIP,
    imu_rate=50,
    gnss=GnssSpec(3, 1.0, 0.1, lever_arm=(0.5, 0, -1), delay=0.07, outlier_rate=0.08),
    sensors={"odometer": SensorSpec(Odometer(), rate=7)},
)
SETTINGS = SCENARIO.settings()


@pytest.fixture(scope="module")
def log():
    return gekf.simulate(SCENARIO, seed=1)


def feed(live, log, late=0.0, samples=slice(None)):
    """Each reading comes `late` seconds after its stamp. Returns the estimate at each sample."""
    gnss, speeds, imu = log.gnss, log.sensors["odometer"], log.imu
    columns = gnss.time, gnss.geodetic, gnss.position_sigma, gnss.velocity, gnss.velocity_sigma
    events = [(row[0] + late, live.add_fix, row) for row in zip(*columns, strict=True)]
    rows = zip(speeds.time, speeds.value, strict=True)
    events += [(time + late, live.add_reading, ("odometer", time, value)) for time, value in rows]
    rows = zip(imu.time[samples], imu.gyro[samples], imu.accel[samples], strict=True)
    events += [(row[0], live.add_imu, row) for row in rows]
    estimates = []
    for _, add, row in sorted(events, key=lambda event: event[0]):
        add(*row)
        if add == live.add_imu:
            estimates.append(live.estimate)
    return estimates


def metres(geodetic, origin):
    return np.array(pymap3d.geodetic2ned(*geodetic.T, *origin.T, deg=False)).T


@pytest.mark.parametrize("late", [0.0, 0.15, 1.2])
def test_from_the_same_start_it_settles_on_navigates_result(log, late):
    whole = gekf.navigate(log.recording, SETTINGS)
    (segment,), settled = align(prepare(log.recording, SETTINGS), SETTINGS), []
    live = gekf.LiveNavigator(
        SETTINGS, sensors=["odometer"], start=segment.start, on_settled=settled.append
    )
    at_once = feed(live, log, late)
    live.flush()
    assert whole.aids["standstill"].used.sum() > 20 and whole.aids["gnss_position"].rejected.any()
    assert live.warnings == whole.warnings
    np.testing.assert_array_equal([row.time for row in settled], log.imu.time)
    path = whole.trajectory
    assert np.abs(metres(np.array([row.geodetic for row in settled]), path.geodetic)).max() < 1e-6
    np.testing.assert_allclose([row.attitude for row in settled], path.attitude, atol=1e-8)
    for name, values in whole.estimates.items():
        np.testing.assert_allclose([row.estimates[name] for row in settled], values, atol=1e-7)
        np.testing.assert_allclose([row.sigma[name] for row in settled], whole.sigma[name], 1e-6)
    # Before it settles, an estimate lacks what is late or lies ahead, but no more than its sigma.
    gap = metres(np.array([row.geodetic for row in at_once[250:]]), path.geodetic[250:])
    assert np.abs(gap / [row.sigma["position"] for row in at_once[250:]]).max() < 1 + late


def test_it_finds_its_own_start_and_another_after_a_long_gap(log):
    live = gekf.LiveNavigator(SETTINGS, sensors=["odometer"])
    kept = np.flatnonzero((log.imu.time < 23) | (log.imu.time > 29))
    estimates = feed(live, log, 0.1, kept)
    assert estimates[100] is None
    assert not estimates[250].heading_found and np.degrees(estimates[250].sigma["attitude"][2]) > 90
    assert estimates[1100].heading_found
    assert any("too long to bridge" in text for text in live.warnings)
    assert estimates[1160] is None and estimates[-1] is not None
    for row, estimate in zip(kept, estimates, strict=True):
        if estimate is not None:
            error = metres(estimate.geodetic, log.truth.geodetic[row])
            turn = (
                Rotation.from_quat(estimate.attitude)
                * Rotation.from_quat(log.truth.attitude[row].copy()).inv()
            )
            assert (np.abs(error) < 4.5 * estimate.sigma["position"]).all()
            drift = estimate.velocity - log.truth.velocity[row]
            assert (np.abs(drift) < 4.5 * estimate.sigma["velocity"]).all()
            assert abs(turn.as_rotvec()[2]) < 4 * estimate.sigma["attitude"][2]


def test_what_is_dropped_is_counted_and_mistakes_are_named(log):
    live = gekf.LiveNavigator(SETTINGS, sensors=["odometer"])
    feed(live, log, samples=slice(500))
    live.add_imu(1.0, log.imu.gyro[0], log.imu.accel[0])
    live.add_fix(1.0, log.gnss.geodetic[0])
    live.add_reading("odometer", 20.0, 0.0)
    assert [text[-2:] for text in live.warnings if "dropped" in text] == ["1."] * 3
    for call, words in [
        (lambda: live.add_imu(11.0, [0, 0], [0, 0, 0]), "two finite triples"),
        (lambda: live.add_imu(11.0, [0, 0, np.nan], [0, 0, 0]), "two finite triples"),
        (lambda: live.add_fix(11.0, [48, 11, 0]), "radians"),
        (lambda: live.add_fix(11.0, [0.8, 0.2, 0], 0), "positive"),
        (lambda: live.add_reading("barometer", 11.0, 1), "list it in `sensors`"),
        (lambda: live.add_reading("odometer", 11.0, [1, 2]), "shape"),
        (lambda: gekf.LiveNavigator(sensors=["sonar"]), "no sensor 'sonar'"),
        (lambda: gekf.LiveNavigator(lag=0.5), "at least 2"),
    ]:
        with pytest.raises(gekf.InputError, match=words):
            call()


def fed_with(log, imu=None, gnss=None):
    """A navigator that was fed the log with these columns changed, and its last yaw error in σ."""
    (segment,) = align(prepare(log.recording, SETTINGS), SETTINGS)
    live = gekf.LiveNavigator(SETTINGS, sensors=["odometer"], start=segment.start)
    samples, fixes = replace(log.imu, **imu or {}), replace(log.gnss, **gnss or {})
    arrivals = np.searchsorted(log.imu.time, log.gnss.time)
    for row in range(len(samples.time)):
        live.add_imu(samples.time[row], samples.gyro[row], samples.accel[row])
        for k in np.flatnonzero(arrivals == row):
            position = fixes.time[k], fixes.geodetic[k], fixes.position_sigma[k]
            live.add_fix(*position, fixes.velocity[k], fixes.velocity_sigma[k])
    if live.estimate is None:
        return live, np.nan
    truth = Rotation.from_quat(log.truth.attitude[-1].copy())
    turn = Rotation.from_quat(live.estimate.attitude) * truth.inv()
    return live, turn.magnitude() / live.estimate.sigma["attitude"][2]


def changed(values, rows, by):
    values = values.copy()
    values[rows] += by
    return values


FAULTS = {
    "beyond the range": lambda log: {"imu": {"gyro": changed(log.imu.gyro, (900, 2), 600)}},
    "wild time stamp: 1": lambda log: {"imu": {"time": changed(log.imu.time, 900, 1000)}},
    "a wild time stamp: 1": lambda log: {"imu": {"time": changed(log.imu.time, 900, 3)}},
    "wild time stamp: 4": lambda log: {"imu": {"time": changed(log.imu.time, np.s_[900:904], 99)}},
    "0°, 0°": lambda log: {
        "gnss": {"geodetic": changed(log.gnss.geodetic, 0, -log.gnss.geodetic[0])}
    },
    "another clock": lambda log: {"gnss": {"time": changed(log.gnss.time, 50, 3600)}},
}


@pytest.mark.parametrize("words", FAULTS)
def test_one_bad_input_is_dropped_and_named_as_the_readers_do(log, words):
    live, sigmas_off = fed_with(log, **FAULTS[words](log))
    assert words in live.warnings[0]
    assert live.estimate.time == log.imu.time[-1] and sigmas_off < 4


def test_a_spike_that_an_imu_could_give_gets_navigates_warning(log):
    live, _ = fed_with(log, imu={"gyro": changed(log.imu.gyro, (600, 2), 60)})
    assert any("followed them again" in text for text in live.warnings)


def test_fixes_on_another_clock_are_named_and_not_kept(log):
    live, _ = fed_with(log, gnss={"time": log.gnss.time + 3600})
    (warning,) = live.warnings
    assert "another clock" in warning and f": {len(log.gnss.time) - 1}." in warning
    assert live.estimate is None


def test_it_starts_afresh_when_the_clock_goes_back_for_good(log):
    later = {"time": changed(log.imu.time, np.s_[:300], 1000)}
    live, sigmas_off = fed_with(log, later, {"time": changed(log.gnss.time, np.s_[:18], 1000)})
    assert any("went back" in text for text in live.warnings)
    assert live.estimate.time == log.imu.time[-1] and sigmas_off < 4
