"""A fault is put into a sound log. The finding must name it, and the errors stay in bounds."""

import dataclasses
import tomllib
from math import radians

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import gekf_jax as gekf
from gekf_jax.logs import Config
from gekf_jax.navigation.evidence.episodes import of_scatter, of_shift
from gekf_jax.navigation.evidence.outcome import Residuals
from gekf_jax.report.run import run_page
from gekf_jax.report.run_summary import headline_rows, summarize
from gekf_jax.simulation import Drive, Steady

pytestmark = pytest.mark.optimised

TOWN = (
    Steady(10),
    Drive(8, speed=12),
    Drive(8, turn=1.5),
    Drive(8, speed=6),
    Drive(8, turn=-1.5),
    Drive(8, speed=14),
    Drive(10, turn=-1.2),
    Drive(8, speed=8),
    Drive(8, turn=1.5),
    Drive(8, speed=13),
    Steady(6),
)
RECEIVER = {"rate": 2, "position_sigma": 1.0, "velocity_sigma": 0.1}
RTK = {"position_sigma": 0.02, "velocity_sigma": 0.05}


class Pitot(gekf.Sensor):
    """A sensor of which the package knows nothing."""

    sigma: float = gekf.setting("0.1 m/s", sign="positive")
    zero: float = gekf.setting("0 m/s")

    columns = ("airspeed",)

    def expected(self, state, context):
        return state.velocity_body[:1] + self.zero


@pytest.fixture(scope="module")
def town(make_logs):
    return make_logs(TOWN, imu="consumer", gnss=RECEIVER, yaw=1.0, rate=25)


@pytest.fixture(scope="module")
def rtk(make_logs):
    return make_logs(TOWN, imu="consumer", gnss=RTK, yaw=1.0, rate=25)


def worst_share(solution, logs):
    """Of the errors inside 3σ, on the axis that has fewest."""
    errors = gekf.navigation.compare(solution, logs.truth)
    return min((np.abs(errors.error[k]) < 3 * errors.sigma[k]).mean(0).min() for k in errors.error)


def only_finding(solution):
    (finding,) = solution.findings
    assert solution.warnings == (finding.text,)
    return finding


def with_pitot(logs, error, **options):
    time = logs.truth.time[::5]
    speed = np.linalg.norm(logs.truth.velocity[::5], axis=1)
    value = speed + np.random.default_rng(1).normal(0, 0.1, len(time)) + error(time, speed)
    recording = logs.recording(sensors={"pitot": gekf.Readings(time, value)})
    return recording, logs.settings.replace(pitot=Pitot(), **options)


def blocked(time, speed):
    return -speed * ((time > 40) & (time < 60))


def test_a_sound_log_is_left_exactly_as_it_is(town):
    recording, settings = with_pitot(town, lambda time, speed: 0.0)
    examined = gekf.navigate(recording, settings)
    plain = gekf.navigate(recording, settings.replace(faults="ignore"))
    assert examined.findings == () and examined.warnings == ()
    np.testing.assert_array_equal(examined.trajectory.geodetic, plain.trajectory.geodetic)
    np.testing.assert_array_equal(examined.sigma["attitude"], plain.sigma["attitude"])


def test_a_users_sensor_is_named_and_left_out_while_it_is_wrong(town):
    solution = gekf.navigate(*with_pitot(town, blocked))
    finding = only_finding(solution)
    assert (finding.about, finding.setting, finding.applied) == ("pitot", None, True)
    assert (finding.start, finding.end) == pytest.approx((40, 60), abs=1.5)
    assert worst_share(solution, town) > 0.95
    assert solution.aids["pitot"].rejected.mean() == pytest.approx(20 / 90, abs=0.03)

    assert summarize(solution, None)["findings"] == [dataclasses.asdict(finding)]
    assert headline_rows(solution, None)[0][0] == "Fault: pitot"
    assert f'data-start="{finding.start}"' in run_page(solution, town.gnss, None)


def test_a_fault_that_is_only_reported_is_not_repaired(town):
    recording, settings = with_pitot(town, blocked, faults="report")
    reported = gekf.navigate(recording, settings)
    ignored = gekf.navigate(recording, settings.replace(faults="ignore"))
    assert [(finding.about, finding.applied) for finding in reported.findings] == [("pitot", False)]
    assert ignored.findings == ()
    np.testing.assert_array_equal(reported.trajectory.geodetic, ignored.trajectory.geodetic)
    assert worst_share(ignored, town) < 0.8


def test_a_users_offset_is_fitted(town):
    solution = gekf.navigate(*with_pitot(town, lambda time, speed: 1.5))
    assert only_finding(solution).setting == "pitot.zero"
    assert solution.settings.pitot.zero == pytest.approx(1.5, abs=0.05)


