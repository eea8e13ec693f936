"""A Monte Carlo study: which runs, of what, through which filters."""

import dataclasses
import functools
import numbers
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from gekf_jax.checks import InputError
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.run import Result
from gekf_jax.ins.presets import InertialFilter
from gekf_jax.montecarlo import batches
from gekf_jax.montecarlo.plan import Plan
from gekf_jax.montecarlo.statistics import MonteCarloResult, summarize
from gekf_jax.montecarlo.tally import Account, Ledger, RunRows, Tally, worst_first
from gekf_jax.montecarlo.timeline import Part, Window
from gekf_jax.montecarlo.trial import Realisation, Watch
from gekf_jax.navigator.drive import drive
from gekf_jax.navigator.navigator import Navigator
from gekf_jax.sensors.imu import imu_states
from gekf_jax.sensors.states import Display, blocks_of, displays, rows_of
from gekf_jax.simulation import Scenario
from gekf_jax.simulation.requirements import QUANTITIES

OneFilter = str | ErrorDefinition | InertialFilter
Filters = OneFilter | Sequence[str] | Mapping[str, OneFilter]
Progress = Callable[[float, float], object]

# So many windows are under way while the host adds up one, so that the devices never wait for it.
_WINDOWS_AHEAD = 4


def require_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, numbers.Integral) or not least <= int(value) < 2**32:
        raise InputError(f"{name} must be a whole number from {least} to 2³² - 1, not {value!r}.")


class Tallied(NamedTuple):
    """Some runs, their tally, and if asked their error lengths by time, filter, run and block."""

    runs: range
    tally: Tally
    sizes: np.ndarray


