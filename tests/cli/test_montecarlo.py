"""`gekf montecarlo` as real processes: on several devices and hosts, killed, and resumed."""

import csv
import json
import os
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

from gekf_jax.cli.app import main

pytestmark = pytest.mark.xdist_group("montecarlo-command")

SCENARIO = 'base = "paper"\nname = "<script>alert(1)</script>"\nduration = 13.5\n'
REQUIREMENT = '[[requirements]]\nquantity = "vertical"\nwhen = 9\nbelow = "1 m"\n'
RUNS = 201


@pytest.fixture(scope="module")
def arguments(tmp_path_factory):
    path = tmp_path_factory.mktemp("scenario") / "short.toml"
    path.write_text(SCENARIO + REQUIREMENT)
    return ["montecarlo", str(path), "--runs", str(RUNS), "--seed", "5"]


@pytest.fixture(scope="module")
def alone(arguments, tmp_path_factory):
    out = tmp_path_factory.mktemp("alone")
    assert main([*arguments, "--out", str(out)]) == 0
    return out


def launch(arguments, out, *options):
    # Without a proxy, the processes' traffic cannot leave the loopback address.
    environment = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    command = [sys.executable, "-m", "gekf_jax", *arguments, "--out", str(out), *options]
    return subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True)


def finish(process):
    try:
        _, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return errors


def assert_same_summary(first, second):
    def compare(a, b):
        assert a == (pytest.approx(b, rel=1e-6) if isinstance(b, float) else b)

    jax.tree.map(compare, *(json.loads((f / "summary.json").read_text()) for f in (first, second)))
    ours, theirs = (np.genfromtxt(f / "runs.csv", delimiter=",")[1:, 1:] for f in (first, second))
    np.testing.assert_array_equal(ours[:, 0], np.arange(RUNS))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_it_writes_the_promised_files_and_keys(alone, keeps_layout):
    keeps_layout("montecarlo", alone)
    names = {path.name for path in alone.iterdir()}
    assert names == {"summary.json", "report.html", "statistics.csv", "runs.csv"}
    summary = json.loads((alone / "summary.json").read_text())
    assert [summary[key] for key in ("runs", "failed_runs", "steps", "seed")] == [RUNS, 0, 135, 5]
    nees = summary["nees"]
    assert nees["lower"] < nees["final_mean"] < nees["upper"]
    assert nees["dof"] == 21
    with (alone / "statistics.csv").open() as file:
        assert float(list(csv.DictReader(file))[-1]["nees"]) == nees["final_mean"]
    assert "&lt;script&gt;" in (page := (alone / "report.html").read_text())
    assert "<script" not in page


def test_the_worst_run_can_be_replayed(arguments, alone, tmp_path, keeps_layout):
    worst = json.loads((alone / "summary.json").read_text())["filters"]["gekf"]["worst"][0]
    assert main([*arguments, "--replay", "0", "--out", str(alone)]) == 2
    assert main([*arguments, "--replay", str(worst["run"]), "--out", str(tmp_path)]) == 0
    rows = np.genfromtxt(tmp_path / "replay.csv", delimiter=",", names=True)
    assert len(rows) == 135
    assert rows["nees"][-1] == pytest.approx(worst["final_nees"], rel=1e-6)
    keeps_layout("replay", tmp_path)


def test_a_replay_in_a_browser_shows_its_errors_and_outages(tmp_path, browser):
    (file := tmp_path / "tunnel.toml").write_text(SCENARIO + "[gnss]\noutages = [[4, 3]]")
    assert main(["montecarlo", str(file), "--replay", "1", "--out", str(tmp_path)]) == 0
    rows = np.genfromtxt(tmp_path / "replay.csv", delimiter=",", names=True)
    page = browser(tmp_path / "report.html")
    time, error = page.line("Position (m), east", "error")
    assert time == pytest.approx(rows["time_s"]) and error == pytest.approx(rows["error_e_m"])
    assert page.marks("Position (m), east") == [[4, 7]]
    assert page.errors() == []


def test_stated_errors_start_every_run_alike(tmp_path):
    (tmp_path / "off.toml").write_text(SCENARIO + '[start]\nattitude_error = [0, 0, "2 deg"]')
    options = "--replay", "3", "--stated", "--out", str(tmp_path)
    assert main(["montecarlo", str(tmp_path / "off.toml"), *options]) == 0
    with (tmp_path / "replay.csv").open() as file:
        first = next(csv.DictReader(file))
    error = [float(first[f"error_attitude_{axis}_rad"]) for axis in "ned"]
    assert np.degrees(np.linalg.norm(error)) == pytest.approx(2, abs=0.01)


def test_a_killed_campaign_resumes_and_refuses_other_settings(arguments, alone, tmp_path, capsys):
    process = launch(arguments, tmp_path, "--cores", "2", "--chunk-size", "2")
    while not list(tmp_path.glob("checkpoint/runs-*")):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    process.kill()
    process.communicate()
    assert not (tmp_path / "summary.json").exists()

    assert main([*arguments, "--seed", "6", "--out", str(tmp_path)]) == 2
    assert "seed was 5, and is now 6" in capsys.readouterr().err
    assert "Resuming" in finish(launch(arguments, tmp_path, "--cores", "2", "--chunk-size", "2"))
    assert_same_summary(tmp_path, alone)
    assert not (tmp_path / "checkpoint").exists()


def test_two_processes_make_one_result(arguments, alone, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        meeting = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", "2"]
    options = [*meeting, "--cores", "1", "--chunk-size", "51"]
    processes = [launch(arguments, tmp_path, *options, "--process-id", i) for i in "01"]
    try:
        first, second = map(finish, processes)
    finally:
        for process in processes:
            process.kill()
    assert "100 runs of" in first
    assert "101 runs of" in second
    assert_same_summary(tmp_path, alone)
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--filter", "ukf"], "Unknown filter 'ukf'"),
        (["--sweep", "imu.gyro_noise"], "KEY=V1,V2"),
        (["--sweep", "imu.giro_noise=1,2"], "no setting 'giro_noise'"),
        (["--sweep", "imu.gyro_noise=1 m"], "wrong kind of unit"),
        (["--sweep", "imu.gyro_noise=0.1,0.2 deg/sqrt(h)"], "Give each value its unit"),
        (["--sweep", "gnss.delay=0.1"], "give --navigator"),
        (["--coordinator", "127.0.0.1"], "HOST:PORT"),
        (["--coordinator", "127.0.0.1:1"], "needs --processes"),
        (["--processes", "2", "--process-id", "1"], "Give --coordinator"),
    ],
)
def test_bad_options_exit_with_2(arguments, tmp_path, capsys, options, message):
    assert main([*arguments, *options, "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err


def test_a_damaged_checkpoint_is_named(arguments, tmp_path, capsys):
    (tmp_path / "checkpoint").mkdir()
    (tmp_path / "checkpoint" / "runs-0000000000.npz").write_bytes(b"PK\x03\x04 cut short")
    assert main([*arguments, "--out", str(tmp_path)]) == 2
    assert "runs-0000000000.npz is damaged" in capsys.readouterr().err