def test_the_live_gate_does_not_give_way_to_a_contradicted_sensor(town):
    recording, settings = with_pitot(town, blocked)
    live = feed(gekf.LiveNavigator(settings), recording, until=59)
    (finding,) = live.findings
    assert finding.about == "pitot" and finding.start == pytest.approx(40, abs=0.5)
    assert finding.text in live.warnings
    row = np.searchsorted(town.truth.time, live.estimate.time)
    assert np.abs(live.estimate.velocity - town.truth.velocity[row]).max() < 0.3


def feed(live, recording, until=np.inf):
    imu, gnss = recording.imu, recording.gnss
    events = [
        (row[0], live.add_imu, row) for row in zip(imu.time, imu.gyro, imu.accel, strict=True)
    ]
    fixes = zip(
        gnss.time,
        gnss.geodetic,
        gnss.position_sigma,
        gnss.velocity,
        gnss.velocity_sigma,
        strict=True,
    )
    events += [(row[0], live.add_fix, row) for row in fixes]
    for name, readings in recording.sensors.items():
        rows = zip(readings.time, readings.value, strict=True)
        events += [(row[0], live.add_reading, (name, *row)) for row in rows]
    for time, add, row in sorted(events, key=lambda event: event[0]):
        if time <= until:
            add(*row)
    return live


def with_false_turn(logs):
    """The gyro reports a turn of 115° that never was."""
    gyro = logs.imu.gyro.copy()
    gyro[(logs.imu.time >= 43) & (logs.imu.time < 44), 2] += 2.0
    return logs.changed("imu", gyro=gyro)


def test_a_lost_heading_is_found_again(town):
    solution, errors = with_false_turn(town).run()
    finding = only_finding(solution)
    assert finding.about == "imu" and 35 < finding.start < 43.5 < finding.end < 50
    assert worst_share(solution, town) > 0.95
    assert abs(errors.error["attitude"][-1, 2]) < radians(2)


def test_the_live_navigator_finds_a_lost_heading_again(town):
    recording, settings = with_pitot(with_false_turn(town), lambda time, speed: 0.0)
    live = feed(gekf.LiveNavigator(settings), recording)
    assert any("New searches for the heading" in text for text in live.warnings)
    turn = (
        Rotation.from_quat(live.estimate.attitude)
        * Rotation.from_quat(town.truth.attitude[-1]).inv()
    )
    assert live.estimate.heading_found and turn.magnitude() < radians(3)


def test_frozen_samples_are_named_with_their_span(town):
    time = town.imu.time
    rows = np.arange(len(time))
    rows[(time > 30) & (time < 45)] = np.searchsorted(time, 30)
    solution, _ = town.changed("imu", gyro=town.imu.gyro[rows], accel=town.imu.accel[rows]).run()
    finding = only_finding(solution)
    assert finding.about == "imu" and "frozen" in finding.text
    assert (finding.start, finding.end) == pytest.approx((30, 45), abs=0.1)
    assert worst_share(solution, town) > 0.95


@pytest.mark.parametrize(
    ("gyro", "accel", "words"),
    [(1, -1, "accelerometer's sign is"), (-1, 1, "gyros' signs are"), (-1, -1, "left-handed")],
)
def test_a_reversed_sign_is_named_and_turned_back(town, gyro, accel, words):
    solution, _ = town.changed("imu", gyro=gyro * town.imu.gyro, accel=accel * town.imu.accel).run()
    assert words in only_finding(solution).text
    np.testing.assert_array_equal(solution.trajectory.geodetic, town.run()[0].trajectory.geodetic)


def test_velocities_in_other_axes_are_not_blamed_on_the_imu(town):
    solution, _ = town.changed("gnss", velocity=town.gnss.velocity[:, [1, 0, 2]] * [1, 1, -1]).run()
    assert only_finding(solution).setting == "gnss.use_velocity"
    assert worst_share(solution, town) > 0.95


def test_positions_that_step_aside_and_back_are_left_out(rtk):
    time = rtk.gnss.time
    solution, _ = rtk.moved((time > 40) & (time < 60), north=0.8).run()
    finding = only_finding(solution)
    assert finding.about == "gnss"
    assert (finding.start, finding.end) == pytest.approx((40, 60), abs=1.5)
    assert worst_share(solution, rtk) > 0.95


