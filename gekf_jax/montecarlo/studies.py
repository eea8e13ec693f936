"""The studies that users start: one Monte Carlo, or a sweep of them."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

from gekf_jax.checks import InputError
from gekf_jax.montecarlo.campaign import Campaign, Filters, Progress, require_count
from gekf_jax.montecarlo.statistics import MonteCarloResult
from gekf_jax.montecarlo.timeline import Timeline, motion_of
from gekf_jax.simulation import Scenario
from gekf_jax.specs import ImuSpec, StartSpec

# The keys of a scenario's file that are elsewhere in a `Scenario`.
_FIELDS = {
    "imu.rate": "imu_rate",
    "vehicle.kind": "vehicle",
    "start.attitude_error": "attitude_error",
}
_FIELDS |= {f"start.{name}": f"start_sigma.{name}" for name in vars(StartSpec())}


def monte_carlo(
    scenario: Scenario,
    filters: Filters = "gekf",
    *,
    frame: str = "ecef",
    runs: int = 128,
    seed: int = 0,
    assumed: Scenario | None = None,
    stated: bool = False,
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> MonteCarloResult:
    """Simulate a scenario many times, and put every filter through the same noise.

    The runs are shared among the local devices. Starting errors, biases and scale factors are drawn
    from the scenario's sigmas. A fix is taken at the nearest IMU sample, with no delay.

    Args:
        scenario: the truth and its sensors.
        filters: a name or an error definition, as for `ins_filter`; a list of names; or a dict by
            names of your own. A whole filter may be given too, and keeps its IMU and gravity.
        frame: "ecef" or "ned".
        runs: how many. Memory does not grow with it.
        seed: with a run's index, it decides the run's noise.
        assumed: the scenario whose IMU, receiver, starting sigmas and gravity the filters believe
            in, if that is not the true one.
        stated: start every run with the scenario's own `imu_errors` and `attitude_error`, where it
            has them. The NEES then has no known distribution.
        chunk_size: the most runs to hold at once. It changes the result only by rounding.
        progress: called now and then with the runs done and their total.
    """
    campaign = Campaign.of(scenario, filters, frame, seed, assumed, stated)
    return _complete(campaign, runs, chunk_size, progress)


def sweep(
    scenario: Scenario,
    grid: Mapping[str, Sequence[Any]],
    filters: Filters = "gekf",
    *,
    frame: str = "ecef",
    runs: int = 128,
    seed: int = 0,
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> dict[tuple, MonteCarloResult]:
    """A `monte_carlo` on the same random draws for each point of a grid of settings.

    One compilation serves all noise levels and sigmas.

    Args:
        grid: values for each setting, named as in a scenario's file. "imu.gyro_noise" changes
            the sensor and the named filters alike; "assumed.imu.gyro_noise" only what they believe.

    Returns:
        The results, by the tuple of values in the grid's order.
    """
    if any(path.endswith("gnss.delay") for path in grid):
        raise InputError("gnss.delay has no effect here: Monte Carlo runs take fixes with none.")
    points, campaigns = list(itertools.product(*grid.values())), []
    timelines: dict[tuple, Timeline] = {}
    for point in points:
        true = scenario
        beliefs = {}
        for path, value in zip(grid, point, strict=True):
            if path.startswith("assumed."):
                beliefs[path.removeprefix("assumed.")] = value
            else:
                true = _changed(true, path, value)
        assumed = functools.reduce(lambda s, item: _changed(s, *item), beliefs.items(), true)
        known = timelines.get(motion_of(true))
        campaigns.append(Campaign.of(true, filters, frame, seed, assumed, timeline=known))
        timelines[motion_of(true)] = campaigns[-1].timeline
    results = {}
    for done, (point, campaign) in enumerate(zip(points, campaigns, strict=True)):
        report = stage(progress, done, len(points))
        results[tuple(map(_hashable, point))] = _complete(campaign, runs, chunk_size, report)
    return results


def stage(progress: Progress | None, index: int, count: int) -> Progress | None:
    """The progress of one of `count` equal stages."""
    return progress and (lambda done, total: progress(index * total + done, count * total))


def _complete(
    campaign: Campaign, runs: int, chunk_size: int | None, progress: Progress | None
) -> MonteCarloResult:
    require_count("runs", runs, 1)
    require_count("chunk_size", 1 if chunk_size is None else chunk_size, 1)
    tallies = (tally for _, tally in campaign.chunks(range(runs), chunk_size, progress))
    return campaign.summarize(functools.reduce(operator.add, tallies), runs)


def _changed(settings: Any, path: str, value: Any) -> Any:
    if path == "imu.preset":
        return dataclasses.replace(settings, imu=ImuSpec.preset(value))
    name, _, rest = _FIELDS.get(path, path).partition(".")
    names = (
        [f.name for f in dataclasses.fields(settings)] if dataclasses.is_dataclass(settings) else []
    )
    if name not in names:
        raise InputError(f"There is no setting {name!r} to sweep: choose from {', '.join(names)}.")
    new = _changed(getattr(settings, name), rest, value) if rest else value
    return dataclasses.replace(settings, **{name: new})


def _hashable(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(_hashable, value)) if isinstance(value, list | tuple) else value
