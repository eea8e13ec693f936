import allantools
import numpy as np
import pytest
from scipy import signal

from gekf_jax.checks import InputError
from gekf_jax.records import ImuLog
from gekf_jax.tuning.allan import allan_deviation, analyze_allan, fit_allan

NOISE, WALK, INSTABILITY = 1e-4, 5e-6, 5e-5


def series(seconds, rate, walk=0.0, instability=0.0, axes=3, seed=0):
    count = round(seconds * rate)
    white, steps, pink = np.random.default_rng(seed).normal(size=(3, count, axes))
    values = NOISE * np.sqrt(rate) * white + walk / np.sqrt(rate) * steps.cumsum(axis=0)
    # Flicker noise has the two-sided spectral density B² / (2π f).
    gain = np.append(0, np.sqrt(rate / (2 * np.pi * np.fft.rfftfreq(count, 1 / rate)[1:])))
    flicker = np.fft.irfft(np.fft.rfft(pink, axis=0) * gain[:, None], count, axis=0)
    return values + instability * flicker


def resting(seconds, rate=50):
    values = series(seconds, rate, axes=6)
    return np.arange(len(values)) / rate, values[:, :3], 10 * values[:, 3:] - [0, 0, 9.8]


def test_the_deviation_is_that_of_allantools():
    values = series(200, 50, WALK) + np.array([0, 0.01, -9.8])
    tau, deviation = allan_deviation(values, 50)
    for axis in range(3):
        their_tau, theirs, *_ = allantools.oadev(values[:, axis], 50, "freq", tau)
        np.testing.assert_allclose(tau, their_tau)
        np.testing.assert_allclose(deviation[:, axis], theirs, rtol=1e-9)


def test_a_ramp_has_its_closed_form():
    tau, deviation = allan_deviation(0.3 * np.arange(1000) / 10, 10)
    np.testing.assert_allclose(deviation, 0.3 * tau / np.sqrt(2))


def test_all_three_terms_are_recovered_from_a_long_log():
    fit = fit_allan(series(40_000, 4, WALK, INSTABILITY), 4)
    np.testing.assert_allclose(fit.noise.value, NOISE, rtol=0.05)
    np.testing.assert_allclose(fit.bias_instability.value, INSTABILITY, rtol=0.1)
    np.testing.assert_allclose(fit.bias_walk.value, WALK, rtol=0.25)
    assert fit.bias_walk.determined.all() and fit.bias_instability.determined.all()
    assert fit.fits.all()


def test_the_walks_interval_is_neither_too_narrow_nor_too_wide():
    walk = fit_allan(series(3000, 4, WALK, axes=60), 4).bias_walk
    assert np.mean((walk.lower < WALK) & (walk.upper > WALK)) > 0.85
    assert 3 < np.mean(walk.upper - walk.lower) / np.std(walk.value) < 6  # four sigmas wide


def test_a_short_log_gives_only_an_upper_limit_for_the_walk():
    analysis = analyze_allan(ImuLog(*resting(60)))
    assert analysis.gyro.noise.determined.all()
    assert not analysis.gyro.bias_walk.determined.any()
    settings = analysis.noise_settings()
    np.testing.assert_allclose(settings["accel_noise"], 10 * NOISE, rtol=0.25)
    np.testing.assert_array_equal(settings["gyro_bias_walk"], analysis.gyro.bias_walk.upper)
    assert ["too short" in warning for warning in analysis.warnings] == [True, True]


def test_the_sensors_low_pass_filter_does_not_hide_the_noise():
    smoothed = signal.lfilter(*signal.butter(2, 20, fs=200), series(1000, 200), axis=0)
    np.testing.assert_allclose(fit_allan(smoothed, 200).noise.value, NOISE, rtol=0.06)


def test_a_slow_oscillation_is_reported_as_a_misfit():
    time, gyro, accel = resting(1000, rate=10)
    gyro[:, 1] += 2e-4 * np.sin(time / 2)
    analysis = analyze_allan(ImuLog(time, gyro, accel))
    assert analysis.gyro.fits.tolist() == [True, False, True]
    assert any("gyro's curve on y" in warning for warning in analysis.warnings)


@pytest.mark.parametrize("fault", ["turn", "nudge", "hole"])
def test_only_the_longest_still_stretch_is_used(fault):
    time, gyro, accel = resting(100)
    during = (time >= 20) & (time < 25)
    if fault == "hole":
        gyro[during] = np.nan
    else:
        gyro[during, 2] += 0.3 if fault == "turn" else 0.003
    analysis = analyze_allan(ImuLog(time, gyro, accel))
    assert 25 <= analysis.start <= 27 and analysis.end == time[-1]
    assert "not stationary" in analysis.warnings[0]


@pytest.mark.parametrize("stamps", ["jitter", "bursts", "losses"])
def test_untidy_stamps_keep_the_rate(stamps):
    time, gyro, accel = resting(200)
    rng, kept = np.random.default_rng(1), np.ones(len(time), dtype=bool)
    if stamps == "losses":
        kept = rng.random(len(time)) > 0.1
    else:
        late = rng.uniform(0, 0.018, len(time))
        time = time + (late if stamps == "jitter" else -0.019 * (np.arange(len(time)) % 3))
    analysis = analyze_allan(ImuLog(time[kept], gyro[kept], accel[kept]))
    assert analysis.rate == pytest.approx(50, rel=0.005)
    assert any("10% of the samples" in w for w in analysis.warnings) == (stamps == "losses")


def test_slow_tilting_is_reported():
    time, gyro, accel = resting(100)
    accel[:, 0] += 0.01 * time
    assert "drift" in analyze_allan(ImuLog(time, gyro, accel)).warnings[0]


def test_unusable_logs_are_refused():
    time, gyro, accel = resting(30)
    for log, message in [
        (ImuLog(*resting(5)), "too short"),
        (ImuLog(time, gyro + 0.2 * np.sin(time)[:, None], accel), "not stationary"),
        (ImuLog(time, gyro * [1, 0, 1], accel), "constant"),
        (ImuLog(time[::-1], gyro, accel), "must rise"),
    ]:
        with pytest.raises(InputError, match=message):
            analyze_allan(log)
