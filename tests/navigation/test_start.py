"""Start-up with no attitude given, and honest sigmas while the data cannot give it."""

from math import radians

import numpy as np
import pymap3d
import pytest

from gekf_jax.navigation.fixes import Fixes
from gekf_jax.simulation import Drive, Fly, Steady
from gekf_jax.simulation.builtin import scenario

pytestmark = pytest.mark.optimised

TOWN = (
    Drive(8, speed=6),
    Drive(8, turn=radians(90)),
    Drive(9, speed=14),
    Drive(12, turn=radians(-60)),
    Drive(8, speed=5),
    Drive(10, turn=radians(120)),
)
BOX = (Fly(5, (0, 5, 0)), Fly(6, (5, 0, 0)), Fly(6, (0, -5, 0)), Fly(5, (0, 0, 0)))
REVERSING = (Steady(5), Drive(4, speed=-3), Drive(10, turn=1.0), Drive(4, speed=0))
WALK = (Drive(1.5, speed=1.4), Steady(12), Drive(2, turn=1.5), Steady(10), Drive(1.5, speed=0)) * 5
MOVING = {"velocity": (-9, -9, 0), "yaw": radians(-135)}
POOR = {"imu": "consumer", "gnss": {"rate": 1, "position_sigma": 3, "velocity_sigma": 0.2}}
STARTS = {
    "in motion": (TOWN, MOVING),
    "reversing": (REVERSING * 2, {"yaw": 2.0}),
    "flying sideways": (BOX * 2, {"yaw": -2.5}),
    "banked in a turn": ((Drive(10, turn=3.5), *TOWN), {"velocity": (25, 0, 0), "roll": 0.6}),
    "walking, in a pocket": (WALK, {"yaw": 1.0, "mounting": (60, 20, 100)}),
    "upside down and backwards": (TOWN, MOVING | {"mounting": (170, 10, 180)}),
}


def yaw(errors):
    return np.degrees(errors.error["attitude"][:, 2]), np.degrees(errors.sigma["attitude"][:, 2])


@pytest.mark.parametrize("name", STARTS)
def test_heading_converges_with_no_compass(make_logs, inside, name):
    segments, start = STARTS[name]
    solution, errors = make_logs(segments, **POOR, **start).run()
    error, sigma = yaw(errors)
    assert solution.heading_found_time < 40
    assert abs(error[-1]) < 3 * sigma[-1] < 15
    assert inside(errors) > 0.97
    assert any("upside down" in text for text in solution.warnings) == ("upside" in name)


def test_the_first_velocity_is_right_in_a_steady_turn():
    speed = 22.0
    rate = 0.2
    time = np.arange(0, 10, 0.2)
    velocity = speed * np.exp(1j * rate * time)
    track = (velocity - speed) / (1j * rate)
    geodetic = np.column_stack(
        pymap3d.ned2geodetic(track.real, track.imag, 0, 0.8, 0.2, 0, deg=False)
    )
    sigma = np.full((len(time), 3), 0.03)
    ned = np.column_stack([velocity.real, velocity.imag, 0 * time])
    fit = Fixes(time, geodetic, sigma, ned, sigma).fit(0.0, 3.0)
    assert (np.abs(fit.velocity - ned[0]) < 3 * fit.velocity_sigma).all()
    assert fit.velocity_sigma.max() < 0.03
    mean = speed * (np.exp(3j * rate) - 1) / 3
    assert fit.acceleration == pytest.approx([mean.real, mean.imag, 0], abs=0.2)


def test_a_start_in_an_endless_turn_is_inside_its_bounds(make_logs):
    banked = {"velocity": (22, 0, 0), "roll": 0.45, "gnss": {"velocity_sigma": 0.03}}
    scores = []
    for seed in range(12):
        logs = make_logs((Drive(300, turn=36.0),), seed=seed, **banked)
        for name in ("imu", "gnss"):  # the rate of turn is steady about its peak
            logs = logs.keeping(name, np.abs(getattr(logs, name).time - 150) <= 15)
        error, sigma = yaw(logs.run()[1])
        scores.append(error[-1] / sigma[-1])
    assert 0.16 < np.mean(np.square(scores)) < 2.9  # χ² of 12 at 99.9%


def test_drone_headings_all_round_the_circle(make_logs):
    """A small copy of benchmarks/heading.py."""
    scores = []
    for seed, heading in enumerate(np.arange(12) * 30.0 + 5):
        logs = make_logs(scenario("drone").segments[:13], seed=seed, mounting=(0, 0, heading))
        error, sigma = yaw(logs.run()[1])
        assert sigma[500] > 60
        assert abs(error[-1]) < 3
        scores.append(error[-1] / sigma[-1])
    assert 0.25 < np.mean(np.square(scores)) < 2.36  # χ² of 12 at 99%


def test_a_long_hover_hides_the_heading_and_spoils_nothing(make_logs, inside):
    logs = make_logs((Steady(150), *BOX * 2), imu="consumer", yaw=2.3)
    solution, errors = logs.run(standstill={"accel_threshold": 1e-9})
    error, sigma = yaw(errors)
    assert 150 < solution.heading_found_time < 160
    assert sigma[errors.time < 150].min() > 45
    assert abs(error[-1]) < 2
    assert inside(errors) > 0.97
    assert "does not give the heading" in solution.warnings[0]


def test_parked_with_a_gyro_bias_holds_the_heading_and_its_sigma(make_logs, inside):
    logs = make_logs((Steady(300),), imu="consumer", yaw=-1.0)
    exact = logs.imu.gyro - logs.imu.gyro[:500].mean(axis=0)
    logs = logs.changed("imu", gyro=exact + radians(0.5))
    solution, errors = logs.run(start={"roll_pitch_yaw": [0, 0, -0.9]})
    error, sigma = yaw(errors)
    assert np.ptp(error) < 3  # unaided, it would turn by 150°
    assert 8 < sigma[-1] < 11  # it began at 10°, and nothing was learnt
    assert np.degrees(solution.sigma["attitude"][-1, :2]).min() > 0.8  # 20 mg hide 1.1°
    assert inside(errors) > 0.97

    unknown, errors = logs.run()
    assert unknown.heading_found_time is None
    assert yaw(errors)[1].min() > 90


def test_a_good_gyro_finds_north_at_rest(make_logs):
    error, sigma = yaw(make_logs((Steady(120),), imu="navigation", yaw=2.2).run()[1])
    assert abs(error[-1]) < 3 * sigma[-1] < 0.5


def test_moving_before_the_first_fix(make_logs, inside):
    logs = make_logs((Steady(8), *TOWN), imu="consumer", **MOVING)
    solution, errors = logs.keeping("gnss", logs.gnss.time > 20).run()
    assert np.isfinite(solution.trajectory.geodetic).all()
    assert solution.sigma["position"][0, 0] > 100
    assert inside(errors) > 0.97


def test_an_outlier_as_the_first_fix(make_logs, inside):
    solution, errors = make_logs(TOWN, **MOVING).moved(0, north=100).run()
    assert np.flatnonzero(solution.aids["gnss_position"].rejected).tolist() == [0]
    assert inside(errors) > 0.97
