"""The studies that users start: one Monte Carlo, or a sweep of them."""

import dataclasses
import functools
import itertools
import operator
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.montecarlo.campaign import Campaign, Filters, Progress, Tallied, require_count
from gekf_jax.montecarlo.keys import changed
from gekf_jax.montecarlo.statistics import MonteCarloResult, estimate
from gekf_jax.navigator.settings import Settings
from gekf_jax.sensors.imu import imu_states
from gekf_jax.simulation import Scenario
from gekf_jax.specs import ImuSpec
from gekf_jax.transformations import FOR_STUDIES, require_untransformed


def monte_carlo(
    scenario: Scenario,
    filters: Filters = "gekf",
    *,
    frame: str = "ecef",
    runs: int = 128,
    seed: int = 0,
    navigator: bool | Settings = False,
    assumed: Scenario | None = None,
    stated: bool = False,
    precision: str = "double",
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> MonteCarloResult:
    """Simulate a scenario many times, and put every filter through the same noise.

    The runs are shared among the local devices. Starting errors, biases and scale factors are drawn
    from the scenario's sigmas. Each reading is taken at the nearest IMU sample.

    Args:
        scenario: the truth and its sensors.
        filters: a name or an error definition, as for `ins_filter`; a list of names; or a dict by
            names of your own. A whole filter may be given too, and keeps its IMU and gravity.
        frame: "ecef" or "ned".
        runs: how many. Only about ten numbers are kept of each.
        seed: with a run's index, it decides the run's noise.
        navigator: False studies the plain filter with GNSS alone. True studies what `navigate`
            does with `scenario.settings()`: every sensor, the gate, standstill and a car's
            constraint. A `Settings` studies it with those.
        assumed: the scenario whose IMU, receiver, starting sigmas and gravity the filters believe
            in, if that is not the true one.
        stated: start every run with the scenario's own `imu_errors` and `attitude_error`, where it
            has them. The NEES then has no known distribution.
        precision: "double", or "mixed" for a float32 covariance under a float64 state. The draws
            are the same in both.
        chunk_size: the most runs to hold at once. It changes the result only by rounding.
        progress: called now and then with the runs done and their total.

    Returns:
        Statistics over time for each filter, and the paired differences between the filters.

    Raises:
        InputError: for an unknown filter or frame, or a sensor that the settings do not describe.
    """
    require_untransformed("monte_carlo", FOR_STUDIES, scenario, filters, seed, navigator, assumed)
    choices = {"navigator": navigator, "assumed": assumed, "stated": stated}
    campaign = Campaign.of(scenario, filters, frame, seed, precision=precision, **choices)
    return _complete([campaign], scenario, runs, chunk_size, progress)[0]


def sweep(
    scenario: Scenario,
    grid: Mapping[str, Sequence[Any]],
    filters: Filters = "gekf",
    *,
    frame: str = "ecef",
    runs: int = 128,
    seed: int = 0,
    navigator: bool | Settings = False,
    precision: str = "double",
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> dict[tuple, MonteCarloResult]:
    """A `monte_carlo` on the same random draws for each point of a grid of settings.

    One compilation serves all noise levels and sigmas. The other arguments are `monte_carlo`'s.

    Args:
        scenario: the truth and its sensors.
        grid: values for each setting, named as in a scenario's file. "imu.gyro_noise" changes
            the sensor, and what the filters believe of it unless `navigator` is a `Settings`.
            "assumed.imu.gyro_noise" changes only what they believe; with a `navigator`, any key
            of a configuration may follow "assumed.".
        filters: as for `monte_carlo`.
        frame: "ecef" or "ned".
        runs: at each point.
        seed: with a run's index, it decides the run's noise.
        navigator: as for `monte_carlo`.
        precision: as for `monte_carlo`.
        chunk_size: the most runs to hold at once.
        progress: called now and then with the runs done and their total.

    Returns:
        The results, by the tuple of values in the grid's order. The `baseline_differences` of
        each compare it with the first, run by run.

    Raises:
        InputError: for a setting that does not exist, or that such a study leaves out.
    """
    require_untransformed("sweep", FOR_STUDIES, scenario, grid, filters, seed, navigator)
    points = list(itertools.product(*grid.values()))
    timelines: dict = {}
    campaigns = []
    for point in points:
        true, choices = at_point(scenario, dict(zip(grid, point, strict=True)), navigator)
        choices |= {"precision": precision, "timelines": timelines}
        campaigns.append(Campaign.of(true, filters, frame, seed, **choices))
    results = _complete(campaigns, scenario, runs, chunk_size, progress)
    return {tuple(map(_hashable, point)): one for point, one in zip(points, results, strict=True)}


def at_point(
    scenario: Scenario, values: Mapping[str, Any], navigator: bool | Settings
) -> tuple[Scenario, dict[str, Any]]:
    """The true scenario at a point of a sweep, and its study's `assumed` and `navigator`."""
    true = scenario
    beliefs = {}
    for path, value in values.items():
        own = path.removeprefix("assumed.")
        is_left_out = own.startswith(("gnss.delay", "gnss.outlier"))
        if navigator is False and (is_left_out or own.split(".")[0] in scenario.sensors):
            raise InputError(
                f"{own} has no effect on the plain filter: give --navigator, or navigator=True."
            )
        if own == path:
            true = changed(true, path, value)
        else:
            beliefs[own] = value
    return true, _believing(true, navigator, beliefs)


def _complete(
    campaigns: Sequence[Campaign],
    scenario: Scenario,
    runs: int,
    chunk_size: int | None,
    progress: Progress | None,
) -> list[MonteCarloResult]:
    """The campaigns take turns, chunk by chunk, so that each run can be compared with its twin."""
    require_count("runs", runs, 1)
    require_count("chunk_size", 1 if chunk_size is None else chunk_size, 1)
    # A plain study of a car is common and deliberate, so that alone stays in `result.warnings`.
    if campaigns and (
        scenario.sensors
        or imu_states(scenario.imu)
        or scenario.gnss.delay
        or scenario.gnss.outlier_rate
    ):
        for message in campaigns[0].plan.warnings:
            warnings.warn(message, stacklevel=3)
    done = np.zeros(len(campaigns))

    def report(index: int, count: float, _: float) -> None:
        done[index] = count
        if progress:
            progress(float(done.sum()), runs * len(campaigns))

    streams = [
        campaign.chunks(
            range(runs), chunk_size, functools.partial(report, index), len(campaigns) > 1
        )
        for index, campaign in enumerate(campaigns)
    ]
    totals: list = []
    for chunks in zip(*streams, strict=True):
        pairs = list(zip(campaigns, chunks, strict=True))
        sums = [(chunk.tally, _paired_sums(*pairs[0], one, chunk)) for one, chunk in pairs]
        totals = [
            tuple(map(operator.add, *both)) for both in zip(totals, sums, strict=False)
        ] or sums
    results = []
    for index, (campaign, (tally, paired)) in enumerate(zip(campaigns, totals, strict=True)):
        gaps = {
            name: {
                block: estimate(*paired[:, :, f, b])
                for b, block in enumerate(campaign.displays)
                if block in campaigns[0].displays
            }
            for f, name in enumerate(campaign.filters if index else ())
        }
        result = campaign.summarize(tally, runs)
        results.append(dataclasses.replace(result, baseline_differences=gaps))
    return results


def _paired_sums(first: Campaign, baseline: Tallied, other: Campaign, chunk: Tallied) -> np.ndarray:
    """Of a chunk's error lengths minus the baseline's: the sum, that of squares, and the count."""
    if other is first:
        return np.zeros(0)
    ours, first_times = (np.round(campaign.plan.timeline.time, 9) for campaign in (other, first))
    _, rows, theirs = np.intersect1d(ours, first_times, return_indices=True)
    gap = np.full(chunk.sizes.shape, np.nan)
    names = list(first.displays)
    for b, block in enumerate(other.displays):
        if block in names:
            gap[rows, ..., b] = (
                chunk.sizes[rows, ..., b] - baseline.sizes[theirs, ..., names.index(block)]
            )
    return np.nansum([gap, gap**2, np.isfinite(gap)], axis=3)


def _believing(true: Scenario, navigator: bool | Settings, beliefs: Mapping[str, Any]) -> dict:
    """The `assumed` and `navigator` of a study whose filters believe these values."""
    assumed = true
    keys: dict[str, Any] = {}
    for path, value in beliefs.items():
        # A receiver states its own sigmas; all else that a navigator believes is in its settings.
        if navigator is False or path in ("gnss.position_sigma", "gnss.velocity_sigma"):
            assumed = changed(assumed, path, value)
        elif path == "gnss.delay":
            keys |= {"gnss.position_delay": value, "gnss.velocity_delay": value}
        else:
            keys[path] = value
    for path, value in keys.items():
        settings = navigator if isinstance(navigator, Settings) else true.settings("ned")
        table, _, key = path.partition(".")
        new = ImuSpec.preset(value) if path == "imu.preset" else {key: value} if key else value
        navigator = settings.replace(**{table: new})
    return {"assumed": assumed, "navigator": navigator}


def _hashable(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(_hashable, value)) if isinstance(value, list | tuple) else value
