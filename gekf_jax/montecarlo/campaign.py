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

from gekf_jax.checks import InputError
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.run import Result
from gekf_jax.ins.presets import InertialFilter, ins_filter
from gekf_jax.montecarlo import batches
from gekf_jax.montecarlo.plan import Plan
from gekf_jax.montecarlo.statistics import MonteCarloResult, summarize
from gekf_jax.montecarlo.tally import Ledger, Tally, worst_first
from gekf_jax.montecarlo.timeline import Window
from gekf_jax.montecarlo.trial import Navigator, Realisation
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
        devices = batches.devices()
        size = batches.batch_size(
            devices, len(runs), limit, lambda n: batches.peak_bytes(self.compile(devices[0], n))
        )
        self.compile(devices[0], size)
        for offset in range(0, len(runs), size * len(devices)):
            chunk = runs[offset : offset + size * len(devices)]

            def report(share: float, done: int = offset, count: int = len(chunk)) -> None:
                if progress:
                    progress(done + share * count, len(runs))

            yield self._chunk(devices, chunk, size, report, with_sizes)

    def compile(self, device: Any, size: int) -> list[Any]:
        """The compiled programs for a batch of `size` runs, in the order of their first use."""
        return batches.compile_ahead(device, functools.partial(self.rehearse, device, size))

    def rehearse(self, device: Any, size: int, call: Callable) -> None:
        """Run each program once, through `call`."""
        batch = _Batch(self, device, range(size), size, call)
        batch.account(self.plan.timeline.scored[0], next(self.plan.windows())[1], ahead=True)

    def summarize(self, tally: Tally, runs: int) -> MonteCarloResult:
        plan = self.plan
        return summarize(
            tally, list(self.filters), self.displays, plan.timeline, runs, plan.warnings
        )

    def _chunk(
        self,
        devices: list,
        runs: range,
        size: int,
        report: Callable[[float], None],
        with_sizes: bool,
    ) -> Chunk:
        def joined(*columns: Any) -> np.ndarray:
            return np.concatenate(columns)[: len(runs)].swapaxes(0, 1)

        sums, sizes = [], []
        for results in _lagging(self._accounts(devices, runs, size)):
            ledgers, terms, lengths = zip(*results, strict=True)
            sums.append(jax.tree.map(lambda *parts: sum(map(np.asarray, parts)), *terms))
            if with_sizes:
                sizes.append(joined(*lengths))
            report(len(sums) / len(self.plan.timeline.time))
        last = jax.tree.map(joined, *ledgers)
        columns = np.broadcast_arrays(runs, last.nees, last.status, last.failed_step)
        notable = worst_first(np.stack(columns, axis=-1))
        tally = Tally(jax.tree.map(lambda *rows: np.array(rows), *sums), notable)
        return Chunk(runs, tally, np.array(sizes))

    def _accounts(self, devices: list, runs: range, size: int) -> Iterator[list]:
        """At each scored step, each batch's `tally.account`, which may still be being computed."""
        shares = [runs[first : first + size] for first in range(0, len(runs), size)]
        plan, scored = self.plan, self.plan.timeline.scored
        with batches.side_by_side(len(shares)) as each:
            group = each(lambda i: _Batch(self, devices[i], shares[i], size), range(len(shares)))
            for part, window in plan.windows():
                last = part.first + part.length - 1
                for step in scored[(scored >= part.first) & (scored < last)]:
                    shorter = plan.window(part._replace(length=int(step) - part.first + 1))
                    yield each(operator.methodcaller("account", step, shorter, ahead=True), group)
                each(operator.methodcaller("advance", window), group)
                for step in scored[scored == last]:
                    yield each(operator.methodcaller("account", step, window), group)


class _Batch:
    """Some runs on their way through the windows, filled up to `size`, on one device."""

    def __init__(
        self,
        campaign: Campaign,
        device: Any,
        runs: range,
        size: int,
        call: Callable = operator.call,
    ) -> None:
        plan, filters = campaign.plan, list(campaign.filters.values())
        widths = [rows.stop - rows.start for rows in rows_of(campaign.displays).values()]
        self._blocks = np.repeat(np.eye(len(widths)), widths, axis=0)
        self._call, self._stride = call, plan.timeline.stride
        self._true, self._navigator, first, self._filters = batches.placed(
            (plan.hardware, plan.navigator, plan.first, filters), device
        )
        self._counted, self._ledger = batches.placed(
            (np.arange(size) < len(runs), Ledger(*np.zeros((5, size, len(filters))))), device
        )
        indices = np.resize(np.array(runs, np.uint32), size)
        own = call(batches.initialise, (self._true, np.uint32(campaign.seed), first), (indices,))
        shared = self._true, self._navigator, first
        self._now = own[0], [call(batches.start, (f, *shared), own) for f in self._filters]

    def advance(self, window: Window) -> None:
        self._now = self._after(window)

    def account(self, step: np.integer, window: Window, ahead: bool = False) -> tuple:
        """`tally.account` at the end of the window just taken, or of one that is still `ahead`.

        That is reached on a side branch, which changes no other result.
        """
        sensors, states = self._after(window) if ahead else self._now
        scores = [
            self._call(batches.score_window, (f, self._navigator, window), (sensors.errors, state))
            for f, state in zip(self._filters, states, strict=True)
        ]
        own = self._counted, self._ledger, scores
        results = self._call(batches.account, (self._blocks, step), own)
        self._ledger = results[0]
        return results

    def _after(self, window: Window) -> tuple[Realisation, list[Result]]:
        before, states = self._now
        after, simulated = self._call(batches.simulate, (self._true, window), (before,))
        shared = self._navigator, window
        return after, [
            self._call(batches.filter_window, (f, *shared), (simulated, state), self._stride)
            for f, state in zip(self._filters, states, strict=True)
        ]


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
