import dataclasses
import json

import jax.numpy as jnp
import numpy as np
import pytest

from gekf_jax import GnssLog, InputError, Recording, Settings, navigate
from gekf_jax.cli.app import main
from gekf_jax.fields import setting
from gekf_jax.logs.outputs.writers import write_gnss, write_imu
from gekf_jax.logs.settings.config import load_config
from gekf_jax.records import Readings
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.tuning import InnovationLikelihood, ReferenceDistance, ReferenceLikelihood, tune
from gekf_jax.tuning.passes import Logs
from gekf_jax.tuning.results import Accuracy
from gekf_jax.tuning.validation import assess, objection

pytestmark = pytest.mark.optimised

FACTOR = "gnss.position_sigma_factor"
TRUTH = {"imu.accel_noise": 0.008, FACTOR: 1.0, "gnss.position_delay": 0.11, "gnss.lever_arm.x": 1}
NOISE = ["imu.accel_noise", FACTOR]


def wrong_by(factor, settings):
    noise = factor * settings.imu.accel_noise
    return settings.replace(imu={"accel_noise": noise}, gnss={"position_sigma_factor": factor})


def standard_errors(fitted, value):
    return abs(fitted.optimum - value) / (fitted.upper - fitted.lower) * 3.92


@pytest.fixture(scope="module")
def fits(log, right):
    names = [*TRUTH, "imu.gyro_bias_walk"]
    return [tune(log, wrong_by(f, Settings(right.imu)), parameters=names) for f in (30, 1 / 30)]


@pytest.fixture(scope="module")
def noise_fit(log, right):
    return tune(log, wrong_by(3, right), parameters=NOISE, objective=InnovationLikelihood())


@pytest.mark.parametrize("name", TRUTH)
def test_far_starts_reach_the_truth_and_each_other(fits, name):
    high, low = (fit.parameters[name] for fit in fits)
    if name.startswith("gnss"):  # two minutes of positions only bound the IMU's noise
        assert high.determined and standard_errors(high, high.value) < 1
    assert standard_errors(high, TRUTH[name]) < 3
    assert standard_errors(high, low.optimum) < 1


def test_what_the_data_do_not_determine_stays(fits, right):
    for fit in fits:
        assert fit.improved and not fit.parameters["imu.gyro_bias_walk"].determined
        assert fit.settings.imu.gyro_bias_walk == right.imu.gyro_bias_walk
        assert all(p.determined or p.value == p.start for p in fit.parameters.values())


def test_the_held_out_figures_are_those_that_navigate_gives(log, fits):
    fit = fits[0]
    assert fit.converged and not fit.warnings and fit.history[-1].gradients < 15
    assert fit.before.held_out_nis_per_dof < 0.5 and 0.75 < fit.after.held_out_nis_per_dof < 1.3
    own = fit.after.aids["gnss_position"]
    assert 0.18 < own.held_out.mean() < 0.22
    theirs = navigate(log, fit.settings).aids["gnss_position"]
    np.testing.assert_allclose(own.nis, theirs.nis, rtol=1e-4)
    # Its outages end one fix before the tuner's do.
    ends = [
        outage.horizontal
        for starts in [(10, 40, 70), (30, 60, 90)]
        for outage in navigate(log, fit.settings, outages=[(s, 10) for s in starts]).outages
    ]
    assert fit.after.outages.samples == 6
    assert fit.after.outages.horizontal_rms == pytest.approx(np.sqrt(np.mean(np.square(ends))), 0.1)


def test_outliers_do_not_steer_the_fit(log, right, noise_fit):
    geodetic = log.gnss.geodetic.copy()
    geodetic[30::20, 2] += np.random.default_rng(0).uniform(5, 100, len(geodetic[30::20]))
    spoilt = Recording(log.imu, dataclasses.replace(log.gnss, geodetic=geodetic))
    fit = tune(spoilt, wrong_by(3, right), parameters=NOISE, objective=InnovationLikelihood())
    for name in NOISE:
        assert standard_errors(noise_fit.parameters[name], fit.parameters[name].optimum) < 1.5


