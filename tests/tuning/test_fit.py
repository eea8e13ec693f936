"""Every fit here has the same aids, so all share one compilation."""

import dataclasses
import json

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import tuning_gradients as logs
from gekf_jax.checks import InputError
from gekf_jax.cli.app import main
from gekf_jax.logs.outputs.writers import write_gnss, write_imu
from gekf_jax.logs.settings.config import load_config
from gekf_jax.navigation import Settings, navigate
from gekf_jax.records import GnssLog, Recording
from gekf_jax.tuning import InnovationLikelihood, ReferenceDistance, ReferenceLikelihood, tune

TRUTH = {
    "imu.accel_noise": float(logs.IMU.accel_noise),
    "gnss.position_sigma_factor": 1.0,
    "gnss.position_delay": 0.11,
    "gnss.lever_arm.x": 1.0,
}
NOISE = ["imu.accel_noise", "gnss.position_sigma_factor"]
RIGHT = Settings(logs.IMU).replace(gnss={"lever_arm": (1, 0, 0), "position_delay": 0.11})


def wrong_by(factor, settings=RIGHT):
    return settings.replace(
        imu={"accel_noise": factor * logs.IMU.accel_noise}, gnss={"position_sigma_factor": factor}
    )


def standard_errors(fitted, value):
    return abs(fitted.optimum - value) / (fitted.upper - fitted.lower) * 3.92


@pytest.fixture(scope="module")
def log():
    return logs.clean_log()


@pytest.fixture(scope="module")
def fits(log):
    names = [*TRUTH, "imu.gyro_bias_walk"]
    log = Recording(log.imu, log.gnss)
    return [tune(log, wrong_by(f, Settings(logs.IMU)), parameters=names) for f in (30, 1 / 30)]


@pytest.fixture(scope="module")
def noise_fit(log):
    return tune(log, wrong_by(3), parameters=NOISE, objective=InnovationLikelihood())


def test_gradient_matches_differences_with_gaps_gating_and_standstill():
    loss, x = logs.faulty_loss("gekf"), np.zeros(len(logs.NAMES))
    point, track = loss.at(x), loss.tracks[0]
    fixes = track.trace(point.played[0].recorded, False).innovations["gnss_position"]
    assert (fixes.gate_weight == 0).any() and (
        (fixes.gate_weight > 0) & (fixes.gate_weight < 1)
    ).any()
    assert (fixes.dof == 2).any() and track.tape.chunks[0]().readings["standstill"].due.any()
    # The differences themselves are good to about 1e-5, on a gradient whose largest entry is 200.
    np.testing.assert_allclose(loss.gradient(point), logs.differences(loss, x), 1e-5, 3e-5)


@pytest.mark.parametrize("name", TRUTH)
def test_far_starts_reach_the_truth_and_each_other(fits, name):
    high, low = (fit.parameters[name] for fit in fits)
    if name.startswith("gnss"):  # two minutes of positions only bound the IMU's noise
        assert high.determined and high.value == pytest.approx(high.optimum)
    assert standard_errors(high, TRUTH[name]) < 3
    assert standard_errors(high, low.optimum) < 0.5


def test_what_the_data_cannot_tell_is_flagged(fits):
    assert not any(fit.parameters["imu.gyro_bias_walk"].determined for fit in fits)


def test_the_held_out_nis_is_the_one_that_navigate_gives(log, fits):
    fit = fits[0]
    assert fit.improved and fit.converged and not fit.warnings
    assert fit.before.held_out_nis_per_dof < 0.5 and 0.75 < fit.after.held_out_nis_per_dof < 1.3
    own = fit.after.aids["gnss_position"]
    assert 0.18 < own.held_out.mean() < 0.22
    theirs = navigate(log, fit.settings).aids["gnss_position"]
    np.testing.assert_allclose(own.nis, theirs.nis, rtol=1e-4)


def test_outliers_do_not_steer_the_fit(log, noise_fit):
    geodetic = log.gnss.geodetic.copy()
    geodetic[30::20, 2] += np.random.default_rng(0).uniform(5, 100, len(geodetic[30::20]))
    spoilt = Recording(log.imu, dataclasses.replace(log.gnss, geodetic=geodetic))
    fit = tune(spoilt, wrong_by(3), parameters=NOISE, objective=InnovationLikelihood())
    for name in NOISE:
        assert standard_errors(noise_fit.parameters[name], fit.parameters[name].optimum) < 1.5


