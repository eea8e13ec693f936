"""The covariance analysis against studies and finite differences, and `gekf design`."""

import json
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gekf_jax as gekf
from gekf_jax.cli.app import main
from gekf_jax.logs import load_scenario
from gekf_jax.montecarlo.linear.loosest import Problem
from gekf_jax.montecarlo.linear.quantiles import gaussian_percentile
from gekf_jax.sensors import Barometer, Odometer, Satellites
from gekf_jax.simulation import SensorSpec
from gekf_jax.tuning import error_budget

pytestmark = pytest.mark.optimised

FILE = """
base = "car"
duration = 128
[imu]
rate = 20
[gnss]
outages = [[70, 30]]
[[requirements]]
quantity = "horizontal"
when = "outages"
below = "6 m"
"""


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("design") / "town.toml"
    path.write_text(FILE)
    return path


@pytest.fixture(scope="module")
def town(file):
    return load_scenario(file)


def assert_agrees(scenario, settings, runs=1000, blocks=("attitude", "position", "velocity")):
    """From 30 s on. Before that the filter is not linear, since it has not found its heading."""
    analysis = gekf.covariance_analysis(scenario, settings)
    study = gekf.monte_carlo(scenario, navigator=settings, runs=runs)
    late = study.time >= 30
    rows = np.searchsorted(analysis.time, study.time[late] - 1e-9)
    np.testing.assert_allclose(analysis.time[rows], study.time[late])
    for name in blocks:
        block = study.filters["gekf"].blocks[name]
        for found, expected in [(block.rms, analysis.sigma), (block.sigma, analysis.assumed_sigma)]:
            ours, theirs = (np.linalg.norm(x, axis=1) for x in (expected[name][rows], found[late]))
            np.testing.assert_allclose(ours, theirs, rtol=0.1, err_msg=name)
    return analysis


@pytest.mark.slow
def test_the_analysis_agrees_with_a_thousand_runs_with_right_and_wrong_beliefs(town):
    right = assert_agrees(town, town.settings())
    poor = replace(town, imu=replace(town.imu, accel_noise=3 * town.imu.accel_noise))
    believed = {"gyro_noise": town.imu.gyro_noise / 3, "accel_noise": town.imu.accel_noise}
    settings = poor.settings().replace(imu=believed, gnss={"position_sigma_factor": 4.0})
    wrong = assert_agrees(poor, settings)
    end = np.searchsorted(right.time, 99.9)
    assert np.all(right.sigma["attitude"][end] < right.assumed_sigma["attitude"][end])
    assert np.all(wrong.sigma["attitude"][end, :2] > wrong.assumed_sigma["attitude"][end, :2])


@pytest.mark.slow
def test_it_agrees_where_the_filter_lacks_an_error_or_has_its_time_wrong(town):
    imu = replace(town.imu, gyro_drift_sigma="30 deg/h", accel_drift_sigma="200 ug")
    sensors = {"odometer": SensorSpec(Odometer(), 5), "barometer": SensorSpec(Barometer(), 2)}
    gnss = replace(town.gnss, slow_sigma=0.5, lever_arm=(1, 0.5, -1))
    scenario = replace(town, imu=imu, gnss=gnss, sensors=sensors)
    settings = scenario.settings().replace(
        imu={"accel_drift_sigma": None, "gyro_drift_time": 10.0}, gnss={"correlated": False}
    )
    assert_agrees(scenario, settings, blocks=("attitude", "position", "velocity", "gyro_drift"))


@pytest.mark.slow
def test_it_agrees_for_satellites(town):
    scenario = replace(town, sensors={"satellites": SensorSpec(Satellites(channels=5), rate=2)})
    assert_agrees(scenario, scenario.settings(), blocks=("position", "velocity", "range_error"))


def test_it_takes_jit_grad_and_vmap_on_both_arguments(town):
    def drift(scenario, settings):
        sigma = gekf.covariance_analysis(scenario, settings).sigma["position"]
        return jnp.linalg.norm(sigma[100:], axis=1).max()

    def scaled(x):
        gnss = replace(town.gnss, velocity_sigma=x[0] * np.array(town.gnss.velocity_sigma))
        scenario = replace(town, gnss=gnss, imu=replace(town.imu, gyro_noise=x[1] * 6e-5))
        return scenario, town.settings().replace(imu={"accel_noise": x[2] * 3e-3})

    steps = 1e-3 * np.vstack([np.eye(3), -np.eye(3)])
    values = jax.vmap(lambda x: drift(*scaled(x)))(1 + steps)
    differences = (values[:3] - values[3:]) / 2e-3
    scenario, settings = scaled(np.ones(3))
    value, (by_truth, by_belief) = jax.jit(jax.value_and_grad(drift, (0, 1)))(scenario, settings)
    gradient = [
        np.dot(by_truth.gnss.velocity_sigma, scenario.gnss.velocity_sigma),
        by_truth.imu.gyro_noise * 6e-5,
        by_belief.imu.accel_noise * 3e-3,
    ]
    np.testing.assert_allclose(gradient, differences, rtol=1e-4)
    assert value == pytest.approx(float(drift(scenario, settings)), rel=1e-9)