def test_a_stray_sample_does_not_steer_the_fit(log, right, noise_fit):
    accel = np.array(log.imu.accel)
    accel[len(accel) // 3, 0] = 3.4e38
    spoilt = Recording(dataclasses.replace(log.imu, accel=accel), log.gnss)
    fit = tune(spoilt, wrong_by(3, right), parameters=NOISE, objective=InnovationLikelihood())
    assert "beyond the range of any IMU" in fit.warnings[0]
    for name in NOISE:
        assert standard_errors(noise_fit.parameters[name], fit.parameters[name].optimum) < 1.5


def test_the_fixes_of_an_outage_have_no_influence(log, right):
    geodetic, since = log.gnss.geodetic.copy(), log.gnss.time - log.gnss.time[0]
    geodetic[(since > 41) & (since < 54), 2] += 0.2
    spoilt = Recording(log.imu, dataclasses.replace(log.gnss, geodetic=geodetic))
    one, other = (
        tune(each, wrong_by(2, right), parameters=[FACTOR], outages=[(40, 15)])
        for each in (log, spoilt)
    )
    assert one.parameters == other.parameters and one.after.outages == other.after.outages


def test_two_logs_narrow_the_interval(log, make_flight, right, noise_fit):
    both = [log, make_flight(1)]
    fit = tune(both, wrong_by(3, right), parameters=NOISE, objective=InnovationLikelihood())
    one, two = (f.parameters[FACTOR] for f in (noise_fit, fit))
    assert 0.55 < (two.upper - two.lower) / (one.upper - one.lower) < 0.9
    assert all(standard_errors(fit.parameters[name], TRUTH[name]) < 3 for name in NOISE)


@pytest.mark.parametrize("objective", [ReferenceLikelihood(), ReferenceDistance()])
def test_a_reference_gives_the_lever_arm(referenced, right, objective):
    start = right.replace(gnss={"lever_arm": (0.7, 0, 0)})
    fit = tune(referenced, start, parameters=["gnss.lever_arm.x"], objective=objective)
    assert fit.settings.gnss.lever_arm[0] == pytest.approx(1.0, abs=0.03)
    assert fit.before.reference.coverage < 0.5 < 0.95 < fit.after.reference.coverage


class Climb(Sensor):
    sigma: float = setting("1 m/s", sign="positive")
    columns = ("up",)

    def expected(self, state, context):
        return -state.velocity_ned[2:]


@pytest.mark.slow
def test_a_sensor_of_ones_own_has_its_sigma_and_delay_fitted(log, referenced, right):
    time, truth = np.arange(1.0, 109, 0.1), referenced.reference
    value = np.interp(time - 0.2, truth.time, -truth.velocity[:, 2])
    value += np.random.default_rng(0).normal(0, 0.05, len(time))
    logs = Recording(log.imu, log.gnss, sensors={"climb": Readings(time, value)})
    fit = tune(logs, right.replace(climb=Climb()))
    assert fit.settings.climb.sigma == pytest.approx(0.05, rel=0.1)
    assert fit.settings.climb.delay == pytest.approx(0.2, abs=0.02)


def test_an_own_objective_that_is_not_finite_in_places(log, right):
    def wanted_variance(trace):
        rows = trace.innovations["gnss_position"]
        miss = jnp.log(jnp.median(rows.covariance[:500, 2, 2]) / 0.2**2)
        return jnp.where(miss > 0.1, jnp.nan, rows.weight.sum() * jnp.cosh(miss))

    fit = tune(log, right, parameters=[FACTOR], objective=wanted_variance)
    factor = fit.parameters[FACTOR].optimum
    found = right.replace(gnss={"position_sigma_factor": factor, "correlated": False})
    sigma = navigate(log, found).aids["gnss_position"].sigma[:500, 2]
    assert np.median(sigma) == pytest.approx(0.2, rel=0.02)


def test_a_search_that_is_stuck_does_not_claim_an_optimum(log, right, monkeypatch):
    monkeypatch.setattr("gekf_jax.tuning.search.Search._move", lambda *_: False)
    start = right.replace(gnss={"position_delay": 0.05})
    fit = tune(log, start, parameters=["gnss.position_delay"], objective=InnovationLikelihood())
    assert not fit.converged and any("stopped short" in warning for warning in fit.warnings)


def wanting(value):
    """An objective that is least where the first fixes' S has this 1σ in height."""

    def objective(trace):
        rows = trace.innovations["gnss_position"]
        return rows.weight.sum() * jnp.log(jnp.median(rows.covariance[:500, 2, 2]) / value**2) ** 2

    return objective


def test_a_fit_that_spoils_the_outages_changes_nothing(log, right):
    fit = tune(log, right, parameters=[FACTOR], objective=wanting(5.0))
    assert fit.parameters[FACTOR].optimum > 30 and fit.parameters[FACTOR].value == 1
    assert not fit.improved and fit.settings is right
    assert "unchanged" in fit.warnings[0] and "raises the horizontal error" in fit.warnings[0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"held_out_loss": np.inf}, "held-out part"),
        ({"outages": Accuracy(1.1, 1.0, 1.0, 20)}, "raises the horizontal error at"),
        ({"outages": Accuracy(0.5, 0.1, 0.9, 20)}, "lowers the share"),
        ({"outages": Accuracy(np.nan, np.nan, np.nan, 0)}, "too short"),
        ({"reference": Accuracy(1.0, 0.1, 0.5, 20)}, "3σ against the reference"),
    ],
)
def test_each_held_out_test_can_refuse_a_fit(noise_fit, change, words):
    same = dict.fromkeys(("outages", "reference"), Accuracy(1.0, 1.0, 1.0, 20))
    before, after = (dataclasses.replace(a, **same) for a in (noise_fit.before, noise_fit.after))
    assert objection(before, after) is None
    assert words in objection(before, dataclasses.replace(after, **change))


