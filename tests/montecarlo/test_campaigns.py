"""What a campaign adds up, checked against its runs replayed one by one."""

import dataclasses
import itertools
import re
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

from gekf_jax.checks import InputError
from gekf_jax.filtering.state import Status
from gekf_jax.ins.presets import ins_filter
from gekf_jax.montecarlo import batches
from gekf_jax.montecarlo.replay import replay
from gekf_jax.montecarlo.studies import monte_carlo, sweep
from gekf_jax.report.replay import replay_page
from gekf_jax.simulation.builtin import scenario

# 135 steps: the last window is a partial one.
SHORT = replace(scenario("paper-misaligned"), duration=13.5)
NAMES, RUNS, OPTIONS = ("gekf", "mekf"), 7, {"frame": "ned", "seed": 3, "chunk_size": 4}


@pytest.fixture(scope="module")
def result():
    return monte_carlo(SHORT, NAMES, runs=RUNS, **OPTIONS)


@pytest.fixture(scope="module")
def replays():
    return {
        name: [replay(SHORT, name, run=i, frame="ned", seed=3) for i in range(RUNS)]
        for name in NAMES
    }


def test_a_study_and_a_replay_summarise_themselves_and_become_data_frames(result, replays):
    rows, nees = result.to_pandas().query("filter == 'mekf'"), result.filters["mekf"].nees.mean
    assert rows["nees"].tolist() == nees.tolist()
    assert f"<td>mekf</td><td>0</td><td>{nees[-1]:.4g}</td>" in result._repr_html_()
    run = replays["gekf"][0]
    assert run.to_polars()["error_d_m"].to_list() == run.error["position"][:, 2].tolist()
    (line,) = (line for line in str(run).splitlines() if line.startswith("Position (m)"))
    assert float(line.split()[2]) == pytest.approx(np.linalg.norm(run.error["position"][-1]), 1e-3)


def test_a_replay_marks_where_its_nees_is_too_high_and_where_it_failed(replays):
    run = replays["gekf"][0]
    nees = np.select([run.time > 10.05, (run.time > 1.95) & (run.time < 3.05)], [np.nan, 500], 21)
    page = replay_page(replace(run, nees=nees, status=Status.NOT_FINITE), "", "gekf", ())
    assert re.findall(r'data-start="(.*?)" data-end="(.*?)"', page) == [
        ("10.1",) * 2,
        ("2.0", "3.0"),
    ]


def test_statistics_are_those_of_the_replayed_runs(result, replays):
    np.testing.assert_allclose(result.time, [2, 4, 6, 8, 10, 12, 13.5])
    rows, ours = np.round(result.time * 10).astype(int) - 1, result.filters["gekf"]
    np.testing.assert_allclose(ours.nees.mean, np.mean([r.nees[rows] for r in replays["gekf"]], 0))
    for block, summary in ours.blocks.items():
        error, sigma, own_error, own_sigma = (
            np.array([getattr(run, field)[block][rows] for run in replays["gekf"]])
            for field in ("error", "sigma", "own_error", "own_sigma")
        )
        np.testing.assert_allclose(summary.rms, np.sqrt(np.mean(error**2, 0)), rtol=1e-6)
        np.testing.assert_allclose(summary.sigma, np.sqrt(np.mean(sigma**2, 0)), rtol=1e-6)
        np.testing.assert_allclose(summary.coverage, np.mean(abs(own_error) < 3 * own_sigma, 0))
    finals = [run.nees[-1] for run in replays["gekf"]]
    assert [run.run for run in ours.worst] == list(np.argsort(finals)[::-1])
    bounds = stats.chi2.interval(0.99, 21 * RUNS, scale=1 / RUNS)
    np.testing.assert_allclose([ours.nees.lower[-1], ours.nees.upper[-1]], bounds)


def test_paired_differences_are_a_paired_t_interval(result, replays):
    gekf, mekf = ([np.linalg.norm(r.error["attitude"][-1]) for r in replays[n]] for n in NAMES)
    gap = result.differences[NAMES]["attitude"]
    interval = stats.ttest_rel(gekf, mekf).confidence_interval(0.99)
    np.testing.assert_allclose([gap.lower[-1], gap.upper[-1]], interval, rtol=1e-6)