@dataclasses.dataclass(frozen=True)
class Campaign:
    """The arguments of `monte_carlo` that decide its result, checked and made ready to run."""

    plan: Plan
    filters: dict[str, Navigator]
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
        return cls(plan, _by_name(filters, plan, bool(keeps)), seed)

    @functools.cached_property
    def displays(self) -> dict[str, Display]:
        """The state's blocks, in order."""
        return displays(blocks_of(self.plan.aids | imu_states(self.plan.settings.imu)))

    def chunks(
        self,
        runs: range,
        limit: int | None = None,
        progress: Progress | None = None,
        with_sizes: bool = False,
    ) -> Iterator[Tallied]:
        """Successive chunks of `runs`. `progress` is told the runs done, of all."""
        devices = batches.devices()
        size = self.prepare(len(runs), limit)
        for offset in range(0, len(runs), size * len(devices)):
            chunk = runs[offset : offset + size * len(devices)]

            def report(share: float, done: int = offset, count: int = len(chunk)) -> None:
                if progress:
                    progress(done + share * count, len(runs))

            yield self._chunk(devices, chunk, size, report, with_sizes)

    def prepare(self, runs: int, limit: int | None = None) -> int:
        """Compile for so many runs, and return how many each device takes at once."""
        devices = batches.devices()
        size = batches.batch_size(
            devices, runs, limit, lambda n: batches.peak_bytes(self.compile(devices[0], n))
        )
        self.compile(devices[0], size)
        return size

    def run(self, runs: int) -> MonteCarloResult:
        tallies = (chunk.tally for chunk in self.chunks(range(runs)))
        return self.summarize(functools.reduce(operator.add, tallies), runs)

    def compile(self, device: Any, size: int) -> list[Any]:
        """The compiled programs for a batch of `size` runs, in the order of their first use."""
        return batches.compile_ahead(device, functools.partial(self.rehearse, device, size))

    def rehearse(self, device: Any, size: int, call: Callable) -> None:
        """Run each program once, through `call`."""
        batch = _Batch(self, device, range(size), size, call)
        part, window = next(self.plan.windows())
        after = batch.advance(batch.first, window, self.watch(part))
        batch.account(after, window, self.plan.timeline.scored[0])

    def watch(self, part: Part) -> Watch | None:
        """What to watch in a part; None in all of them, if no requirement has a span."""
        requirements = self.plan.scenario.requirements
        if not any(isinstance(one.when, tuple) for one in requirements):
            return None
        line = self.plan.timeline
        steps = part.first + np.arange(line.stride - 1, line.size, line.stride)
        return Watch(line.watched(steps), tuple(one.quantity for one in requirements))

    def summarize(self, tally: Tally, runs: int) -> MonteCarloResult:
        return summarize(tally, list(self.filters), self.displays, self.plan, runs)

    def _chunk(
        self,
        devices: list,
        runs: range,
        size: int,
        report: Callable[[float], None],
        with_sizes: bool,
    ) -> Tallied:
        def joined(*columns: Any) -> np.ndarray:
            return np.concatenate(columns)[: len(runs)].swapaxes(0, 1)

        line = self.plan.timeline
        wanted = {line.steps, *line.outage_ends.values()}.union(*line.required)
        sums = []
        sizes = []
        quantities = {}
        for step, results in zip(line.scored, self._accounts(devices, runs, size), strict=True):
            accounts, peaks = zip(*results, strict=True)
            ledgers, terms, lengths, limited = zip(*accounts, strict=True)
            sums.append(jax.tree.map(lambda *parts: sum(map(np.asarray, parts)), *terms))
            if with_sizes:
                sizes.append(joined(*lengths))
            if step in wanted:
                quantities[step] = joined(*limited)
            report(len(sums) / len(line.time))
        last = jax.tree.map(joined, *ledgers)
        columns = np.broadcast_arrays(runs, last.nees, last.status, last.failed_step)
        ending = np.stack(columns, axis=-1)
        watched = np.stack([np.concatenate(own)[: len(runs)] for own in zip(*peaks, strict=True)])
        rows = self._rows(ending, quantities, watched)
        tally = Tally(jax.tree.map(lambda *x: np.array(x), *sums), worst_first(ending), (rows,))
        return Tallied(runs, tally, np.array(sizes))

    def _rows(
        self, ending: np.ndarray, quantities: Mapping[int, np.ndarray], watched: np.ndarray
    ) -> RunRows:
        """From the `quantities` by step, and the largest errors that were `watched` between."""
        line = self.plan.timeline
        names = list(QUANTITIES)
        outages = np.zeros((*ending.shape[:2], len(line.outage_ends)))
        for index, step in enumerate(line.outage_ends.values()):
            outages[..., index] = quantities[step][..., names.index("horizontal")]
        largest = watched.copy()
        for index, requirement in enumerate(self.plan.scenario.requirements):
            for step in line.required[index]:
                there = quantities[step][..., names.index(requirement.quantity)]
                largest[..., index] = np.maximum(largest[..., index], there)
        return RunRows(ending, quantities[line.steps], outages, largest)

    def _accounts(self, devices: list, runs: range, size: int) -> Iterator[list]:
        """At each scored step, each batch's account and peaks, which may still be under way."""
        shares = [runs[first : first + size] for first in range(0, len(runs), size)]
        plan = self.plan
        scored = plan.timeline.scored
        with batches.side_by_side(len(shares)) as each:
            places = range(len(shares))
            group = each(lambda i: _Batch(self, devices[i], shares[i], size), places)

            def advance(carries: list[_Carry], chunk: tuple[Part, Window]) -> tuple[list, list]:
                part, window = chunk
                last = part.first + part.length - 1
                ends = {}
                for step in scored[(scored >= part.first) & (scored <= last)]:
                    shorter = part._replace(length=int(step) - part.first + 1)
                    ends[step] = window if step == last else plan.window(shorter)
                watch = self.watch(part)
                results = each(lambda i: group[i].take(carries[i], window, watch, ends), places)
                carries, accounts = map(list, zip(*results, strict=True))
                return carries, list(zip(*accounts, strict=True))

            firsts = [batch.first for batch in group]
            for accounts in drive(advance, firsts, plan.windows(), ahead=_WINDOWS_AHEAD):
                yield from accounts