def test_a_fit_may_not_raise_the_heights_error_by_more_than_chance(noise_fit):
    random = np.random.default_rng(0)

    def refused(factor):
        of_fixes, old, new = random.normal(size=(3, 30))
        before, after = (
            dataclasses.replace(one, _heights={"here": dict(enumerate(of_fixes + error))})
            for one, error in [(noise_fit.before, old), (noise_fit.after, factor * new)]
        )
        return "error of the height" in (objection(before, after) or "")

    assert 0.025 < np.mean([refused(1.0) for _ in range(1000)]) < 0.075
    assert np.mean([refused(3.0) for _ in range(100)]) > 0.9


def test_a_fit_may_not_take_the_estimate_further_from_the_fixes_than_their_error(log, right):
    receiver = {"position_white_fraction": 0.5, "position_slow_fraction": 0.8}
    sound = right.replace(gnss=receiver)
    # It may blame the receiver's slow error for what a wrong lever arm does.
    drifting = sound.replace(gnss={"position_slow_fraction": 100.0, "lever_arm": (1, 0, 2)})
    before, after = (assess(Logs([log]), [InnovationLikelihood()], s) for s in (sound, drifting))
    assert (before._departure.rms < before._departure.sigma).all()
    np.testing.assert_allclose(before._departure.sigma, [0.05 * 2**0.5, 0.05])
    better = dataclasses.replace(before, loss=before.loss - 1)
    assert objection(before, better) is None
    reason = objection(before, dataclasses.replace(better, _departure=after._departure))
    assert "away from fixes that are accurate to" in reason


def test_a_fit_may_reject_lone_outliers_but_not_shut_a_sensor_out(noise_fit):
    fixes = noise_fit.after.aids["gnss_position"]
    row = np.arange(len(fixes.used))

    def rejecting(rejected):
        aids = {"gnss_position": fixes._replace(used=~rejected)}
        return objection(noise_fit.before, dataclasses.replace(noise_fit.after, aids=aids))

    assert rejecting(row % 10 == 0) is None
    assert "unbroken runs" in rejecting(row % 200 < 10)


def test_an_offset_at_its_physical_limit_is_not_written(log, right, monkeypatch):
    monkeypatch.setattr("gekf_jax.tuning.parameters._OFFSET_LIMITS", {"lever_arm": 0.2})
    start = right.replace(gnss={"lever_arm": (0.5, 0, 0)})
    fit = tune(log, start, parameters=["gnss.lever_arm.x"])
    arm = fit.parameters["gnss.lever_arm.x"]
    assert (arm.value, arm.determined) == (0.5, False) and arm.optimum == pytest.approx(0.7)
    assert any("too far from its start" in warning for warning in fit.warnings)


def test_the_command_writes_a_configuration_that_reads_back(log, tmp_path, capsys, keeps_layout):
    write_imu(tmp_path / "imu.csv", log.imu)
    write_gnss(tmp_path / "gnss.csv", GnssLog(log.gnss.time, log.gnss.geodetic))
    files = [str(tmp_path / name) for name in ("imu.csv", "gnss.csv")]
    assert main(["tune", *files, "--outage", "102:3", "--out", str(tmp_path / "out")]) == 0
    assert "not determined" in capsys.readouterr().out
    gnss = load_config(tmp_path / "out" / "config.toml").settings().gnss
    np.testing.assert_allclose(gnss.position_sigma, 0.05, rtol=0.2)
    # The fixes state no accuracy, and with no reference the assumed one must not shrink.
    np.testing.assert_allclose(gnss.position_slow_fraction * gnss.position_sigma, [2, 2, 4], 0.01)
    assert gnss.position_delay == pytest.approx(0.11, abs=0.01)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert any("slow error of about 2 m" in warning for warning in summary["warnings"])
    before, after = summary["before"], summary["after"]
    assert after["held_out_loss"] < before["held_out_loss"]
    assert after["outages"]["horizontal_rms"] < before["outages"]["horizontal_rms"]
    fixes = after["aids"]["gnss_position"]
    assert len(log.gnss.time) - fixes["used"] - fixes["rejected"] in (15, 16)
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
        ({"outages": [(5, -1)]}, "positive length"),
        ({"outages": [(2, 200)]}, "at least 20 fixes"),
    ],
)
def test_bad_requests_name_the_cause(log, options, message):
    with pytest.raises(InputError, match=message):
        tune(log, **options)