def test_a_lever_arm_is_fitted_and_its_advice_cures_the_log(make_logs):
    receiver = RTK | {"lever_arm": (0.8, -0.5, -1.0)}
    logs = make_logs(TOWN, imu="consumer", gnss=receiver, yaw=1.0, rate=25)
    solution, _ = logs.run()
    finding = only_finding(solution)
    np.testing.assert_allclose(solution.settings.gnss.lever_arm[:2], [0.8, -0.5], atol=0.1)
    # Level motion does not show the height of the antenna, so the bounds must allow for it.
    assert worst_share(solution, logs) > 0.95
    advice = tomllib.loads(finding.text.partition("Set ")[2].removesuffix("."))
    cured, _ = logs.run(gnss={"lever_arm": Config(**advice).settings().gnss.lever_arm})
    assert cured.findings == ()


@pytest.mark.parametrize("late", [-0.6, 2.3])
def test_a_clock_offset_is_found_from_positions_alone(town, late):
    fixes = gekf.GnssLog(town.gnss.time + late, town.gnss.geodetic, town.gnss.position_sigma)
    solution, _ = dataclasses.replace(town, gnss=fixes).run()
    assert only_finding(solution).setting == "gnss.position_delay"
    assert solution.settings.gnss.position_delay == pytest.approx(late, abs=0.1)
    assert worst_share(solution, town) > 0.95


def test_a_late_velocity_is_not_taken_for_a_clock_offset(town):
    fixes = town.gnss
    earlier = [np.interp(fixes.time - 0.5, fixes.time, axis) for axis in fixes.velocity.T]
    solution, _ = town.changed("gnss", velocity=np.column_stack(earlier)).run()
    finding = only_finding(solution)
    assert finding.setting == "gnss.velocity_delay"
    assert "position_delay" not in finding.text
    assert solution.settings.gnss.velocity_delay == pytest.approx(0.5, abs=0.1)
    assert solution.settings.gnss.position_delay == 0
    assert worst_share(solution, town) > 0.95


def test_late_fixes_with_a_velocity_are_one_clock_offset(town):
    solution, _ = town.changed("gnss", time=town.gnss.time + 0.5).run()
    assert only_finding(solution).setting == "gnss.position_delay"
    assert solution.settings.gnss.position_delay == pytest.approx(0.5, abs=0.1)
    assert solution.settings.gnss.velocity_delay == solution.settings.gnss.position_delay


def test_a_scale_error_beyond_its_sigma_is_named(town):
    solution, _ = town.changed("imu", gyro=0.85 * town.imu.gyro).run()
    assert only_finding(solution).setting == "imu.gyro_scale_sigma"
    assert worst_share(solution, town) > 0.95


def test_a_creep_is_no_stop_and_no_fault(make_logs):
    trip = (*TOWN[:3], Drive(8, speed=0.05), Steady(100))
    logs = make_logs(trip, imu="consumer", gnss=RECEIVER | {"velocity_sigma": 0.3}, rate=25)
    assert worst_share(logs.run(faults="ignore")[0], logs) < 0.6
    solution, _ = logs.run()
    assert solution.findings == () and worst_share(solution, logs) > 0.95


def test_the_noise_of_a_good_imu_is_taken_from_the_log_unless_it_is_stated(make_logs):
    logs = make_logs(TOWN, imu="industrial", gnss=RTK, yaw=1.0, rate=25)
    told, _ = logs.run()
    np.testing.assert_array_equal(told.settings.imu.accel_noise, logs.settings.imu.accel_noise)
    untold = dataclasses.replace(logs, settings=gekf.Settings())
    learnt, _ = untold.run()
    default, _ = untold.run(faults="ignore")
    ideal, own, usual = (run.sigma["attitude"][-1] for run in (told, learnt, default))
    assert (0.7 * ideal < own).all() and (own < 2 * ideal).all() and (2 * own < usual).all()
    assert learnt.findings == () and worst_share(learnt, logs) > 0.95


def test_episodes_are_rare_in_white_noise_and_mark_a_shift():
    count = 20_000
    scaled = np.random.default_rng(0).normal(size=(count, 1))

    def as_residuals(values):
        ones = np.ones(count)
        columns = values[:, 0] ** 2, ones, ones, ones == 0, ones
        return Residuals(np.arange(count, dtype=float), values, np.ones_like(values), *columns)

    assert of_shift(as_residuals(scaled)) == of_scatter(as_residuals(scaled)) == []
    scaled[5000:5100] += 1.5
    (episode,) = of_shift(as_residuals(scaled))
    assert (episode.start, episode.end) == pytest.approx((5000, 5100), abs=15)


def test_an_unknown_way_with_faults_is_refused():
    with pytest.raises(gekf.InputError, match="repair, report or ignore"):
        gekf.Settings(faults="mend")
