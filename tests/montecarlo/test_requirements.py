"""Each run's errors, verdicts on requirements, and sweeps from the command line."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import gekf_jax as gekf
from gekf_jax.cli.app import main
from gekf_jax.logs.outputs import checkpoint
from gekf_jax.montecarlo.verdicts import judge
from gekf_jax.simulation import Requirement

V3 = Path(__file__).parents[1] / "formats" / "v3"
PAPER = gekf.scenario("paper")
SHORT = replace(
    PAPER,
    duration=13.5,
    gnss=replace(PAPER.gnss, outages=[(3, 2), (7, 3.5)]),
    requirements=[
        Requirement("horizontal", "30 m", when="outages"),
        Requirement("vertical", 0.1, when=6.3, percentile=50),
        Requirement("tilt", "1 deg", when=(1.3, 12.1)),
        Requirement("velocity", 9, when=(0.5, 2.9)),
        Requirement("heading", "1 deg"),
    ],
)


def test_each_runs_errors_are_those_of_its_replay():
    stats = gekf.monte_carlo(SHORT, runs=20, chunk_size=8).filters["gekf"]
    assert [one.verdict for one in stats.requirements[:2]] == ["undecided", "fail"]
    assert stats.requirements[0].runs_to_decide == 72
    for run in (0, 19):
        whole = gekf.replay(SHORT, run=run)
        error = whole.error
        ends = np.hypot(*error["position"][[48, 103], :2].T)
        expected = [
            ends.max(),
            abs(error["position"][62, 2]),
            np.hypot(*error["attitude"][12:121, :2].T).max(),
            np.linalg.norm(error["velocity"][4:29], axis=1).max(),
            abs(error["attitude"][-1, 2]),
        ]
        np.testing.assert_allclose(stats.errors.outages[run], ends, rtol=1e-6)
        np.testing.assert_allclose(stats.errors.requirements[run], expected, rtol=1e-5)
    nearness = stats.errors.requirements[:, 1]
    assert [one.run for one in stats.worst][:5] == np.argsort(-nearness)[:5].tolist()


def test_verdicts_follow_the_interval_and_a_failed_run_counts_against():
    runs = np.arange(200)
    errors = (runs + 1) / 100
    verdicts = [judge(Requirement("vertical", limit), runs, errors) for limit in (1.5, 1.91, 1.99)]
    assert [one.verdict for one in verdicts] == ["fail", "undecided", "pass"]
    failed = judge(Requirement("vertical", 9), runs, np.where(runs < 30, np.nan, errors))
    assert failed.verdict == "fail" and failed.worst[:2] == (0, 1)


@pytest.mark.parametrize(("when", "words"), [("outages", "has no outage"), (20, "too short")])
def test_a_requirement_outside_the_run_is_refused(when, words):
    scenario = replace(PAPER, duration=13.5, requirements=[Requirement("vertical", 1, when=when)])
    with pytest.raises(gekf.InputError, match=words):
        gekf.monte_carlo(scenario)


def study(out, *options, scenario=V3 / "scenario.toml"):
    assert main(["montecarlo", str(scenario), *map(str, options), "--out", str(out)]) == 0
    return json.loads((out / "summary.json").read_text()), pl.read_csv(out / "runs.csv")


def test_a_stored_checkpoint_resumes_with_each_runs_errors(tmp_path, capsys, keeps_layout):
    """It holds the first 4 of 8 runs along some waypoints."""
    shutil.copytree(V3 / "checkpoint", tmp_path / "resumed" / "checkpoint")
    resumed, rows = study(tmp_path / "resumed", "--runs", 8)
    keeps_layout("montecarlo", tmp_path / "resumed", "v3")
    assert "Resuming: 4 of 8" in capsys.readouterr().err
    assert rows["run"].to_list() == list(range(8)) and not resumed["warnings"]
    ends = np.sort(rows["outage_1_horizontal_m"])
    (outage,) = resumed["outages"]
    assert (outage["horizontal_p50"], outage["horizontal_p95"]) == (ends[3], ends[7])
    assert outage["horizontal_rms"] == pytest.approx(np.sqrt(np.mean(ends**2)))
    assert resumed["requirements"][0]["value"] == ends[7]
    assert resumed["requirements"][0]["upper"] is None


def test_a_long_campaign_is_saved_in_several_files(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_RUNS_IN_A_FILE", 8)
    monkeypatch.setattr(checkpoint.Checkpoint, "remove", lambda _: None)
    _, rows = study(tmp_path, "--runs", 16, "--chunk-size", 4)
    assert len(list((tmp_path / "checkpoint").iterdir())) == 2
    assert rows["run"].to_list() == list(range(16))


def test_a_sweep_shows_where_the_requirement_passes(tmp_path, keeps_layout):
    sweeps = "--sweep", "gnss.position_sigma=10 cm,50 m", "--sweep", "imu.preset=tactical,consumer"
    summary, rows = study(tmp_path / "sweep", "--runs", 80, "--chunk-size", 4, *sweeps)
    keeps_layout("sweep", tmp_path / "sweep", "v3")
    table = pl.read_csv(tmp_path / "sweep" / "sweep.csv")
    assert table["gnss.position_sigma"].to_list() == ["10 cm", "10 cm", "50 m", "50 m"]
    assert table["requirement_1_horizontal_m_verdict"].to_list()[::2] == ["pass", "fail"]
    assert len(summary["sweep"]) == 4 and len(rows) == 320

    text = (V3 / "scenario.toml").read_text().replace('"5 m"', '"50 m"')
    (tmp_path / "one.toml").write_text(text)
    shutil.copy(V3 / "route.csv", tmp_path)
    alone, _ = study(
        tmp_path / "one", "--runs", 80, "--chunk-size", 4, scenario=tmp_path / "one.toml"
    )
    assert summary["sweep"][2]["requirements"] == alone["requirements"]
