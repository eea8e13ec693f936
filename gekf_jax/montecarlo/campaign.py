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
from gekf_jax.ins.presets import InertialFilter, ins_filter
from gekf_jax.montecarlo import batches
from gekf_jax.montecarlo.plan import Plan
from gekf_jax.montecarlo.statistics import MonteCarloResult, summarize
from gekf_jax.montecarlo.tally import Ledger, Tally, worst_first
from gekf_jax.montecarlo.timeline import Window
from gekf_jax.montecarlo.trial import Navigator
from gekf_jax.sensors.imu import imu_states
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
    """Some runs, their tally, and if asked their error lengths by time, filter, run and block."""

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
        navigator = self.plan.navigator
        return displays(blocks_of(navigator.sensors | imu_states(navigator.settings.imu)))

    def chunks(
        self,
        runs: range,
        limit: int | None = None,
        progress: Progress | None = None,
        with_sizes: bool = False,
    ) -> Iterator[Chunk]:
        """Successive chunks of `runs`. `progress` is told the runs done, of all."""
        mesh = batches.local_mesh()
        size = batches.chunk_size(
            mesh, len(runs), limit, lambda size: batches.peak_bytes(self.compile(mesh, size))
        )
        self.compile(mesh, size)
        for offset in range(0, len(runs), size):
            chunk = runs[offset : offset + size]

            def report(share: float, done: int = offset, count: int = len(chunk)) -> None:
                if progress:
                    progress(done + share * count, len(runs))

            yield self._chunk(mesh, chunk, size, report, with_sizes)

    def compile(self, mesh: Mesh, size: int) -> list[Any]:
        """The compiled programs for a chunk of `size` runs, in the order of their first use."""
        return batches.compile_ahead(
            lambda call: next(self._accounts(mesh, range(size), size, call))
        )

    def summarize(self, tally: Tally, runs: int) -> MonteCarloResult:
        plan = self.plan
        return summarize(
            tally, list(self.filters), self.displays, plan.timeline, runs, plan.warnings
        )

    def _chunk(
        self, mesh: Mesh, runs: range, size: int, report: Callable[[float], None], with_sizes: bool
    ) -> Chunk:
        sums, sizes = [], []
        for results in _lagging(self._accounts(mesh, runs, size)):
            ledger, terms, lengths = results
            sums.append({name: np.asarray(term).sum(axis=0) for name, term in terms.items()})
            if with_sizes:
                sizes.append(np.asarray(lengths)[: len(runs)].swapaxes(0, 1))
            report(len(sums) / len(self.plan.timeline.time))
        last = jax.tree.map(lambda column: np.asarray(column)[: len(runs)].T, ledger)
        columns = np.broadcast_arrays(runs, last.nees, last.status, last.failed_step)
        notable = worst_first(np.stack(columns, axis=-1))
        tally = Tally(jax.tree.map(lambda *rows: np.array(rows), *sums), notable)
        return Chunk(runs, tally, np.array(sizes))

    def _accounts(
        self, mesh: Mesh, runs: range, size: int, call: Callable = operator.call
    ) -> Iterator[tuple]:
        """At each scored step, what `tally.account` gives. It may still be being computed."""
        widths = [rows.stop - rows.start for rows in rows_of(self.displays).values()]
        blocks = np.repeat(np.eye(len(widths)), widths, axis=0)
        counted, ledger = _placed(
            (np.arange(size) < len(runs), Ledger(*np.zeros((5, size, len(self.filters))))),
            NamedSharding(mesh, PartitionSpec("runs")),
        )
        times = zip(self.plan.timeline.scored, self._scores(mesh, runs, size, call), strict=True)
        for taken, scores in times:
            results = call(batches.account, mesh, (blocks, taken), (counted, ledger, scores))
            ledger = results[0]
            yield results

    def _scores(
        self, mesh: Mesh, runs: range, size: int, call: Callable = operator.call
    ) -> Iterator[list]:
        """At each scored step, every filter's scores, which may still be being computed."""
        plan, indices = self.plan, np.resize(np.array(runs, np.uint32), size)
        true, navigator, first, filters = _placed(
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


def _placed(tree: Any, sharding: NamedSharding) -> Any:
    """On the devices. A benchmark may compile for a device that is not there, with shapes alone."""
    if sharding.device_set <= set(jax.local_devices()):
        return jax.device_put(tree, sharding)
    return jax.tree.map(lambda x: jax.eval_shape(lambda: x).update(sharding=sharding), tree)


def _lagging(items: Iterator[tuple]) -> Iterator[tuple]:
    """Yield each item once a few more are under way, so that devices never wait for the host."""
    started = collections.deque(itertools.islice(items, _TIMES_AHEAD))
    for item in items:
        started.append(item)
        yield started.popleft()
    yield from started