def test_filters_share_their_noise_and_runs_and_seeds_do_not(replays):
    biases = {name: [run.truth.accel_bias[-1] for run in runs] for name, runs in replays.items()}
    np.testing.assert_array_equal(biases["gekf"], biases["mekf"])
    other_seed = replay(SHORT, run=0, frame="ned", seed=4).truth.accel_bias[-1]
    assert len(np.unique([*biases["gekf"], other_seed])) == 3 * (RUNS + 1)


def test_stated_errors_replace_the_drawn_ones():
    run = replay(SHORT, frame="ned", stated=True)
    np.testing.assert_allclose(np.degrees(run.own_error["attitude"][0]), 10, rtol=0.01)
    np.testing.assert_allclose(run.truth.accel_scale, 500e-6)


def test_the_chunk_size_changes_only_rounding(result):
    whole = monte_carlo(SHORT, "gekf", runs=RUNS, frame="ned", seed=3)
    ours, theirs = (dataclasses.asdict(r.filters["gekf"]) for r in (whole, result))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), ours, theirs)


def test_one_compilation_serves_a_sweep(result):
    before = batches.filter_window._cache_size()
    grid = {"gnss.position_sigma": [5, (1, 1, 2)], "imu.accel_noise": [9.81e-7, 0.1]}
    results = sweep(SHORT, grid, runs=RUNS, **OPTIONS)
    assert batches.filter_window._cache_size() == before
    assert list(results) == list(itertools.product(*grid.values()))
    sigmas = [r.filters["gekf"].blocks["velocity"].sigma[-1, 2] for r in results.values()]
    assert sigmas[0] == result.filters["gekf"].blocks["velocity"].sigma[-1, 2]
    assert sigmas[2] < sigmas[0] < sigmas[1]


def test_failed_runs_are_counted_and_named_and_spoil_no_others():
    # The truth keeps clear of NED's limit, but estimates that start 2 km off may not.
    start = replace(SHORT.start, latitude=np.radians(89.895))
    polar = replace(SHORT, start=start, start_sigma=replace(SHORT.start_sigma, position_sigma=2e3))
    polar = replace(polar, gnss=replace(polar.gnss, outages=((0, 1),)))
    ours = monte_carlo(polar, runs=RUNS, **OPTIONS).filters["gekf"]
    failed = [
        i for i in range(RUNS) if replay(polar, run=i, frame="ned", seed=3).status != Status.OK
    ]
    assert 0 < ours.failed_runs == len(failed) < RUNS
    named = [(run.run, run.status, run.failed_step) for run in ours.worst[: len(failed)]]
    assert named == [(i, Status.TOO_NEAR_POLE, 0) for i in failed]
    assert np.isfinite(ours.nees.mean).all()


def test_a_block_that_is_known_exactly_leaves_the_test():
    exact = replace(SHORT, imu=replace(SHORT.imu, gyro_scale_sigma=0.0))
    ours = monte_carlo(exact, runs=RUNS, **OPTIONS).filters["gekf"]
    assert (ours.failed_runs, ours.nees.dof[-1]) == (0, 18)


BAD_CALLS = {
    "runs must be a whole number": lambda: monte_carlo(SHORT, runs=0),
    "seed must be a whole number": lambda: monte_carlo(SHORT, seed=-1),
    "Expected a Scenario": lambda: monte_carlo("car"),
    "at least one filter": lambda: monte_carlo(SHORT, []),
    "mine works in ned": lambda: monte_carlo(SHORT, {"mine": ins_filter("gekf", "ned", SHORT.imu)}),
    "keep their IMU": lambda: sweep(
        SHORT, {"assumed.imu.gyro_noise": [1]}, {"mine": ins_filter("gekf", "ecef", SHORT.imu)}
    ),
    "no setting 'gyro_nois'": lambda: sweep(SHORT, {"imu.gyro_nois": [1]}),
    "use the ECEF frame": lambda: monte_carlo(
        replace(SHORT, start=replace(SHORT.start, latitude=np.radians(89.99))), frame="ned"
    ),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_input_names_its_cause(message):
    with pytest.raises(InputError, match=message):
        BAD_CALLS[message]()
