import tomllib

import numpy as np
import polars as pl
import pytest

from gekf_jax.cli.app import main
from gekf_jax.logs.settings.scenario_file import load_scenario
from gekf_jax.simulation.runs import simulate
from gekf_jax.units import parse_quantity

TEXT = 'base = "car"\nduration = 3\n[gnss]\nlever_arm = [0, "-5 cm", 0]\n'


def run(tmp_path, text, *arguments, name="short.toml"):
    (tmp_path / name).write_text(text)
    return main(["simulate", str(tmp_path / name), "--out", str(tmp_path), *arguments])


def test_the_files_hold_the_run_of_that_seed(tmp_path):
    assert run(tmp_path, TEXT, "--seed", "7") == 0
    scenario = load_scenario(tmp_path / "short.toml")
    expected = simulate(scenario, seed=7)
    imu, gnss, truth = (pl.read_csv(tmp_path / f"{name}.csv") for name in ("imu", "gnss", "truth"))
    np.testing.assert_array_equal(imu["gyro_y_rad_s"], expected.imu.gyro[:, 1])
    np.testing.assert_array_equal(gnss["height_m"], expected.gnss.geodetic[:, 2])
    np.testing.assert_array_equal(gnss["sigma_d_m"], [2] * 16)
    np.testing.assert_allclose(truth["yaw_deg"], [30] * 301)
    np.testing.assert_array_equal(truth["gyro_bias_z_rad_s"], expected.imu_errors.gyro_bias[:, 2])

    config = tomllib.loads((tmp_path / "config.toml").read_text())
    assert config["vehicle"]["kind"] == "car"
    assert [parse_quantity(part, "m") for part in config["gnss"]["lever_arm"]] == [0, -0.05, 0]
    assert parse_quantity(config["imu"]["gyro_noise"], "deg/sqrt(h)") == scenario.imu.gyro_noise


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("config.toml", TEXT, "would be replaced"),
        ("long.toml", 'base = "paper"\nduration = "300 h"', "Shorten the duration"),
        ("typo.toml", 'base = "car"\nduraton = 3', "line 2"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, capsys, name, text, message):
    assert run(tmp_path, text, name=name) == 2
    assert message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]


def test_a_receiver_that_is_always_out_writes_only_a_header(tmp_path):
    assert run(tmp_path, TEXT + "outages = [[0, 10]]") == 0
    assert pl.read_csv(tmp_path / "gnss.csv").height == 0


def test_only_its_own_files_are_replaced(tmp_path, capsys):
    (scenario := tmp_path / "short.toml").write_text('base = "car"\nduration = 2')
    arguments = ["simulate", str(scenario), "--out", str(tmp_path)]
    assert main(arguments) == main([*arguments, "--seed", "1"]) == 0
    for name in ("config.toml", "imu.csv"):
        (tmp_path / name).write_text(mine := "# mine\n" + (tmp_path / name).read_text())
        assert main(arguments) == 2
        assert f"{name} would be replaced" in capsys.readouterr().err
        assert (tmp_path / name).read_text() == mine


@pytest.mark.parametrize("command", ["simulate", "montecarlo"])
@pytest.mark.parametrize(
    "keys", ["duration = 1e9", "[imu]\nrate = 1e9", "duration = 1e300\n[imu]\nrate = 1e300"]
)
def test_a_scenario_without_end_is_refused_at_a_stated_limit(tmp_path, capsys, command, keys):
    (scenario := tmp_path / "long.toml").write_text(f'base = "car"\n{keys}')
    assert main([command, str(scenario), "--out", str(tmp_path / "out")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "100,000,000 samples" in line
