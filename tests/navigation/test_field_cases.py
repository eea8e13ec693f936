"""What goes wrong with time, frames and aiding in the field, each with its right outcome."""

import dataclasses
from math import radians

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gekf_jax.checks import InputError
from gekf_jax.navigation import align, chunks, compare, navigate, prepare
from gekf_jax.records import ImuLog, ScalarLog
from gekf_jax.simulation import Drive, Fly, Steady

pytestmark = pytest.mark.optimised

ROAD = (
    Drive(8, speed=12),
    Drive(10, turn=1.5),
    Drive(8, speed=20),
    Drive(14, turn=-1.5),
    Steady(10),
)
RTK = {"position_sigma": 0.02, "velocity_sigma": 0.02}


@pytest.fixture(scope="module")
def road(make_logs):
    return make_logs((Steady(5), *ROAD), yaw=1.0)


def level(errors, name="position"):
    return np.hypot(*errors.error[name][:, :2].T)


def warned(solution, words):
    return any(words in text for text in solution.warnings)


def test_a_clean_log_has_no_warning(road, inside):
    solution, errors = road.run()
    assert solution.warnings == ()
    assert 0.85 < solution.aids["gnss_position"].nis_per_dof < 1.15
    assert inside(errors) > 0.97


def test_another_length_does_not_compile_again(road):
    road.run(smooth=True)
    programs = [
        one._plain._cached for one in (chunks._filter, chunks._backward_pass, chunks._describe)
    ]
    before = [program._cache_size() for program in programs]
    road.keeping("imu", slice(1777)).run(smooth=True, imu={"gyro_noise": [1e-4, 2e-4, 3e-4]})
    assert [program._cache_size() for program in programs] == before


def test_a_hole_in_a_turn(road, inside):
    time = road.imu.time
    solution, errors = road.keeping("imu", (time < 14) | (time > 16)).run(outages=[(13.9, 2.5)])
    before, after = np.searchsorted(solution.trajectory.time, [13.9, 16.0])
    assert warned(solution, "Gaps in the IMU's log, bridged")
    assert solution.sigma["velocity"][after, 0] > 5 * solution.sigma["velocity"][before, 0]
    assert inside(errors) > 0.97
    assert abs(np.degrees(errors.error["attitude"][-1, 2])) < 1


def test_a_long_hole_starts_afresh(road, inside):
    solution, errors = road.keeping("imu", (road.imu.time < 15) | (road.imu.time > 24)).run()
    assert warned(solution, "starts afresh")
    assert inside(errors) > 0.97
    assert abs(np.degrees(errors.error["attitude"][-1, 2])) < 1


def test_jittery_stamps_in_seconds_since_1970(make_logs, inside):
    logs = make_logs(ROAD, rate=200, gnss=RTK)
    logs = logs.keeping("imu", np.cumsum(np.random.default_rng(0).integers(3, 6, 2400)))
    for log in ("imu", "gnss", "truth"):
        logs = logs.changed(log, time=getattr(logs, log).time + 1.75e9)
    solution, errors = logs.run(imu={"gyro_noise": 1.2e-4, "accel_noise": 1.4e-3})
    np.testing.assert_array_equal(solution.trajectory.time, logs.imu.time)
    assert solution.warnings == ()
    assert inside(errors) > 0.97


def test_each_sensor_is_applied_at_its_own_time(make_logs):
    logs = make_logs(ROAD, rate=100, gnss=RTK | {"rate": 7})
    heights = ScalarLog(np.arange(0.0043, 49, 0.2), np.zeros(245))
    log = prepare(logs.recording(barometer=heights))
    np.testing.assert_allclose(log.time[log.reading_steps["barometer"]], heights.time)
    # The nearest sample would be up to 5 ms away, which is 0.1 m.
    solution, errors = logs.run()
    assert 0.85 < solution.aids["gnss_position"].nis_per_dof < 1.15
    assert level(errors)[-1000:].max() < 0.03