def test_two_logs_narrow_the_interval_and_adam_finds_it(log, noise_fit):
    both, objective = [log, logs.clean_log(1)], InnovationLikelihood()
    fit = tune(both, wrong_by(3), parameters=NOISE, objective=objective, optimizer="adam")
    one, two = (f.parameters["gnss.position_sigma_factor"] for f in (noise_fit, fit))
    assert 0.55 < (two.upper - two.lower) / (one.upper - one.lower) < 0.9
    assert all(standard_errors(fit.parameters[name], TRUTH[name]) < 3 for name in NOISE)


@pytest.mark.parametrize("objective", [ReferenceLikelihood(), ReferenceDistance()])
def test_a_reference_gives_the_lever_arm(log, objective):
    start = RIGHT.replace(gnss={"lever_arm": (0.7, 0, 0)})
    fit = tune(log, start, parameters=["gnss.lever_arm.x"], objective=objective)
    assert fit.settings.gnss.lever_arm[0] == pytest.approx(1.0, abs=0.03)


def test_an_own_objective_that_is_not_finite_in_places(log):
    def wanted_variance(trace):
        rows = trace.innovations["gnss_position"]
        miss = jnp.log(jnp.median(rows.covariance[:500, 2, 2]) / 0.2**2)
        return jnp.where(miss > 0.1, jnp.nan, rows.weight.sum() * jnp.cosh(miss))

    fit = tune(log, RIGHT, parameters=["gnss.position_sigma_factor"], objective=wanted_variance)
    sigma = navigate(log, fit.settings).aids["gnss_position"].sigma[:500, 2]
    assert np.median(sigma) == pytest.approx(0.2, rel=0.01)


def test_a_search_that_is_stuck_does_not_claim_an_optimum(log, monkeypatch):
    monkeypatch.setattr("gekf_jax.tuning.descent.lbfgs", lambda _, point, *rest: (point, False))
    start = RIGHT.replace(gnss={"position_delay": 0.05})
    fit = tune(log, start, parameters=["gnss.position_delay"], objective=InnovationLikelihood())
    assert not fit.converged and any("stopped short" in warning for warning in fit.warnings)


def test_a_fit_that_loses_on_the_held_out_part_changes_nothing(log):
    def contrary(trace):
        rows = trace.innovations["gnss_position"]
        sign = jnp.where((rows.weight > 0).sum() > 200, 1.0, -1.0)  # the held-out part is smaller
        return sign * InnovationLikelihood()(trace)

    start = wrong_by(3)
    fit = tune(log, start, parameters=["gnss.position_sigma_factor"], objective=contrary)
    assert not fit.improved and fit.settings is start and "unchanged" in fit.warnings[0]


def test_the_command_writes_a_configuration_that_reads_back(log, tmp_path, capsys, keeps_layout):
    write_imu(tmp_path / "imu.csv", log.imu)
    write_gnss(tmp_path / "gnss.csv", GnssLog(log.gnss.time, log.gnss.geodetic))
    files = [str(tmp_path / name) for name in ("imu.csv", "gnss.csv")]
    assert main(["tune", *files, "--out", str(tmp_path / "out")]) == 0
    assert "not determined" in capsys.readouterr().out
    gnss = load_config(tmp_path / "out" / "config.toml").settings().gnss
    np.testing.assert_allclose(gnss.position_sigma, 0.05, rtol=0.2)
    assert gnss.position_delay == pytest.approx(0.11, abs=0.01)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["after"]["held_out_loss"] < summary["before"]["held_out_loss"]
    assert "deg/sqrt(h)" in (tmp_path / "out" / "report.html").read_text()
    keeps_layout("tune", tmp_path / "out")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": ["imu.gyro_nois"]}, "Did you mean 'imu.gyro_noise'"),
        ({"parameters": ["imu.gyro_noise.north"]}, "no axis 'north'"),
        ({"parameters": ["imu.gyro_noise", "imu.gyro_noise.x"]}, "overlap"),
        ({"parameters": []}, "at least one"),
        ({"parameters": ["odometer.sigma"]}, "no odometer updates"),
        ({"optimizer": "sgd"}, "Unknown optimizer"),
        ({"objective": ReferenceDistance()}, "needs a reference"),
        ({"imu_rate": 0}, "at least 5 Hz"),
    ],
)
def test_bad_requests_name_the_cause(log, options, message):
    with pytest.raises(InputError, match=message):
        tune(Recording(log.imu, log.gnss), **options)