class _Carry(NamedTuple):
    """A batch between two windows: its sensors, its ledger, and each filter's run and peaks."""

    sensors: Realisation
    runs: list[Result]
    ledger: Ledger
    peaks: list[Array]


class _Batch:
    """Some runs, filled up to `size`, on one device. `first` is their carry at time zero."""

    def __init__(
        self,
        campaign: Campaign,
        device: jax.Device,
        runs: range,
        size: int,
        call: Callable = operator.call,
    ) -> None:
        plan = campaign.plan
        widths = [rows.stop - rows.start for rows in rows_of(campaign.displays).values()]
        self._blocks = np.repeat(np.eye(len(widths)), widths, axis=0)
        self._call = call
        self._stride = plan.timeline.stride
        self._world = batches.placed(plan.world, device)
        self._navigators = batches.placed(list(campaign.filters.values()), device)
        self._counted = batches.placed(np.arange(size) < len(runs), device)
        first = batches.placed(plan.first, device)
        ledger = batches.placed(Ledger(*np.zeros((5, size, len(self._navigators)))), device)
        indices = np.resize(np.array(runs, np.uint32), size)
        own = call(batches.initialise, (self._world, np.uint32(campaign.seed), first), (indices,))
        started = [call(batches.start, (one, self._world, first), own) for one in self._navigators]
        peaks = batches.placed(np.zeros((size, len(plan.scenario.requirements))), device)
        self.first = _Carry(own[0], started, ledger, [peaks] * len(started))

    def take(
        self, carry: _Carry, window: Window, watch: Watch | None, ends: Mapping[int, Window]
    ) -> tuple[_Carry, list[tuple]]:
        """Go through a window, with `tally.account` at each step of `ends`.

        That holds the window up to each such step. An earlier end than the window's own is reached
        on a side branch, which changes no other result.
        """
        after = self.advance(carry, window, watch)
        ledger = carry.ledger
        accounts = []
        for step, part in ends.items():
            there = after if part is window else self.advance(carry, part, watch)
            account = self.account(there._replace(ledger=ledger), part, step)
            accounts.append((account, after.peaks))
            ledger = account.ledger
        return after._replace(ledger=ledger), accounts

    def advance(self, carry: _Carry, window: Window, watch: Watch | None) -> _Carry:
        sensors, simulated = self._call(batches.simulate, (self._world, window), (carry.sensors,))
        runs = []
        peaks = []
        for navigator, run, peak in zip(self._navigators, carry.runs, carry.peaks, strict=True):
            if watch is None:
                shared = navigator, window
                run = self._call(batches.filter_window, shared, (simulated, run), self._stride)
            else:
                own = simulated, run, peak
                program = batches.watch_window
                run, peak = self._call(program, (navigator, window, watch), own, self._stride)
            runs.append(run)
            peaks.append(peak)
        return _Carry(sensors, runs, carry.ledger, peaks)

    def account(self, carry: _Carry, window: Window, step: int) -> Account:
        """`tally.account` at the end of the window just taken."""
        scores = [
            self._call(batches.score_window, (navigator, window), (carry.sensors.errors, run))
            for navigator, run in zip(self._navigators, carry.runs, strict=True)
        ]
        own = self._counted, carry.ledger, scores
        return self._call(batches.account, (self._blocks, step), own)


def _by_name(filters: Filters, plan: Plan, keeps_imu: bool) -> dict[str, Navigator]:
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
        built[name] = plan.navigator(filter)
        if isinstance(filter, InertialFilter):
            frame = built[name].frame
            if not keeps_imu:
                raise InputError(
                    "Filters of your own keep their IMU and gravity: assume no others."
                )
            if filter.frame != frame:
                raise InputError(f"{name} works in {filter.frame}, but the frame is {frame}.")
    return built