def test_position_and_velocity_each_have_a_delay(make_logs):
    late = make_logs(ROAD, gnss=RTK | {"delay": 0.11})
    assert np.median(level(late.run(faults="ignore")[1])[-400:]) == pytest.approx(2.2, abs=0.2)
    half, _ = late.run(gnss={"position_delay": 0.11}, faults="ignore")
    both, errors = late.run(gnss={"position_delay": 0.11, "velocity_delay": 0.11})
    assert level(errors)[-400:].max() < 0.03
    assert half.aids["gnss_velocity"].nis_per_dof > 5 > 4 * both.aids["gnss_velocity"].nis_per_dof


def test_a_delay_that_the_steps_were_not_laid_out_for(make_logs):
    """The extrapolation that makes a delay differentiable agrees with a new layout."""
    late = make_logs(ROAD, gnss=RTK | {"delay": 0.11})
    settings = late.settings.replace(gnss={"position_delay": 0.11, "velocity_delay": 0.11})
    ends = []
    for laid_out_for in (settings, late.settings):
        log = prepare(late.recording(), laid_out_for)
        (stretch,) = align(log, settings)
        navigator = chunks.navigator_for(settings, stretch.start, "gekf", "ecef")
        *_, last = chunks.filter_log(navigator, chunks.chunks_of(log, 0, len(log)))
        ends.append(last.result.belief.state.position)
    assert np.linalg.norm(ends[0] - ends[1]) < 0.02


def test_spinning_with_a_lever_arm(make_logs, inside):
    spin = (Fly(5, (4, 0, 0)), Fly(5, (0, 0, 0)), Fly(30, turn=15.0))  # up to 1.1 rad/s
    logs = make_logs(spin, rate=100, gnss=RTK | {"lever_arm": (1, 0, 0)})
    solution, errors = logs.run(gnss={"lever_arm": [1, 0, 0]})
    for name in ("gnss_position", "gnss_velocity"):
        assert 0.8 < solution.aids[name].nis_per_dof < 1.25
    assert level(errors)[1000:].max() < 0.05
    assert inside(errors) > 0.97
    assert [finding.setting for finding in logs.run()[0].findings] == ["gnss.lever_arm"]


@pytest.mark.parametrize(
    "place", [{"longitude": radians(179.999), "yaw": 1.0}, {"latitude": radians(89.99)}]
)
def test_no_jump_at_the_date_line_or_a_pole(make_logs, place):
    logs = make_logs(ROAD, **place)
    solution, errors = logs.run()
    assert np.ptp(logs.truth.geodetic[:, 1]) > 0.2
    assert (level(errors) < 4 * np.hypot(*errors.sigma["position"][:, :2].T)).all()
    assert not solution.aids["gnss_position"].rejected.any()


def test_ned_refuses_a_pole(make_logs):
    with pytest.raises(InputError, match="use the ECEF frame"):
        make_logs(ROAD, latitude=radians(89.99)).run(frame="ned")


def test_a_500_km_leg(make_logs, inside):
    turns = (Drive(20, turn=0.8), Drive(20, turn=-0.8))
    logs = make_logs((*turns, Steady(1960)), rate=10, gnss={"rate": 1}, velocity=(250, 0, 0))
    _, errors = logs.run()
    assert np.ptp(logs.truth.geodetic[:, 0]) * 6.37e6 > 4.9e5
    assert level(errors)[100:].max() < 2
    assert inside(errors) > 0.97


@pytest.mark.slow
def test_another_filter_in_another_frame_agrees(road):
    usual, _ = road.run(smooth=True)
    other, _ = road.run(smooth=True, filter="invariant", frame="ned")
    difference = compare(other, usual.trajectory)
    for name, error in difference.error.items():
        assert 0 < np.abs(error / difference.sigma[name]).max() < 1
        np.testing.assert_allclose(other.sigma[name], usual.sigma[name], rtol=0.1)


