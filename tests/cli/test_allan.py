import json
import tomllib

import numpy as np
import pytest

from gekf_jax.cli.app import main
from gekf_jax.logs.outputs.writers import write_imu
from gekf_jax.records import ImuLog
from gekf_jax.units import parse_quantity

CONFIG = """\
[imu]
axes = "forward-up-right"
gyro_noise = 0.01
gyro_bias_sigma = "25 deg/h"

[vehicle]
kind = "car"
"""
NOISE = np.array([1e-4, 2e-4, 4e-4])


def run(folder, seconds, config=CONFIG, out="out"):
    gyro, accel = 10 * np.random.default_rng(0).normal(size=(2, seconds * 100, 3))
    log = ImuLog(np.arange(seconds * 100) / 100, NOISE * gyro, 1e-3 * accel + [0, 9.8, 0])
    write_imu(folder / "imu.csv", log)
    (folder / "config.toml").write_text(config)
    files = folder / "imu.csv", "--config", folder / "config.toml", "--out", folder / out
    return main(["allan", *map(str, files)])


def test_the_noise_keys_are_replaced_in_body_axes_and_the_rest_is_kept(tmp_path, keeps_layout):
    assert run(tmp_path, 300) == 0
    config = tomllib.loads((tmp_path / "out" / "config.toml").read_text())
    noise = [parse_quantity(value, "deg/sqrt(h)") for value in config["imu"]["gyro_noise"]]
    np.testing.assert_allclose(noise, NOISE[[0, 2, 1]], rtol=0.12)
    assert config["imu"]["axes"] == "forward-up-right"
    assert config["imu"]["gyro_bias_sigma"] == "25 deg/h"
    assert config["vehicle"]["kind"] == "car" and config["format_version"] == 1
    keeps_layout("allan", tmp_path / "out")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    np.testing.assert_allclose(summary["terms"]["gyro_noise"]["value"], noise, rtol=0.005)
    assert summary["terms"]["accel_bias_walk"]["determined"] == [False] * 3
    assert "too short to determine" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "imu.csv: The log is too short"),
        ({"out": "."}, "would be replaced"),
        ({"config": '[imu]\naxis = "FLU"'}, "Did you mean 'axes'"),
    ],
)
def test_bad_input_is_named(tmp_path, capsys, arguments, message):
    assert run(tmp_path, 5, **arguments) == 2
    assert message in capsys.readouterr().err