def test_a_scenarios_leaves_are_its_noise_figures(town):
    scenario = replace(town, sensors={"odometer": SensorSpec(Odometer(sigma=0.1, delay=0.2))})
    doubled = jax.tree.map(lambda leaf: 2 * leaf, scenario)
    odometer = doubled.sensors["odometer"]
    assert (odometer.sensor.sigma, odometer.sensor.delay, odometer.rate) == (0.2, 0.2, 10)
    assert doubled.gnss.position_sigma == (2, 2, 4) and doubled.gnss.rate == 5
    assert jax.tree.structure(doubled) == jax.tree.structure(scenario)
    assert jax.tree.structure(replace(scenario, duration=9)) != jax.tree.structure(scenario)
    assert eqx.tree_at(lambda s: s.imu.gyro_noise, scenario, 1.0).imu.gyro_noise == 1


def test_it_warns_of_what_it_leaves_out(town):
    scenario = replace(town, gnss=replace(town.gnss, outlier_rate=0.01))
    with pytest.warns(UserWarning, match="the outliers of gnss, the error in gnss.position_delay"):
        gekf.covariance_analysis(scenario, town.settings().replace(gnss={"position_delay": 0.1}))


def test_the_error_budget_charges_nothing_to_a_slip_that_is_not_simulated(town):
    cut = replace(town, duration=99.95)
    budget = error_budget(cut, navigator=True)
    true = gekf.covariance_analysis(town).sigma["position"]
    assert budget.position_sigma == pytest.approx(np.linalg.norm(true[100:], axis=1).max())
    assert budget.position["vehicle.sideways_sigma"].share == 0
    assert sum(one.share for one in budget.position.values()) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("variances", [[4.0], [1.0, 1.0], [9.0, 0.1], [1.0, 4.0, 0.2]])
def test_the_percentile_of_gaussian_errors(variances):
    size = len(variances)
    turn = stats.ortho_group.rvs(size, random_state=0) if size > 1 else np.eye(1)
    covariances = np.array([turn * variances @ turn.T, np.eye(size)])
    draws = np.random.default_rng(0).normal(size=(2, 400_000, size))
    worst = np.linalg.norm([draws[0] * np.sqrt(variances), draws[1]], axis=2).max(axis=0)
    value, slope = jax.value_and_grad(lambda k: gaussian_percentile(k**2 * covariances, 0.95))(1.0)
    assert value == pytest.approx(np.percentile(worst, 95), rel=0.005)
    assert slope == pytest.approx(value)


def design(file, out, *options):
    assert main(["design", str(file), *options, "--out", str(out)]) == 0
    return json.loads((out / "summary.json").read_text())


KEYS = "--vary", "imu.gyro_noise", "imu.accel_noise", "--runs", "1000"


@pytest.mark.slow
def test_the_design_meets_its_requirement_closely_on_fresh_seeds(file, tmp_path, keeps_layout):
    summary = design(file, tmp_path, *KEYS)
    keeps_layout("design", tmp_path, "v3")
    designed = load_scenario(tmp_path / "scenario.toml")
    assert designed.imu.gyro_noise == summary["specifications"]["imu.gyro_noise"]
    assert summary["requirements"][0]["verdict"] == "pass"
    fresh = gekf.monte_carlo(designed, navigator=True, runs=4000, seed=7)
    assert 0.8 * 6 < fresh.filters["gekf"].requirements[0].value < 6

    dear = design(file, tmp_path, *KEYS, "--cost", "imu.gyro_noise=5")["specifications"]
    assert dear["imu.gyro_noise"] > 1.1 * designed.imu.gyro_noise
    assert dear["imu.accel_noise"] < 0.9 * designed.imu.accel_noise


def test_a_design_is_tightened_where_the_analysis_is_too_hopeful(file, tmp_path, monkeypatch):
    honest = Problem._evaluate

    def hopeful(self, x):
        found = honest(self, x)
        return found._replace(values=found.values / 1.5)

    monkeypatch.setattr(Problem, "_evaluate", hopeful)
    summary = design(file, tmp_path, *KEYS)
    assert summary["rounds"][0]["verdicts"] == ["fail"]
    assert 0.9 * 6 < summary["requirements"][0]["upper"] <= 6


def test_what_is_in_the_way_of_a_requirement_is_named(tmp_path, capsys):
    (tmp_path / "hard.toml").write_text(FILE.replace('"6 m"', '"20 cm"'))
    (tmp_path / "scenario.toml").write_text("# An earlier design")
    summary = design(tmp_path / "hard.toml", tmp_path, *KEYS)
    assert not summary["feasible"] and summary["requirements"][0]["verdict"] == "fail"
    assert "No values of these keys" in summary["conclusion"]
    assert next(iter(summary["requirements"][0]["shares"])) in summary["conclusion"]
    assert not (tmp_path / "config.toml").exists()
    assert (tmp_path / "scenario.toml").read_text() == "# An earlier design"
    assert "scenario.toml is from an earlier run" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--vary", "imu.giro_noise"], "no setting 'giro_noise'"),
        (["--vary", "gnss.rate"], "no gradient"),
        (["--vary", "imu.rate"], "no gradient"),
        (["--vary", "imu"], "no gradient"),
        (["--vary", "imu.preset"], "is no number"),
        (["--vary", "imu.gyro_drift_sigma"], "a value above zero"),
        (["--vary", "imu.gyro_noise", "--cost", "imu.accel_noise=2"], "KEY=WEIGHT"),
        (["--vary", "imu.gyro_noise", "--runs", "50"], "Give --runs 72"),
    ],
)
def test_bad_options_exit_with_2(file, tmp_path, capsys, options, words):
    assert main(["design", str(file), *options, "--out", str(tmp_path)]) == 2
    assert words in capsys.readouterr().err