def test_reference_angles_wrap_and_ignore_the_quaternion_sign(road):
    solution, _ = road.run()

    def facing(yaw, sign=1):
        q = Rotation.from_euler("z", yaw, degrees=True).as_quat()
        attitude = np.tile(sign * q, (len(road.imu.time), 1))
        return dataclasses.replace(solution.trajectory, attitude=attitude)

    south = dataclasses.replace(solution, trajectory=facing(179.9))
    errors = [
        compare(south, path).error["attitude"] for path in (facing(-179.9), facing(179.9, -1))
    ]
    np.testing.assert_allclose(np.degrees(errors[0][:, 2]), 0.2)
    np.testing.assert_allclose(errors[1], 0, atol=1e-12)


def test_one_fix_100_m_off_is_as_good_as_missing(road):
    solution, _ = road.moved(150, north=100).run()
    missing, _ = road.moved(150, north=np.nan).run()
    assert np.flatnonzero(solution.aids["gnss_position"].rejected).tolist() == [150]
    assert np.abs(compare(solution, missing.trajectory).error["position"]).max() < 0.02


def test_fixes_that_lack_a_height_or_a_sigma(road, inside):
    geodetic, sigma, velocity = (
        column.copy()
        for column in (road.gnss.geodetic, road.gnss.position_sigma, road.gnss.velocity)
    )
    geodetic[::2, 2], sigma[::3], velocity[:, 2] = np.nan, np.nan, np.nan
    logs = road.changed("gnss", geodetic=geodetic, position_sigma=sigma, velocity=velocity)
    solution, errors = logs.run(gnss={"position_sigma": 1})
    assert set(solution.aids["gnss_position"].dof) == {2, 3}
    assert inside(errors) > 0.97


@pytest.mark.parametrize("smooth", [False, True])
def test_a_receiver_that_claims_millimetres_then_shifts(make_logs, smooth):
    logs = make_logs(ROAD, gnss={"position_sigma": 0.003})
    clean, _ = logs.run(smooth=smooth)
    solution, errors = logs.moved(logs.gnss.time > 30, north=0.5).run(smooth=smooth)
    assert warned(solution, "followed them again: 1 time")
    np.testing.assert_allclose(errors.error["position"][errors.time > 33, 0], -0.5, atol=0.02)
    turned = compare(solution, clean.trajectory)
    assert np.abs(turned.error["attitude"] / turned.sigma["attitude"]).max() < 2
    for name in ("gyro_bias", "accel_bias"):
        change = (solution.estimates[name] - clean.estimates[name]) / solution.sigma[name]
        assert np.abs(change).max() < 2


@pytest.mark.parametrize(("scale", "words"), [(10, "far too large"), (0.1, "far too small")])
def test_wrong_sigmas_are_named(road, scale, words):
    solution, errors = road.changed("gnss", position_sigma=scale * road.gnss.position_sigma).run()
    assert warned(solution, words)
    assert level(errors)[-1] < 3


def test_a_cruise_in_a_tunnel_is_no_standstill(make_logs):
    logs = make_logs((*ROAD[:-1], Drive(5, speed=8), Steady(20), Drive(5, speed=12)))
    solution, errors = logs.run(outages=[(41, 28)])
    assert not solution.aids["standstill"].used.any()
    assert solution.outages[0].horizontal < 3 * solution.outages[0].horizontal_sigma
    assert level(errors, "velocity").max() < 1


@pytest.mark.parametrize("smooth", [False, True])
def test_errors_in_an_outage_fit_their_sigmas(make_logs, smooth):
    scores = []
    for seed in range(12):
        logs = make_logs(ROAD, seed=seed)
        _, errors = logs.run(smooth=smooth, outages=[(20, 15)])
        scores.append([errors.error[k][1400] / errors.sigma[k][1400] for k in errors.error])
    mean = np.mean(np.square(scores), axis=(0, 2))
    assert ((mean > 0.4) & (mean < 1.96)).all(), mean  # χ² of 36 at 99.9%


