"""`gekf run`, from files to report."""

import dataclasses
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest

from gekf_jax import scratch
from gekf_jax.cli.app import main
from gekf_jax.logs import write_solution
from gekf_jax.logs.recording import read_recording
from gekf_jax.logs.settings.config import load_config
from gekf_jax.navigation import navigate


def gekf(*arguments):
    return main([str(argument) for argument in arguments])


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.fixture(scope="module")
def car(tmp_path_factory):
    folder = tmp_path_factory.mktemp("car")
    assert gekf("simulate", "car", "--out", folder) == 0
    return folder


@pytest.fixture(scope="module")
def plain(car):
    # Programs that another module compiled with more optimisation round otherwise than a new
    # process's, to which these outputs are compared.
    jax.clear_caches()
    gnss = car / "<script>.csv"
    gnss.write_bytes((car / "gnss.csv").read_bytes())
    files = car / "imu.csv", gnss, "--reference", car / "truth.csv"
    assert gekf("run", *files, "--outage", "60:10", "--out", car / "plain") == 0
    return car / "plain"


def test_the_simulated_car_with_no_settings_stays_inside_its_bounds(car, plain):
    ours, truth = pl.read_csv(plain / "solution.csv"), pl.read_csv(car / "truth.csv")
    assert ours["time_s"].equals(truth["time_s"])
    assert set(truth.columns) <= set(ours.columns)
    metres = {"lat_deg": 111.0e3, "lon_deg": 87.3e3}
    sigmas = {"lat_deg": "sigma_n_m", "lon_deg": "sigma_e_m", "height_m": "sigma_d_m"}
    for name in truth.columns[1:]:
        error = (ours[name] - truth[name]).to_numpy() * metres.get(name, 1)
        error = (error + 180) % 360 - 180 if name == "yaw_deg" else error
        sigma = ours[sigmas.get(name, f"sigma_{name}")].to_numpy()
        assert np.mean(np.abs(error) <= 3 * sigma) > 0.97, name
    assert ours["sigma_n_m"].median() < 0.3
    assert ours["sigma_yaw_deg"][500] > 90 > 1 > ours["sigma_yaw_deg"][-1]


def test_summary_track_and_report(plain, keeps_layout):
    keeps_layout("run", plain)
    results = summary(plain)
    assert (results["gnss"]["used"], results["gnss"]["rejected"]) == (1351, 0)
    assert 0.9 < results["gnss"]["nis_per_dof"] < 1.1
    assert results["outage_score"] == results["outages"][0]["horizontal"]
    assert results["settings"]["config"]["gnss"]["position_sigma"] == [2, 2, 4]
    assert max(results["reference"]["position"]["rms"]) < 1
    track = json.loads((plain / "track.geojson").read_text())["features"][0]["geometry"]
    assert track["coordinates"][0][:2] == pytest.approx([-76.5, 38.4], abs=1e-4)
    page = (plain / "report.html").read_text()
    assert "&lt;script&gt;.csv" in page and "<script>.csv" not in page


def test_the_report_in_a_browser_shows_what_the_solution_holds(plain, browser):
    page = browser(plain / "report.html")
    rows = pl.read_csv(plain / "solution.csv")
    for title, name, column in [
        ("Velocity (m/s)", "east", "vel_e_m_s"),
        ("Tilt (deg)", "pitch", "pitch_deg"),
        ("Position 1σ (m)", "down", "sigma_d_m"),
    ]:
        time, values = page.line(title, name)
        wanted = rows[column].to_numpy()
        nearest = np.searchsorted(rows["time_s"] - rows["time_s"][0], time - 1e-3)
        assert values == pytest.approx(wanted[nearest], rel=1e-5, abs=1e-6)
        assert [values.min(), values.max()] == pytest.approx([wanted.min(), wanted.max()], 1e-5)
    tunnel = np.diff(fixes := pl.read_csv(plain.parent / "gnss.csv")["time_s"]).argmax()
    assert fixes[tunnel : tunnel + 2].to_list() in page.marks("Yaw (deg)")
    assert page.errors() == []


