"""The configuration of `gekf run`."""

import math
import re
from pathlib import Path

import jax
import numpy as np
import pytest

from docs import settings_tables
from gekf_jax.checks import InputError
from gekf_jax.logs.recording import read_recording
from gekf_jax.logs.settings.config import Config, dump_config, load_config
from gekf_jax.logs.settings.reading import ImuFormat
from gekf_jax.logs.settings.toml_file import parse_toml
from gekf_jax.navigation import Settings


def test_every_setting_survives_writing_and_reading():
    settings = Settings().replace(
        start={"roll_pitch_yaw": [0.1, 0.2, 3]}, vehicle={"mounting": [0, 0, 1]}
    )
    settings = jax.tree.map(lambda leaf: 1.2345678 * leaf + 1e-3, settings).replace(
        vehicle={"kind": "car"}, gate={"probability": 0.999999}, gravity="series"
    )
    text = dump_config(Config().with_settings(settings))
    again = parse_toml(text, Config).settings()
    assert jax.tree.structure(again) == jax.tree.structure(settings)
    for ours, theirs in zip(jax.tree.leaves(again), jax.tree.leaves(settings), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11)


def test_units_presets_and_defaults():
    text = '[imu]\npreset = "tactical"\ngyro_noise = "0.3 deg/sqrt(h)"\n'
    settings = parse_toml(text + '[gnss]\nposition_delay = "110 ms"', Config).settings()
    assert settings.imu.gyro_noise == pytest.approx(math.radians(0.3) / 60)
    assert settings.imu.gyro_bias_sigma == pytest.approx(math.radians(1) / 3600)
    assert settings.gnss.position_delay == pytest.approx(0.11)
    assert load_config(None).settings().vehicle.kind == "free"


def test_it_keeps_how_to_read_the_logs():
    config = parse_toml('[imu]\naxes = "back-right-up"\ntime_offset = 1752002999.813', Config)
    again = parse_toml(dump_config(config.with_settings(Settings())), Config)
    assert (again.imu.axes, again.imu.time_offset) == ("back-right-up", 1752002999.813)
    assert again.format_version == 1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[gnss]\nleverarm = [0, 0, 1]", "line 2.*Did you mean 'lever_arm'"),
        ("lever_arm = [0, 0, 1]", r"Put it under \[gnss\]"),
        ("[gnss]\nposition_sigma = 0", "line 2.*more than zero"),
        ("[gnss]\nposition_sigma_factor = -1", "line 2.*more than zero"),
        ('[vehicle]\nkind = "boat"', "line 2.*'free' or 'car'"),
        ("[start]\nroll_pitch_yaw = [0, 0, 90]", "line 2.*radians"),
        ("[heading]\nsigma = 30", 'line 2.*radians.*"30 deg"'),
        ("[imu]\ngyro_noise = 0.2", r'line 2.*SI.*"0.2 deg/sqrt\(h\)"'),
        ('[imu]\npreset = "tactial"', "Did you mean 'tactical'"),
        ("format_version = 2\nfuture = 1", "upgrade"),
    ],
)
def test_mistakes_are_named(text, words):
    with pytest.raises(InputError, match=words):
        parse_toml(text, Config)


def test_further_logs_are_found_beside_the_configuration(tmp_path):
    files = {
        "imu.csv": "time_s,gyro_x_rad_s,gyro_y_rad_s,gyro_z_rad_s,accel_x_m_s2,accel_y_m_s2,"
        "accel_z_m_s2\n" + "".join(f"{t / 10},0,0,0,0,0,-9.8\n" for t in range(21)),
        "gnss.csv": "time_s,lat_deg,lon_deg,height_m\n0,48,11,500\n2,48,11,500\n",
        "wheel.csv": "time_s,speed\n0,36\n2,36\n",
        "run.toml": '[odometer]\nfile = "wheel.csv"\nunit = "km/h"',
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    config = load_config(tmp_path / "run.toml")
    logs = read_recording(tmp_path / "imu.csv", tmp_path / "gnss.csv", config)
    assert logs.odometer.value == pytest.approx([10, 10])
    assert parse_toml(dump_config(config), Config, folder=Path("elsewhere")).files == config.files


def test_the_manual_lists_every_setting_with_its_default():
    page = settings_tables.PAGE.read_text(encoding="utf-8")
    assert settings_tables.rewritten(page) == page, "run python docs/settings_tables.py"
    for name, table in Settings().tables.items():
        section = page.split(f"## `[{name}]`")[1].split("\n## ")[0]
        listed = dict(re.findall(r"^\| `(\w+)` \| `(.*?)` \|", section, re.MULTILINE))
        lines = [f"{key} = {text}" for key, text in listed.items()]
        stated = getattr(parse_toml("\n".join([f"[{name}]", *lines]), Config).settings(), name)
        for ours, theirs in zip(jax.tree.leaves(stated), jax.tree.leaves(table), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_a_format_made_in_python_is_checked_like_a_file():
    with pytest.raises(InputError, match="Did you mean 'gyro_unit'"):
        ImuFormat(gyro_units="deg/s")


def test_units_are_those_of_the_file():
    names = (
        "imu.gyro_noise.x",
        "odometer.scale_sigma",
        "heading.offset",
        "gnss.position_sigma_factor",
    )
    assert list(map(Settings().unit_of, names)) == ["deg/sqrt(h)", "%", "deg", "1"]
