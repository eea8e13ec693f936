"""Learning, on fixes whose stated sigmas are too wide when small and too narrow when large."""

import dataclasses
import json

import numpy as np
import pytest

from gekf_jax import InputError, Recording, tune
from gekf_jax.cli.app import main
from gekf_jax.logs import Config, dump_config, load_config
from gekf_jax.logs.outputs.writers import write_gnss, write_imu

pytestmark = pytest.mark.optimised

STATED, TRUE = np.array([0.1, 0.2]), np.array([0.05, 0.5])


@pytest.fixture(scope="module")
def flights(make_flight):
    def flight(seed):
        log, random = make_flight(seed), np.random.default_rng(seed)
        poor = (log.gnss.time // 4 % 3 == 0)[:, None]
        added = poor * np.sqrt(TRUE[1] ** 2 - TRUE[0] ** 2) * random.normal(size=(len(poor), 3))
        per_metre = 1 / np.array([6.37e6, 6.38e6 * np.cos(log.gnss.geodetic[0, 0]), 1])
        geodetic, sigma = log.gnss.geodetic + added * per_metre, STATED[1 * poor] * np.ones(3)
        fixes = dataclasses.replace(log.gnss, geodetic=geodetic, position_sigma=sigma)
        return Recording(log.imu, fixes)

    return [flight(0), flight(1)]


@pytest.fixture(scope="module")
def start(right):
    return right.replace(gnss={"correlated": False})


@pytest.mark.slow
def test_a_function_is_learned_from_two_logs(flights, start):
    result = tune(flights, start, parameters=[], learn=["gnss_position", "imu"])
    learning = result.learning
    assert learning.used and result.after.held_out_loss < result.before.held_out_loss - 100
    assert learning.history[learning.best][1] == min(held for _, held in learning.history)
    fixes, imu = learning.models["gnss_position"], learning.models["imu"]
    for stated, true in zip(STATED, TRUE, strict=True):
        rows = np.isclose(fixes.features["log_stated_sigma"], np.log(stated))
        np.testing.assert_allclose(stated * np.median(fixes.factors[rows], axis=0), true, rtol=0.2)
    # The IMU's noise was right, and is constant.
    assert (imu.factors != 1).any()
    np.testing.assert_allclose(np.log(np.median(imu.factors, axis=0)), 0, atol=0.5)


def test_the_command_writes_a_model_that_a_run_uses(flights, start, tmp_path):
    imu, gnss, config, tuned = (tmp_path / x for x in ("imu.csv", "gnss.csv", "a.toml", "tuned"))
    write_imu(imu, flights[0].imu)
    write_gnss(gnss, flights[0].gnss)
    config.write_text(dump_config(Config().with_settings(start)))
    choices = ["--learn", "gnss_position", "--learn", "imu", "--parameter", "imu.accel_noise"]
    logs = [str(imu), str(gnss)]
    assert main(["tune", *logs, "--config", str(config), *choices, "--out", str(tuned)]) == 0
    assert json.loads((tuned / "summary.json").read_text())["learning"]["used"]
    assert "Learned noise" in (tuned / "report.html").read_text()
    moved = tuned.rename(tmp_path / "moved") / "config.toml"
    assert load_config(moved).settings().noise_models.keys() == {"gnss_position", "imu"}
    assert main(["run", *logs, "--config", str(moved), "--out", str(tmp_path / "run")]) == 0
    fixes = json.loads((tmp_path / "run/summary.json").read_text())["gnss"]
    assert 0.8 < fixes["nis_per_dof"] < 1.2 and fixes["rejected"] == 0


def test_what_cannot_be_learned_is_refused(flights, start):
    with pytest.raises(InputError, match=r"'odometer': choose from imu, gnss_position"):
        tune(flights, start, learn=["odometer"])
    with pytest.raises(InputError, match="no array of floats"):
        tune(flights, start.replace(noise_models={"imu": lambda features: 2.0}), learn="imu")