@pytest.mark.parametrize("value", [1e4, -3.4e38, 1e200])
@pytest.mark.parametrize("as_increments", [False, True])
def test_a_stray_sample_in_an_array_is_left_out(road, inside, value, as_increments):
    time = road.imu.time
    gyro = road.imu.gyro.copy()
    gyro[1500, 0] = value
    imu = ImuLog(time, gyro, road.imu.accel)
    if as_increments:
        step = time[1] - time[0]
        imu = ImuLog.from_increments(time, step * gyro, step * road.imu.accel)
    solution = navigate(dataclasses.replace(road.recording(), imu=imu), road.settings)
    (finding,) = solution.findings
    assert "beyond the range of any IMU" in finding.text
    assert finding.start - 0.1 < time[1500] < finding.end + 0.1
    assert time[1500] not in solution.trajectory.time
    assert inside(compare(solution, road.truth)) > 0.97


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value")
def test_a_stray_sample_that_is_kept_fails_with_a_warning_and_leaves_what_came_before(road):
    accel = road.imu.accel.copy()
    accel[2500] = 1e200
    settings = road.settings.replace(faults="ignore")
    solution = navigate(road.changed("imu", accel=accel).recording(), settings)
    assert warned(solution, "The filter failed")
    assert np.isfinite(solution.trajectory.geodetic[:2400]).all()
    assert np.isnan(solution.trajectory.geodetic[2600:]).all()


@pytest.mark.parametrize("samples", [2, 40])
def test_a_very_short_log(road, samples):
    solution, errors = (
        road.keeping("imu", slice(samples)).keeping("gnss", slice(1)).run(smooth=True)
    )
    assert solution.heading_found_time is None
    assert level(errors).max() < 5


def test_unusable_input_is_refused(road):
    time = road.imu.time
    for logs, options, words in [
        (road.changed("imu", time=time[::-1]), {}, "increasing"),
        (road.changed("imu", time=time * 1e5), {}, "a week"),
        (road.changed("imu", gyro=road.imu.gyro * np.nan), {}, "not finite"),
        (road.changed("imu", time=time + 1000), {}, "one time base"),
        (road, {"outages": [(0, 1000)]}, "outside the outages"),
        (road, {"outages": [(5, -1)]}, "positive length"),
        (road, {"outages": (30, 10)}, "list of .start, seconds. pairs"),
        (road, {"imu": {"gyro_noise": "1 m"}}, "wrong kind of unit"),
        (road, {"filter": "ukf"}, "Unknown filter"),
        (road, {"gnss": {"leverarm": 1}}, "no key of gnss"),
        (road, {"gnss": {"position_sigma": 0}}, "positive"),
    ]:
        with pytest.raises(InputError, match=words):
            logs.run(**options)


def test_the_wrong_kind_of_object_is_named(road):
    for call, words in [
        (lambda: navigate(road.imu, road.settings), r"Recording\(imu, gnss\), not of type ImuLog"),
        (lambda: navigate(road.recording(), road.gnss), "must be a Settings"),
        (lambda: road.recording(heading=(road.imu, [])), "ScalarLog .* not of type tuple"),
        (lambda: type(road.settings)(gnss={"position_delay": 1}), r"Settings\(\).replace"),
        (lambda: road.settings.replace(gravity="moon"), "Unknown gravity"),
    ]:
        with pytest.raises(InputError, match=words):
            call()


@pytest.mark.parametrize(
    ("column", "factor", "words"), [("gyro", 57.3, "degrees"), ("accel", 0.102, "another unit")]
)
def test_arrays_in_the_wrong_unit_are_the_first_warning(road, column, factor, words):
    wrong = road.changed("imu", **{column: factor * getattr(road.imu, column)})
    assert words in navigate(wrong.recording(), road.settings).warnings[0]