def test_the_simulators_own_configuration_is_taken_as_it_is(car):
    config = load_config(car / "config.toml")
    logs = read_recording(car / "imu.csv", car / "gnss.csv", config)
    solution = navigate(logs, config.settings())
    assert np.degrees(np.abs(solution.estimates["mounting"][-1])).max() < 0.3
    assert solution.warnings == logs.warnings and len(logs.warnings) == 1  # of the tunnel's gap
    write_solution(car / "written.csv", solution)
    written, frame = pl.read_csv(car / "written.csv"), solution.to_polars()
    assert frame.columns == written.columns == list(solution.to_pandas())
    np.testing.assert_allclose(frame.to_numpy(), written.to_numpy(), rtol=1e-6)
    shown = dataclasses.replace(solution, warnings=("<i>.csv",))._repr_html_()
    assert f"<td>gnss_position</td><td>{solution.aids['gnss_position'].used.sum()}</td>" in shown
    assert "&lt;i&gt;.csv" in shown and "<i>" not in shown


def test_allans_configuration_is_taken_as_it_is(car, tmp_path):
    parked = tmp_path / "parked.csv"
    pl.read_csv(car / "imu.csv", n_rows=2000).write_csv(parked)
    (tmp_path / "given.toml").write_text('[gnss]\nlever_arm = [0, 0, "1 mm"]')
    assert gekf("allan", parked, "--config", tmp_path / "given.toml", "--out", tmp_path) == 0
    options = "--config", tmp_path / "config.toml", "--smooth", "--out", tmp_path / "run"
    assert gekf("run", parked, car / "gnss.csv", *options) == 0
    used = summary(tmp_path / "run")["settings"]["config"]
    assert used["imu"]["gyro_noise"] == pytest.approx([5.8e-5] * 3, rel=0.2)
    assert used["gnss"]["lever_arm"] == [0, 0, 0.001]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--outage", "300"], "START:SECONDS"),
        (["--outage", "5:nan"], "START:SECONDS"),
        (["--config", "absent.toml"], "absent.toml"),
        (["--reference", "absent.csv"], "absent.csv"),
    ],
)
def test_bad_options_exit_with_a_message(car, tmp_path, capsys, options, words):
    assert gekf("run", car / "imu.csv", car / "gnss.csv", *options, "--out", tmp_path) == 2
    assert words in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def same_outputs(folder, plain):
    assert {file.name for file in folder.iterdir()} == {file.name for file in plain.iterdir()}
    ours, usual = (pl.read_csv(f / "solution.csv").to_numpy() for f in (folder, plain))
    np.testing.assert_allclose(ours, usual, rtol=1e-6, atol=1e-9)


def as_plain(car, out):
    files = car / "imu.csv", car / "gnss.csv", "--reference", car / "truth.csv"
    return "run", *files, "--outage", "60:10", "--out", out


def test_rows_on_disk_change_no_output(car, plain, tmp_path, monkeypatch):
    monkeypatch.setattr(scratch, "_FEWEST_ROWS_ON_DISK", 1)
    monkeypatch.setattr(scratch, "_ROWS_AT_ONCE", 7001)
    assert gekf(*as_plain(car, tmp_path)) == 0
    same_outputs(tmp_path, plain)


def test_a_second_process_runs_from_the_kept_traces_with_no_plotting_library(car, plain, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "gekf_jax", *as_plain(car, tmp_path)]
    subprocess.run(command, check=True, capture_output=True)
    traces = {
        path: path.stat().st_mtime for path in Path(os.environ["GEKF_CACHE"]).glob("filter-*")
    }
    imports = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    assert traces and all(path.stat().st_mtime == then for path, then in traces.items())
    assert "jinja2" in imports and not re.search(
        r"\| +(matplotlib|plotly|optax|diffrax)\b", imports
    )
    same_outputs(tmp_path, plain)
