"""Studies of the navigator, against `gekf run` on a simulated log of the same scenario."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gekf_jax as gekf
from gekf_jax.cli.app import main
from gekf_jax.logs import load_scenario
from gekf_jax.simulation import GnssSpec, Steady
from gekf_jax.tuning import error_budget

TUNNEL = """
base = "car"
[imu]
preset = "consumer"
[gnss]
outages = [[180, 40]]
delay = "0.1 s"
[odometer]
rate = 10
sigma = 0.1
"""
FORMATS = Path(__file__).parents[1] / "formats"


def summary(command, *arguments, out):
    assert main([command, *map(str, arguments), "--out", str(out)]) == 0
    return json.loads((out / "summary.json").read_text())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tunnel")
    (folder / "tunnel.toml").write_text(TUNNEL)
    assert main(["simulate", str(folder / "tunnel.toml"), "--out", str(folder)]) == 0
    return folder


@pytest.fixture(scope="module")
def study(folder):
    return summary("montecarlo", folder / "tunnel.toml", "--navigator", out=folder / "study")


def test_the_tunnel_ends_with_the_sigma_of_gekf_run_and_errors_to_match(folder, study):
    files = folder / "imu.csv", folder / "gnss.csv", "--config", folder / "config.toml"
    assert summary("run", *files, out=folder / "run")["aids"]["odometer"]["used"] > 2900
    rows = np.genfromtxt(folder / "run" / "solution.csv", delimiter=",", names=True)
    last, (outage,) = rows[21999], study["outages"]
    assert (outage["start"], outage["seconds"], outage["time"]) == (180, 40, last["time_s"])
    sigma = np.hypot(last["sigma_n_m"], last["sigma_e_m"])
    assert outage["horizontal_sigma"] == pytest.approx(sigma, rel=0.03)
    # The constraint's sigmas allow for a slip that the simulated car does not have.
    assert 0.7 < outage["horizontal_rms"] / sigma < 1.17


def test_a_consumer_imu_is_never_overconfident(study):
    nees = study["nees"]
    assert (nees["dof"], study["failed_runs"], study["warnings"]) == (25, 0, [])
    assert 0.7 * 25 < nees["final_mean"] <= nees["peak"] < 1.25 * 25
    blocks = study["filters"]["gekf"]["blocks"]
    assert list(blocks)[7:] == ["mounting", "axle", "odometer_scale"]
    assert min(block["coverage"] for block in blocks.values()) > 0.985


@pytest.mark.slow
def test_the_configuration_of_gekf_simulate_is_the_same_study(folder, study):
    arguments = folder / "tunnel.toml", "--config", folder / "config.toml"
    again = summary("montecarlo", *arguments, out=folder / "again")
    assert again["nees"] == pytest.approx(study["nees"], rel=1e-6)


def test_its_worst_run_is_replayed(folder, study):
    worst = study["filters"]["gekf"]["worst"][0]
    arguments = folder / "tunnel.toml", "--navigator", "--replay", worst["run"]
    replayed = summary("montecarlo", *arguments, out=folder / "replay")
    assert replayed["final_nees"] == pytest.approx(worst["final_nees"], rel=1e-5)
    assert "error_odometer_scale" in (folder / "replay" / "replay.csv").read_text()[:5000]


def test_a_delay_that_the_settings_do_not_know_costs_the_speed_times_the_delay():
    """Outliers of 100 m do not change that: the gate rejects them."""
    car = gekf.scenario("car")
    cruise = replace(
        car,
        start=replace(car.start, yaw=0.0, velocity=(13, 0, 0)),
        segments=(Steady(30),),
        vehicle="free",
        gnss=GnssSpec(5, 1.0, delay=0.2, outlier_rate=0.02, outlier_size=100),
    )
    settings = cruise.settings().replace(standstill={"detect": False})
    half, whole = gekf.sweep(
        cruise, {"assumed.gnss.delay": [0.1, 0]}, navigator=settings, runs=16
    ).values()
    errors = [one.filters["gekf"].blocks["position"].rms[-1, 0] for one in (half, whole)]
    np.testing.assert_allclose(errors, [1.3, 2.6], rtol=0.2)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_plain_study_says_what_it_leaves_out(folder):
    scenario = load_scenario(folder / "tunnel.toml")
    with pytest.raises(UserWarning, match=r"leaves out its odometer, the delay .*, the car's"):
        gekf.monte_carlo(scenario)
    with pytest.raises(gekf.InputError, match="no effect on the plain filter"):
        gekf.sweep(scenario, {"odometer.sigma": [1]})


def test_the_error_budget_covers_every_sensor(folder):
    scenario = replace(load_scenario(folder / "tunnel.toml"), duration=45, imu_rate=10)
    scenario = replace(scenario, gnss=replace(scenario.gnss, outages=[(35, 20)]), vehicle="free")
    settings = scenario.settings().replace(
        standstill={"detect": False}, gnss={"use_velocity": False}, observability_constraint=False
    )
    budget = error_budget(scenario, navigator=settings)
    odometer = scenario.sensors["odometer"]
    odometer = replace(odometer, sensor=replace(odometer.sensor, sigma=0.1001))
    worse = replace(scenario, sensors={"odometer": odometer})
    change = error_budget(worse, navigator=settings).position_sigma - budget.position_sigma
    assert budget.position["odometer.sigma"].slope == pytest.approx(change / 1e-4, rel=0.01)


@pytest.mark.parametrize("version", ["v1-outage", "v2"])
def test_stored_checkpoints_resume(version, tmp_path):
    """Each holds the first 4 of 8 runs. Format 1 had no statistics at the end of an outage."""
    stored = FORMATS / version
    shutil.copytree(stored / "checkpoint", tmp_path / "resumed" / "checkpoint")
    resumed, whole = (
        summary("montecarlo", stored / "scenario.toml", "--runs", 8, out=tmp_path / name)
        for name in ("resumed", "whole")
    )
    assert resumed["nees"]["final_mean"] == pytest.approx(whole["nees"]["final_mean"], rel=1e-6)
    ours, theirs = (one["outages"][0]["horizontal_sigma"] for one in (resumed, whole))
    assert ours == pytest.approx(theirs, rel=0.01)
    assert "4 of the 8 runs came from a checkpoint of an older format" in resumed["warnings"][0]
    kept, made = (
        (tmp_path / name / "runs.csv").read_text().split() for name in ("resumed", "whole")
    )
    assert [row.split(",")[1] for row in kept] == ["run", "4", "5", "6", "7"] and len(made) == 9


def test_the_logs_of_a_replayed_run_go_through_gekf_run(folder, study):
    out = folder / "worst"
    run = study["filters"]["gekf"]["worst"][0]["run"]
    summary("montecarlo", folder / "tunnel.toml", "--navigator", "--replay", run, out=out)
    files = [out / "log" / name for name in ("imu.csv", "gnss.csv", "config.toml", "truth.csv")]
    options = "--config", files[2], "--reference", files[3]
    assert summary("run", *files[:2], *options, out=out / "run")["aids"]["odometer"]["used"] > 2900
    replayed = np.genfromtxt(out / "replay.csv", delimiter=",", names=True)[-1]
    navigated = np.genfromtxt(out / "run" / "solution.csv", delimiter=",", names=True)[-1]
    # They start differently, but end much nearer to each other than to the truth.
    assert abs(navigated["height_m"] - replayed["height_m"]) < 0.1 * replayed["sigma_d_m"]
    assert abs(navigated["lat_deg"] - replayed["lat_deg"]) * 111e3 < 0.1 * replayed["sigma_n_m"]
