"""`--sensor`, and a console that lacks Greek letters."""

import os
import subprocess
import sys

import polars as pl
import pytest

from gekf_jax.cli.app import main

SOURCE = """
import gekf_jax as gekf

class Sounder(gekf.Sensor):
    sigma: float = gekf.setting("0.01 m", sign="positive")
    columns = ("level",)

    def expected(self, state, context):
        return state.geodetic[2] + {offset}
"""
SCENARIO = 'base = "drone"\nduration = 12\n[imu]\nrate = 20\n[sounder]\nrate = 2\n'


def gekf(folder, *words, **environment):
    command = [sys.executable, "-m", "gekf_jax", *words]
    return subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(SOURCE.format(offset=1))
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    return tmp_path


def test_a_sensor_is_simulated_from_its_file(folder):
    assert (
        main(["simulate", "scenario.toml", "--sensor", "sounder=mine.py:Sounder", "--out", "a"])
        == 0
    )
    assert pl.read_csv("a/sounder.csv")["level_m"][0] == pytest.approx(245, abs=0.05)


@pytest.mark.slow
def test_an_edited_sensor_is_not_served_from_the_cache(folder):
    own = "--sensor", "sounder=mine:Sounder"
    assert gekf(folder, "simulate", "scenario.toml", *own, "--out", "log").returncode == 0
    heights = []
    for offset in (1, 2):
        (folder / "mine.py").write_text(SOURCE.format(offset=offset))
        logs = "log/imu.csv", "log/gnss.csv", "--config", "log/config.toml"
        assert gekf(folder, "run", *logs, *own, "--out", "out").returncode == 0
        heights.append(pl.read_csv(folder / "out" / "solution.csv")["height_m"][100])
    assert heights == pytest.approx([244, 243], abs=0.1)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ([], "Unknown key 'sounder'"),
        (["--sensor", "mine:Sounder"], "write NAME=MODULE:CLASS"),
        (["--sensor", "sounder=mine.py:gekf"], "no subclass of Sensor called gekf"),
        (["--sensor", "sounder=absent:Sounder"], "ModuleNotFoundError"),
        (["--sensor", "sounder=broken.py:Sounder"], "broken.py, line 2"),
    ],
)
def test_a_sensor_that_cannot_be_had(folder, capsys, option, message):
    (folder / "broken.py").write_text("x = 1\nx / 0\n")
    assert main(["simulate", "scenario.toml", *option, "--out", "a"]) == 2
    assert message in capsys.readouterr().err


def test_a_narrow_encoding_spells_out_what_it_lacks():
    program = "from gekf_jax.cli import console as c; c.survive_narrow_encodings(); c.say('3σ')"
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment)
    assert printed.strip() == b"3 sigma"
