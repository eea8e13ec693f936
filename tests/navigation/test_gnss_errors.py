"""GNSS errors that are not white: what a log shows of them, the bounds, and what is said."""

import numpy as np
import pytest
from scipy.signal import lfilter

from gekf_jax.navigation import Settings
from gekf_jax.navigation.fixes import Fixes
from gekf_jax.navigation.receiver import measure_receiver
from gekf_jax.navigation.solution import AidHistory
from gekf_jax.navigation.whiteness import whiteness
from gekf_jax.records import GnssLog
from gekf_jax.report.run_summary import headline_rows, summarize, verdict
from gekf_jax.simulation import Drive, Steady

pytestmark = pytest.mark.optimised

TOWN = (Steady(5), Drive(8, speed=12), *(Drive(10, turn=1.5), Steady(10), Drive(12, turn=-1.5)) * 4)
METRES = np.array([6.3712e6, 6.3904e6 * np.cos(np.radians(48)), -1.0])


def gauss_markov(rng, count, steps):
    """Unit variance, with a correlation time of so many steps."""
    kept = np.exp(-1 / steps)
    drive = np.sqrt(1 - kept**2) * rng.normal(size=(count, 3))
    return lfilter([1], [1, -kept], drive, axis=0, zi=kept * rng.normal(size=(1, 3)))[0]


def measured(white, slow=0.0, stated=1.0, rate=5, seed=0, seconds=400, **settings):
    """Of fixes on a circle at 15 m/s, some of which lack a height."""
    rng, time = np.random.default_rng(seed), np.arange(seconds * rate) / rate
    angle = time * 0.2
    track = 75 * np.c_[np.sin(angle), np.cos(angle), 0 * time]
    velocity = 15 * np.c_[np.cos(angle), -np.sin(angle), 0 * time]
    track += white * rng.normal(size=track.shape) + slow * gauss_markov(rng, len(time), 60 * rate)
    track[50:60, 2] = np.nan
    geodetic = [np.radians(48), 0.2, 0] + track / METRES
    velocity += 0.05 * rng.normal(size=track.shape)
    log = GnssLog(time, geodetic, stated * np.ones_like(track), velocity, 0.05 + 0 * velocity)
    return measure_receiver(Fixes.of(log, Settings().replace(gnss=settings).gnss, 0.0))


@pytest.mark.parametrize("rate", [1, 10])
def test_white_fixes_add_no_states(rate):
    assert sum(bool(measured(1.0, rate=rate, seed=seed)) for seed in range(20)) <= 1
    varying = np.where(np.arange(400 * rate) % 200 < 100, 0.5, 5.0)[:, None]
    assert measured(varying, stated=varying, rate=rate) == {}
    assert measured(3.0, rate=rate) == {}


def test_what_is_not_white_is_slow():
    found = measured(0.6, 0.8)
    np.testing.assert_allclose(found["position_white_fraction"], 0.6, rtol=0.1)
    np.testing.assert_allclose(found["position_slow_fraction"], 0.8, rtol=0.06)
    assert measured(0.6, 0.8, correlated=False) == {}


def test_sigmas_that_are_only_too_large_leave_the_weighting_alone():
    found = measured(0.5)
    assert (found["position_white_fraction"] == 1).all()
    assert (found["position_slow_time"] > 1000).all()
    assert "velocity_slow_fraction" not in found


def test_a_tiny_factor_does_not_shrink_the_slow_part():
    found = measured(0.02, 1.0, position_sigma_factor=0.01)
    np.testing.assert_allclose(found["position_slow_fraction"], 1, rtol=0.01)


def test_motion_between_precise_fixes_does_not_pass_for_white_noise():
    found = measured(0.002, 0.01, stated=0.01, rate=1)
    np.testing.assert_allclose(found["position_slow_fraction"][:2], 1)


@pytest.mark.parametrize("seconds", [1, 2, 5, 30])
def test_a_short_log_is_not_taken_for_white(seconds):
    found = measured(0.05, 1.0, rate=2, seconds=seconds)
    assert (found["position_slow_fraction"] > 0.95).all()
    assert all(np.isfinite(value).all() for value in found.values())


def test_whiteness_tells_correlated_residuals_of_the_right_size():
    def history(residual):
        ones = np.ones(len(residual))
        nis = np.sum(residual**2, axis=1)
        return AidHistory(
            np.cumsum(ones), residual, 1 + 0 * residual, nis, 3 * ones, ones, ones < 0
        )

    rng = np.random.default_rng(0)
    white = [whiteness(history(rng.normal(size=(600, 3)))) for _ in range(50)]
    assert not any(w.correlated for w in white)
    assert sum(w.white for w in white) >= 45
    slow = whiteness(history(gauss_markov(rng, 600, 10)))
    assert slow.correlated
    # The mean of 25 samples of this process has 0.507 of its variance.
    assert 0.6 < slow.ratio / (25 * 0.507) < 1.6
    assert not whiteness(history(rng.normal(size=(10, 3)))).white
    one_poor = history(np.c_[rng.normal(size=(600, 7)), gauss_markov(rng, 600, 10)[:, 0]])
    assert whiteness(one_poor).correlated and not whiteness(one_poor, channels=True).correlated


