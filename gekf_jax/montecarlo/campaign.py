"""A Monte Carlo study: which runs, of what, through which filters."""

import collections
import dataclasses
import functools
import itertools
import numbers
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gekf_jax.checks import InputError
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.state import Status
from gekf_jax.ins.presets import InertialFilter, ins_filter
from gekf_jax.montecarlo import batches
from gekf_jax.montecarlo.plan import Plan
from gekf_jax.montecarlo.statistics import MonteCarloResult, summarize
from gekf_jax.montecarlo.tally import Tally, error_sizes, sum_over_runs, worst_first
from gekf_jax.montecarlo.timeline import Window
from gekf_jax.montecarlo.trial import Navigator
from gekf_jax.sensors.states import Display, blocks_of, displays, rows_of
from gekf_jax.simulation import Scenario

OneFilter = str | ErrorDefinition | InertialFilter
Filters = OneFilter | Sequence[str] | Mapping[str, OneFilter]
Progress = Callable[[float, float], object]

_TIMES_AHEAD = 4


def require_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, numbers.Integral) or not least <= int(value) < 2**32:
        raise InputError(f"{name} must be a whole number from {least} to 2³² - 1, not {value!r}.")


class Chunk(NamedTuple):
    """Some runs, their tally, and their error lengths by time, filter, run and block, or NaN."""

    runs: range
    tally: Tally
    sizes: np.ndarray


@dataclasses.dataclass(frozen=True)
class Campaign:
    """The arguments of `monte_carlo` that decide its result, checked and made ready to run."""

    plan: Plan
    filters: dict[str, InertialFilter]
    seed: int

    @classmethod
    def of(
        cls, scenario: Scenario, filters: Filters, frame: str, seed: int, **choices: Any
    ) -> "Campaign":
        """`choices` are the keywords of a `Plan`."""
        require_count("seed", seed, 0)
        plan = Plan(scenario, frame, **choices)
        assumed = choices.get("assumed") or scenario
        keeps = assumed.gravity == scenario.gravity and eqx.tree_equal(assumed.imu, scenario.imu)
        return cls(plan, _by_name(filters, plan.navigator, bool(keeps)), seed)

    @functools.cached_property
    def displays(self) -> dict[str, Display]:
        """The state's blocks, in order."""
        return displays(blocks_of(self.plan.navigator.sensors))

    def chunks(
        self, runs: range, limit: int | None = None, progress: Progress | None = None
    ) -> Iterator[Chunk]:
        """Successive chunks of `runs`. `progress` is told the runs done, of all."""
        mesh = batches.local_mesh()
        size = batches.chunk_size(mesh, len(runs), limit)
        with batches.compiling_ahead() as prepare:
            next(self._scores(mesh, runs[:size], size, prepare))
        for offset in range(0, len(runs), size):
            chunk = runs[offset : offset + size]

            def report(share: float, done: int = offset, count: int = len(chunk)) -> None:
                if progress:
                    progress(done + share * count, len(runs))

            yield self._chunk(mesh, chunk, size, report)

    def summarize(self, tally: Tally, runs: int) -> MonteCarloResult:
        plan = self.plan
        return summarize(
            tally, list(self.filters), self.displays, plan.timeline, runs, plan.warnings
        )

    def _chunk(self, mesh: Mesh, runs: range, size: int, report: Callable[[float], None]) -> Chunk:
        line, sums, sizes = self.plan.timeline, [], []
        starts = [rows.start for rows in rows_of(self.displays).values()]
        status, failed_step, earlier_nis, earlier_dof = np.zeros((4, len(self.filters), len(runs)))
        for taken, scores in zip(
            line.scored, _lagging(self._scores(mesh, runs, size)), strict=True
        ):
            score, counts = jax.tree.map(lambda *rows: np.array(rows)[:, : len(runs)], *scores)
            nis, dof, reported, step = np.moveaxis(counts, -1, 0)
            # Only the NEES's Cholesky factor shows a covariance that has turned indefinite.
            indefinite = (reported == Status.OK) & ~np.isfinite(score.nees)
            reported[indefinite], step[indefinite] = Status.NEGATIVE_VARIANCE, taken - 1
            healthy = status == Status.OK
            status[healthy], failed_step[healthy] = reported[healthy], step[healthy]
            with np.errstate(all="ignore"):  # failed runs hold anything, and are masked
                gained, alive = (nis - earlier_nis, dof - earlier_dof), status == Status.OK
                sums.append(sum_over_runs(score, starts, *gained, alive=alive))
                sizes.append(np.where(alive[..., None], error_sizes(score, starts), np.nan))
            earlier_nis, earlier_dof = nis, dof
            report(len(sums) / len(line.time))
        notable = np.stack(np.broadcast_arrays(runs, score.nees, status, failed_step), axis=-1)
        tally = Tally(jax.tree.map(lambda *rows: np.array(rows), *sums), worst_first(notable))
        return Chunk(runs, tally, np.array(sizes))

    def _scores(
        self, mesh: Mesh, runs: range, size: int, call: Callable = operator.call
    ) -> Iterator[list]:
        """At each scored step, every filter's scores, which may still be being computed."""
        plan, indices = self.plan, np.resize(np.array(runs, np.uint32), size)
        true, navigator, first, filters = jax.device_put(
            (plan.hardware, plan.navigator, plan.first, list(self.filters.values())),
            NamedSharding(mesh, PartitionSpec()),
        )

        def advance(window: Window, before: Any, states: list) -> tuple[Any, list]:
            after, simulated = call(batches.simulate, mesh, (true, window), (before,))
            stride = plan.timeline.stride
            return after, [
                call(batches.filter_window, mesh, (f, navigator, window), (simulated, x), stride)
                for f, x in zip(filters, states, strict=True)
            ]

        def scores(window: Window, after: Any, states: list) -> list:
            return [
                call(batches.score_window, mesh, (f, navigator, window), (after.errors, x))
                for f, x in zip(filters, states, strict=True)
            ]

        own = call(batches.initialise, mesh, (true, np.uint32(self.seed), first), (indices,))
        now = own[0], [call(batches.start, mesh, (f, true, navigator, first), own) for f in filters]
        for part, window in plan.windows():
            counts = plan.timeline.scored - part.first + 1
            # A step inside the window is reached on a side branch, which changes no other result.
            for count in counts[(counts > 0) & (counts < part.length)]:
                shorter = plan.window(part._replace(length=int(count)))
                yield scores(shorter, *advance(shorter, *now))
            now = advance(window, *now)
            if part.length in counts:
                yield scores(window, *now)


def _by_name(filters: Filters, navigator: Navigator, keeps_imu: bool) -> dict[str, InertialFilter]:
    if isinstance(filters, OneFilter):
        filters = {filters if isinstance(filters, str) else "filter": filters}
    elif not isinstance(filters, Mapping):
        if not isinstance(filters, Sequence) or not all(isinstance(n, str) for n in filters):
            raise InputError("Give the filters as a list of names, or as a dict by names of yours.")
        filters = {name: name for name in filters}
    if not filters:
        raise InputError("Name at least one filter.")
    built, frame, settings = {}, navigator.frame, navigator.settings
    for name, filter in filters.items():
        if not isinstance(filter, InertialFilter):
            filter = ins_filter(filter, frame, settings.imu, gravity=settings.gravity)
        elif navigator.gated:
            raise InputError(
                "The navigator builds its own filter: give a name or an error definition."
            )
        elif not keeps_imu:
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
