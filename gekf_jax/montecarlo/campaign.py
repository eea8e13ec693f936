"""A Monte Carlo study: which runs, of what, through which filters."""

import collections
import dataclasses
import itertools
import numbers
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gekf_jax.checks import InputError, require_float64
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.state import Status
from gekf_jax.ins.presets import InertialFilter, ins_filter
from gekf_jax.ins.state import require_frame
from gekf_jax.montecarlo import batches
from gekf_jax.montecarlo.statistics import MonteCarloResult, summarize
from gekf_jax.montecarlo.tally import Tally, sum_over_runs, worst_first
from gekf_jax.montecarlo.timeline import Timeline
from gekf_jax.montecarlo.trial import Sensors, per_axis, stated_errors
from gekf_jax.simulation import Scenario

OneFilter = str | ErrorDefinition | InertialFilter
Filters = OneFilter | Sequence[str] | Mapping[str, OneFilter]
Progress = Callable[[float, float], object]

_TIMES_AHEAD = 4


def require_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, numbers.Integral) or not least <= int(value) < 2**32:
        raise InputError(f"{name} must be a whole number from {least} to 2³² - 1, not {value!r}.")


@dataclasses.dataclass(frozen=True)
class Campaign:
    """The arguments of `monte_carlo` that decide its result, checked and made ready to run."""

    timeline: Timeline
    true: Sensors
    assumed: Sensors
    filters: dict[str, InertialFilter]
    seed: int
    stated: np.ndarray

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        filters: Filters,
        frame: str,
        seed: int,
        assumed: Scenario | None = None,
        stated: bool = False,
        timeline: Timeline | None = None,
    ) -> "Campaign":
        require_float64()
        require_frame(frame)
        require_count("seed", seed, 0)
        assumed = scenario if assumed is None else assumed
        for given in (scenario, assumed):
            if not isinstance(given, Scenario):
                raise InputError(f'Expected a Scenario, such as scenario("car"), not {given!r}.')
        if scenario.gnss.velocity_sigma is None and assumed.gnss.velocity_sigma is not None:
            raise InputError(
                "The filters assume GNSS velocity, but the scenario's receiver has none."
            )
        built = _by_name(filters, frame, scenario, assumed)
        timeline = timeline or Timeline(scenario, frame)
        errors = stated_errors(scenario, timeline.first) if stated else np.full((7, 3), np.nan)
        return cls(timeline, Sensors.of(scenario), Sensors.of(assumed), built, seed, errors)

    def chunks(
        self, runs: range, limit: int | None = None, progress: Progress | None = None
    ) -> Iterator[tuple[range, Tally]]:
        """The tallies of successive chunks of `runs`. `progress` is told the runs done, of all."""
        mesh = batches.local_mesh()
        size = batches.chunk_size(mesh, len(runs), limit)
        with batches.compiling_ahead() as prepare:
            next(self._judged(mesh, runs[:size], size, prepare))
        for offset in range(0, len(runs), size):
            chunk = runs[offset : offset + size]

            def report(share: float, done: int = offset, count: int = len(chunk)) -> None:
                if progress:
                    progress(done + share * count, len(runs))

            yield chunk, self._tally(mesh, chunk, size, report)

    def summarize(self, tally: Tally, runs: int) -> MonteCarloResult:
        return summarize(tally, list(self.filters), self.timeline.time, runs, self.timeline.steps)

    def _tally(self, mesh: Mesh, runs: range, size: int, report: Callable[[float], None]) -> Tally:
        line, sums = self.timeline, []
        status, failed_step, earlier_nis, earlier_dof = np.zeros((4, len(self.filters), len(runs)))
        for time, judged in zip(line.time, _lagging(self._judged(mesh, runs, size)), strict=True):
            score, counts = jax.tree.map(lambda *rows: np.array(rows)[:, : len(runs)], *judged)
            nis, dof, reported, step = np.moveaxis(counts, -1, 0)
            # Only the NEES's Cholesky factor shows a covariance that has turned indefinite.
            indefinite = (reported == Status.OK) & ~np.isfinite(score.nees)
            reported[indefinite] = Status.NEGATIVE_VARIANCE
            step[indefinite] = round(time / line.first.dt[0]) - 1
            healthy = status == Status.OK
            status[healthy], failed_step[healthy] = reported[healthy], step[healthy]
            with np.errstate(all="ignore"):  # failed runs hold anything, and are masked
                gained = nis - earlier_nis, dof - earlier_dof
                sums.append(sum_over_runs(score, *gained, alive=status == Status.OK))
            earlier_nis, earlier_dof = nis, dof
            report(len(sums) / len(line.time))
        notable = np.stack(np.broadcast_arrays(runs, score.nees, status, failed_step), axis=-1)
        return Tally(jax.tree.map(lambda *rows: np.array(rows), *sums), worst_first(notable))

    def _judged(
        self, mesh: Mesh, runs: range, size: int, call: Callable = operator.call
    ) -> Iterator[list]:
        """At each scored time, every filter's scores, which may still be being computed."""
        line, indices = self.timeline, np.resize(np.array(runs, np.uint32), size)
        true, assumed, first, filters = jax.device_put(
            (self.true, self.assumed, line.first, list(self.filters.values())),
            NamedSharding(mesh, PartitionSpec()),
        )
        shared = true, self.stated, np.uint32(self.seed), first
        unit, errors = call(batches.switch_on, mesh, shared, (indices,))
        states = [call(batches.start, mesh, (f, assumed, first), (errors,)) for f in filters]
        for index, window in enumerate(line.windows()):
            unit, sensed = call(batches.sense, mesh, (true, window), (unit,))
            states = [
                call(batches.follow, mesh, (f, assumed, window), (sensed, state), line.stride)
                for f, state in zip(filters, states, strict=True)
            ]
            if line.is_scored(index):
                yield [
                    call(batches.judge, mesh, (f, window), (unit.errors, state))
                    for f, state in zip(filters, states, strict=True)
                ]


def _by_name(
    filters: Filters, frame: str, true: Scenario, assumed: Scenario
) -> dict[str, InertialFilter]:
    if isinstance(filters, OneFilter):
        filters = {filters if isinstance(filters, str) else "filter": filters}
    elif not isinstance(filters, Mapping):
        if not isinstance(filters, Sequence) or not all(isinstance(n, str) for n in filters):
            raise InputError("Give the filters as a list of names, or as a dict by names of yours.")
        filters = {name: name for name in filters}
    if not filters:
        raise InputError("Name at least one filter.")
    built = {}
    for name, filter in filters.items():
        if not isinstance(filter, InertialFilter):
            filter = ins_filter(filter, frame, per_axis(assumed.imu), gravity=assumed.gravity)
        elif assumed.gravity != true.gravity or not eqx.tree_equal(assumed.imu, true.imu):
            raise InputError("Filters of your own keep their IMU and gravity: assume no others.")
        if filter.frame != frame:
            raise InputError(f"{name} works in {filter.frame}, but the frame is {frame}.")
        built[name] = filter
    return built


def _lagging(items: Iterator[list]) -> Iterator[list]:
    """Yield each item once a few more are under way, so that devices never wait for the host."""
    started = collections.deque(itertools.islice(items, _TIMES_AHEAD))
    for item in items:
        started.append(item)
        yield started.popleft()
    yield from started