@pytest.fixture(scope="module")
def town(make_logs):
    return make_logs(TOWN, yaw=1.0, gnss={"position_sigma": 1e-6})


def with_errors(town, error, stated):
    geodetic = town.gnss.geodetic + error / METRES
    return town.changed("gnss", geodetic=geodetic, position_sigma=stated * np.ones_like(error))


def normalised(errors, rows=slice(None)):
    return (errors.error["position"] / errors.sigma["position"])[rows]


def changing_solution(town, seed):
    """RTK fixed, float, single, float and fixed again, each with an error of its own."""
    rng, time = np.random.default_rng(seed), town.gnss.time
    part = np.searchsorted([30, 55, 95, 120], time)
    sigma = np.array([0.02, 0.3, 2.0, 0.3, 0.02])[part, None]
    slow = np.stack([gauss_markov(rng, len(time), 300) for _ in range(5)])[
        part, np.arange(len(part))
    ]
    return with_errors(town, sigma * (0.95 * slow + 0.3 * rng.normal(size=slow.shape)), sigma)


@pytest.mark.parametrize("smooth", [False, True])
def test_bounds_follow_the_solution_type(town, smooth):
    runs = [changing_solution(town, seed).run(smooth=smooth)[1] for seed in range(4)]
    time = runs[0].time
    for start, end in [(10, 30), (30, 55), (55, 95), (95, 120), (121, 141)]:
        z = np.concatenate([normalised(e, (time > start) & (time < end)) for e in runs])
        assert np.mean(np.abs(z) < 3) > 0.95
        assert 0.4 < np.sqrt(np.mean(z**2)) < 1.5
    assert all(np.abs(e.error["position"][time > 121]).max() < 0.1 for e in runs)


@pytest.mark.slow
def test_a_receiver_that_lags_in_turns(town):
    """Its fixes are an alpha-beta filter's, whose velocity lags too."""
    rng, exact = np.random.default_rng(1), town.gnss
    track = (exact.geodetic - exact.geodetic[0]) * METRES
    raw = track + 1.2 * gauss_markov(rng, len(track), 500) + rng.normal(size=track.shape)
    position, velocity, rows = raw[0], np.zeros(3), []
    for fix, doppler in zip(raw, exact.velocity, strict=True):
        position = position + 0.2 * velocity
        position, velocity = position + 0.1 * (fix - position), 0.6 * velocity + 0.4 * doppler
        rows.append(np.r_[position, velocity])
    rows = np.array(rows)
    logs = with_errors(town, rows[:, :3] - track, 2.0)
    solution, errors = logs.changed("gnss", velocity=rows[:, 3:], velocity_sigma=None).run()
    assert np.mean(np.abs(normalised(errors)) < 3) > 0.99
    assert not solution.fixes.rejected.any()
    assert np.mean(errors.error["position"] ** 2) < 1.2 * np.mean((rows[:, :3] - track) ** 2)


def test_smaller_sigmas_are_no_evidence_of_a_lever_arm(make_logs):
    """On a circle, a lever arm trades against the heading, and would shrink the sigmas."""
    for seed in range(5, 9):
        rng = np.random.default_rng(seed)
        exact = {"rate": 10, "position_sigma": 0.3, "velocity_sigma": None}
        logs = make_logs(
            (Drive(200, turn=25.0),), seed=seed, imu="consumer", velocity=(5, 0, 0), gnss=exact
        )
        wander = 1.3 * gauss_markov(rng, len(logs.gnss.time), 2000)
        sigma = np.full(wander.shape, 1.33)
        logs = logs.changed(
            "gnss", geodetic=logs.gnss.geodetic + wander / METRES, position_sigma=sigma
        )
        assert logs.run()[0].findings == ()


def test_wander_is_covered_or_else_named(town):
    error = 1.5 * gauss_markov(np.random.default_rng(2), len(town.gnss.time), 300)
    logs = with_errors(town, error, 1.5)
    solution, errors = logs.run()
    assert np.mean(np.abs(normalised(errors)) < 3) > 0.99
    assert solution.warnings == ()
    assert "contradict" not in verdict(solution, errors)
    solution, errors = logs.run(gnss={"correlated": False})
    assert solution.fixes.nis_per_dof < 1
    assert any("correlated in time" in warning for warning in solution.warnings)
    assert not any("Lower" in warning for warning in solution.warnings)
    assert "correlated in time" in verdict(solution, None)
    assert verdict(solution, errors).startswith("The reference contradicts the bounds")
    assert headline_rows(solution, errors)[0][0] == "Bounds contradicted"
    assert "contradicts" in summarize(solution, errors)["warnings"][0]
