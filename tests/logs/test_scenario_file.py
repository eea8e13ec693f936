import json
import re
from dataclasses import replace
from math import radians
from pathlib import Path

import pytest

from gekf_jax.checks import InputError
from gekf_jax.logs.settings.scenario_file import dump_scenario, load_scenario, scenario_to_dict
from gekf_jax.simulation import Drive, GnssSpec, ImuErrors
from gekf_jax.simulation.builtin import SCENARIO_NAMES, scenario
from gekf_jax.specs import ImuSpec

SMALL = """\
[start]
latitude = "52 deg"
longitude = 0.1

[imu]
preset = "tactical"
gyro_noise = "0.6 deg/sqrt(h)"

[[segments]]
kind = "drive"
duration = "1 min"
speed = "36 km/h"
"""


@pytest.fixture
def load(tmp_path):
    def write_and_load(text):
        (tmp_path / "trip.toml").write_text(text, encoding="utf-8")
        return load_scenario(tmp_path / "trip.toml")

    return write_and_load


def test_units_presets_and_defaults(load):
    loaded = load(SMALL)
    assert (loaded.name, loaded.imu_rate, loaded.gnss) == ("trip", 100, GnssSpec())
    assert (loaded.start.latitude, loaded.start.longitude) == pytest.approx((radians(52), 0.1))
    assert loaded.segments == (Drive(60, speed=10),)
    assert loaded.imu.gyro_noise == pytest.approx(radians(0.01))
    assert loaded.imu.accel_noise == ImuSpec.preset("tactical").accel_noise


@pytest.mark.parametrize("name", SCENARIO_NAMES)
def test_a_dump_reads_back_exactly(load, name):
    receiver = GnssSpec(7, (1, 2, 3), 0.1, ((1, 2), (30, 1 / 3)), (0.1, -0.2, 1 / 7), 0.11)
    varied = replace(scenario(name), gnss=receiver, duration=12.5, imu_errors=ImuErrors([1, 2, 3]))
    for original in (load_scenario(name), varied):
        assert load(dump_scenario(original)) == original
        assert json.loads(json.dumps(scenario_to_dict(original)))["name"] == name


def test_a_file_can_vary_a_built_in_scenario(load):
    car = scenario("car")
    loaded = load('base = "car"\nduration = 60\n[imu]\npreset = "consumer"\n[gnss]\nrate = 1')
    changes = {"imu": ImuSpec.preset("consumer"), "gnss": replace(car.gnss, rate=1)}
    assert loaded == replace(car, name="trip", duration=60, **changes)


def test_the_documented_files_load(load):
    page = (Path(__file__).parents[2] / "docs" / "scenarios.md").read_text(encoding="utf-8")
    *examples, _with_motion = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    complete, variation, aided = map(load, examples)
    assert aided.sensors["odometer"].outlier_rate == 0.005
    assert aided.sensors["magnetometer"].errors["hard_iron"] == pytest.approx([2e-5, -2e-5, 1e-5])
    assert load(dump_scenario(aided)).sensors == aided.sensors
    assert (complete.vehicle, complete.end_time) == ("car", 120)
    assert variation.segments == scenario("drone").segments


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"52 deg"', "52", r'line 2: start.latitude: .* radians.*"52 deg"'),
        ("gyro_noise", "gyro_nose", "line 7.*Did you mean 'gyro_noise'"),
        ('preset = "tactical"', "", "line 5: imu: Add a preset"),
        ("tactical", "tactic", "Did you mean 'tactical'"),
        ("36 km/h", "36 deg", "line 12.*wrong kind of unit"),
        ('"1 min"', "-1", "line 11.*more than zero"),
        ('"drive"', '"swim"', "line 9.*'steady', 'drive', 'fly'"),
        ('kind = "drive"', "", "line 9.*'kind' is missing"),
        ("[[segments]]", "[segments]", r"\[\[segments\]\]"),
        ("longitude = 0.1", "", "'longitude' is missing"),
        ("[start]", "format_version = 2\n[start]", "line 1: format_version"),
        ("[start]", 'base = "boat"\n[start]', "Unknown scenario 'boat'"),
        ("[imu]", "[gnss]\noutages = [10, 5]\n[imu]", r"line 6.*\(start, seconds\) pairs"),
        ("[imu]", 'velocity = [0, 5, 0]\n[vehicle]\nkind = "car"\n[imu]', "Segment 1.*slip"),
    ],
)
def test_a_malformed_file_is_named_with_its_fault(load, old, new, message):
    with pytest.raises(InputError, match=rf"trip\.toml.*{message}"):
        load(SMALL.replace(old, new))


def test_a_mistyped_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'drone'"):
        load_scenario("drones")
