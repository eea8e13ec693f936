"""Real recordings, with the settings that the manual gives for them or with none."""

import dataclasses
import json
import re
from pathlib import Path

import numpy as np
import pytest

from gekf_jax import Settings
from gekf_jax.cli.app import main
from gekf_jax.logs.recording import read_recording
from gekf_jax.logs.settings.config import load_config
from gekf_jax.navigation import compare, navigate

# The search for faults filters a real log many times, which outweighs the compilation.
pytestmark = pytest.mark.optimised

OUTAGES = [(start, 15) for start in (300, 345, 390, 435, 480)]


@pytest.fixture(scope="module")
def drive(recordings, tmp_path_factory):
    """The drive, with the configuration that the manual gives for it."""
    page = (Path(__file__).parents[2] / "docs" / "your-own-log.md").read_text()
    path = tmp_path_factory.mktemp("drive") / "drive.toml"
    path.write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    config, folder = load_config(path), recordings / "drive"
    logs = read_recording(folder / "imu_1934.csv", folder / "gnss_1934_sf.pos", config)
    return logs, config.settings()


def test_the_drive_as_a_free_vehicle_and_smoothed(drive):
    logs, settings = drive
    free = settings.replace(vehicle={"kind": "free"})
    forward, smoothed = (navigate(logs, free, outages=OUTAGES, smooth=s) for s in (False, True))
    assert forward.outage_score <= 2.5
    assert len(smoothed.outages) == 5
    assert smoothed.outage_score > max(outage.horizontal for outage in smoothed.outages)
    for ahead, back in zip(forward.outages, smoothed.outages, strict=True):
        assert back.largest < ahead.horizontal


def test_the_drive_as_a_car(drive):
    solution = navigate(*drive, outages=OUTAGES)
    assert solution.outage_score <= 0.8
    assert np.degrees(solution.estimates["mounting"][-1]) == pytest.approx([-6.8, 5.4], abs=0.7)


def test_the_flight_from_the_ground_with_no_settings(recordings):
    files = [recordings / "flight" / f"{name}.csv" for name in ("imu", "gnss", "onboard")]
    logs = read_recording(*files[:2], reference=files[2])
    errors = compare(navigate(logs), logs.reference)
    flying = errors.error["attitude"][(errors.time >= 300) & (errors.time <= 570)]
    assert (np.degrees(np.sqrt(np.mean(flying**2, axis=0))) < [1.5, 1.5, 3]).all()


def test_a_native_log_with_no_settings(recordings, tmp_path):
    log = recordings / "native/ardupilot/log171.bin"
    assert main(["run", str(log), "--out", str(tmp_path)]) == 0
    results = json.loads((tmp_path / "summary.json").read_text())
    assert (np.degrees(results["onboard"]["attitude"]) < 3).all()
    assert results["aids"]["magnetometer"]["used"] > 300
    # The reader takes the usual 0.12 s off the stamps. This receiver's velocity is later still.
    assert results["clock"] == {"offset": 0, "drift": 0}
    finding = results["findings"][0]
    late = re.search(r'Set gnss.velocity_delay = "(.+) s"', finding["text"])
    assert 0.2 < 0.12 + float(late[1]) < 0.3
    assert "the best value is used" in finding["text"]
    assert "Against the autopilot" in (tmp_path / "report.html").read_text()
    assert len(np.loadtxt(tmp_path / "solution.tum")) == results["samples"]


@pytest.mark.parametrize(("name", "kind"), [("city", "car"), ("highway", "free")])
def test_real_receivers_stay_inside_the_bounds(recordings, name, kind):
    imu, gnss, truth = (recordings / name / f"{file}.csv" for file in ("imu", "gnss", "truth"))
    logs = read_recording(imu, gnss, reference=truth)
    logs = dataclasses.replace(logs, warnings=())
    solution = navigate(logs, Settings().replace(vehicle={"kind": kind}))
    errors = compare(solution, logs.reference)
    level = np.sqrt(np.mean(np.sum(errors.error["position"][:, :2] ** 2, axis=1)))
    inside = np.abs(errors.error["position"]) < 3 * errors.sigma["position"]
    assert (inside.mean(axis=0) >= 0.95).all()
    assert level < 3
    assert np.median(np.hypot(*errors.sigma["position"][:, :2].T)) < 3 * level
    assert not any("Lower" in warning for warning in solution.warnings)
