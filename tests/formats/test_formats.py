"""What users stored with format version 1 opens whole. The files in v1/ must never change."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

from gekf_jax.cli.app import main
from gekf_jax.logs import dump_config, load_config, load_scenario, read_recording, read_trajectory
from gekf_jax.logs.settings.scenario_file import dump_scenario

V1 = Path(__file__).with_name("v1")


def assert_contains(new, old, path=""):
    """Later versions may add keys, but keep each old one and its value."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_contains(new[key], value, f"{path}.{key}")
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_contains(*pair, path)
    else:
        assert new == (pytest.approx(old, rel=1e-9) if isinstance(old, float) else old), path


def test_a_scenario():
    scenario = load_scenario(V1 / "scenario.toml")
    assert scenario.imu.gyro_noise == pytest.approx(np.radians(0.15) / 60)
    stored = tomllib.loads((V1 / "scenario.toml").read_text())
    assert_contains(tomllib.loads(dump_scenario(scenario)), stored)


def test_a_configuration():
    config = load_config(V1 / "config.toml")
    np.testing.assert_allclose(config.settings().gnss.lever_arm, [0.4, 0, -1.2])
    stored = tomllib.loads((V1 / "config.toml").read_text())
    assert_contains(tomllib.loads(dump_config(config.with_settings(config.settings()))), stored)


def test_logs_and_a_solution():
    def table(name):
        return np.genfromtxt(V1 / name, delimiter=",", names=True)

    logs = read_recording(V1 / "imu.csv", V1 / "gnss.csv", reference=V1 / "truth.csv")
    solution, _ = read_trajectory(V1 / "solution.csv")
    np.testing.assert_array_equal(logs.imu.accel[:, 2], table("imu.csv")["accel_z_m_s2"])
    np.testing.assert_array_equal(logs.gnss.position_sigma[:, 2], table("gnss.csv")["sigma_d_m"])
    for path, name in ((logs.reference, "truth.csv"), (solution, "solution.csv")):
        np.testing.assert_allclose(np.degrees(path.geodetic[:, 0]), table(name)["lat_deg"])
        assert path.attitude.shape == (len(logs.imu.time), 4)


def test_a_checkpoint_gives_the_summary_that_it_gave(tmp_path):
    shutil.copytree(V1 / "checkpoint", tmp_path / "checkpoint")
    assert (
        main(["montecarlo", str(V1 / "scenario.toml"), "--runs", "4", "--out", str(tmp_path)]) == 0
    )
    stored = json.loads((V1 / "summary.json").read_text())
    del stored["versions"], stored["format_version"]
    assert_contains(json.loads((tmp_path / "summary.json").read_text()), stored)


def test_a_configuration_and_a_scenario_with_a_site():
    path = V1.with_name("v3") / "local.toml"
    config = load_config(path)
    written = dump_config(config.with_settings(config.settings()))
    assert_contains(tomllib.loads(written), tomllib.loads(path.read_text()))

    path = path.with_name("dive.toml")
    stored = tomllib.loads(path.read_text())
    del stored["base"]
    assert_contains(tomllib.loads(dump_scenario(load_scenario(path))), stored)
