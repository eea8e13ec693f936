"""Passes over a log for the filter to run, with outages cut in and rows held out."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from gekf_jax.checks import InputError
from gekf_jax.compat.models import with_own_models
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.navigation import Settings, align, prepare
from gekf_jax.navigation.alignment import Stretch
from gekf_jax.navigation.chunks import CHUNK, Chunk, chunks_of, navigator_for
from gekf_jax.navigation.layout import thin
from gekf_jax.navigation.outages import Outage
from gekf_jax.navigation.prepared import PreparedLog
from gekf_jax.navigation.stamped import nearest
from gekf_jax.navigator.model import Alignment
from gekf_jax.navigator.navigator import Navigator
from gekf_jax.navigator.steps import main_aid
from gekf_jax.records import Recording, Trajectory
from gekf_jax.sensors.capabilities import Assumption, SharesAntenna
from gekf_jax.tuning.objectives import (
    AnyObjective,
    Estimates,
    Objective,
    OutageLikelihood,
    Residuals,
    Trace,
)

# Each log is cut into this many parts of equal length, and every fifth is held out.
_PARTS = 20
_HELD_OUT_EVERY = 5
_FEWEST_FIXES = 20
# A fit makes many runs and keeps little of each, so it takes more steps in a call than `navigate`.
_CHUNK = 4 * CHUNK
# The most steps of a pass that are kept in memory between runs, at under a kilobyte each.
_MOST_KEPT = 250_000


class ScoredRows(NamedTuple):
    """The steps at which a pass records one aid's innovation, or the estimate."""

    step: np.ndarray
    time: np.ndarray
    weight: np.ndarray
    held_out: np.ndarray
    ends_outage: np.ndarray
    reference: Trajectory | None = None


@dataclasses.dataclass(frozen=True)
class Pass:
    """Steps `first` up to `stop` of a log, the rows to record, and the objective to score them.

    `settings` are those that the log was laid out and aligned for. `method` is the filter and the
    frame.
    """

    log: PreparedLog
    first: int
    stop: int
    settings: Settings
    start: Alignment
    method: tuple[str | ErrorDefinition, str]
    objective: AnyObjective
    rows: dict[str, ScoredRows]
    kept: Sequence[Chunk] = ()

    def chunks(self) -> Iterable[Chunk]:
        return self.kept or chunks_of(self.log, self.first, self.stop, _CHUNK)

    def for_many_runs(self) -> "Pass":
        """With its chunks kept on the device, unless they are too many."""
        if self.stop - self.first > _MOST_KEPT:
            return self
        kept = [chunk._replace(steps=jax.device_put(chunk.steps)) for chunk in self.chunks()]
        return dataclasses.replace(self, kept=kept)

    def navigator(self, settings: Settings) -> Navigator:
        return navigator_for(
            with_own_models(settings, self.log.own_models), self.start, *self.method
        )


def _by_component(rows: Residuals) -> Residuals:
    """A row for each component, so that an outlier among them costs only itself."""
    count = rows.residual.shape[1]
    residual = rows.residual.reshape(-1, 1)
    time, gate_weight, weight = (
        x.repeat(count) for x in (rows.time, rows.gate_weight, rows.weight)
    )
    present = 1.0 * ((rows.residual != 0) | (rows.covariance != 1)).ravel()
    variance = rows.covariance.reshape(-1, 1, 1)
    return Residuals(time, residual, variance, present, gate_weight, weight * present)


def pick(saved: dict[str, Any], steps: dict[str, Any]) -> dict[str, Any]:
    return {name: _take(saved[name], rows) for name, rows in steps.items()}


def trace_of(
    rows: dict[str, ScoredRows], recorded: dict[str, Any], held_out: bool = False
) -> Trace:
    """A trace in which only the held-out rows count, or only the others."""
    innovations = {}
    estimates = None
    for name, own in rows.items():
        columns = own.time, *recorded[name], own.weight * (own.held_out == held_out)
        if name == "estimate":
            estimates = Estimates._make([*columns, own.reference])
        else:
            whole = Residuals._make(columns)
            innovations[name] = _by_component(whole) if whole.covariance.ndim == 2 else whole
    return Trace(innovations, estimates)


def rows_between(
    rows: dict[str, ScoredRows], first: int, stop: int, least: int = 256
) -> dict[str, ScoredRows]:
    """Those of steps `first` up to `stop`, padded with no weight so that few shapes compile."""
    found = {}
    for name, whole in rows.items():
        mine = np.flatnonzero((whole.step >= first) & (whole.step < stop) & (whole.weight > 0))
        count = len(mine)
        if count:
            index = np.arange(2 ** math.ceil(math.log2(max(count, least))))
            part = _take(whole, mine[np.minimum(index, count - 1)])
            found[name] = part._replace(weight=part.weight * (index < count))
    return found


@dataclasses.dataclass(frozen=True)
class Logs:
    """Recordings, the outages whose fixes nothing may use, and the filter and frame to run."""

    recordings: Sequence[Recording]
    outages: Sequence[Outage] = ()
    method: tuple[str | ErrorDefinition, str] = ("gekf", "ecef")

    def passes(
        self,
        settings: Settings,
        objectives: Sequence[AnyObjective],
        rate: float | None,
    ) -> list[list[Pass]]:
        """For each objective, a pass over each segment that has something to score.

        The logs are laid out and aligned for `settings`, with the IMU thinned to no less than
        `rate` (Hz); None keeps every sample.
        """
        groups: list[list[Pass]] = [[] for _ in objectives]
        for recording in self.recordings:
            log = prepare(recording, settings, outages=self.outages)
            segments = align(log, settings, filter=self.method[0], frame=self.method[1])
            _require_fixes(log, segments)
            times = []
            for segment in segments:
                times.append((log.time[segment.first], log.time[segment.stop - 1], segment.start))
            log = log if rate is None else thin(log, rate, settings)
            for group, objective in zip(groups, objectives, strict=True):
                group += self._passes(log, settings, times, recording.reference, objective)
        if not all(groups):
            raise InputError(
                "Nothing is left to score: the outages or the reference miss the fixes."
            )
        return groups

    def _passes(
        self,
        log: PreparedLog,
        settings: Settings,
        segments: list,
        reference: Trajectory | None,
        objective: AnyObjective,
    ) -> Iterator[Pass]:
        begin, end = np.clip(_main_times(log)[[0, -1]], 0.0, log.time[-1])

        def rows_at(
            steps: np.ndarray, time: np.ndarray, ends: Any = False, weight: float = 1
        ) -> ScoredRows:
            part = np.floor((time - begin) / (end - begin) * _PARTS)
            held_out = part % _HELD_OUT_EVERY == _HELD_OUT_EVERY - 2
            ends = np.full(len(time), ends)
            return ScoredRows(steps, time, np.where(ends, weight, 1.0), held_out, ends)

        rows = {}
        if not isinstance(objective, Objective) or objective.needs_reference:
            path = None if reference is None else _reference(reference, log)
            time = log.time[nearest(log.time, np.arange(0.0, end))] if path is None else path.time
            log = _with_steps_at(log, time)
            rows["estimate"] = rows_at(nearest(log.time, time), time)._replace(reference=path)
        needed = set(rows)
        readings = dict(log.readings)
        steps = dict(log.reading_steps)
        for name in (name for name in log.readings if not isinstance(log.aids[name], Assumption)):
            marks: tuple = ()
            if isinstance(objective, OutageLikelihood) and isinstance(
                log.aids[name], SharesAntenna
            ):
                kept, ends = objective._cut(readings[name].time - begin)
                readings[name] = _take(readings[name], kept)
                steps[name] = steps[name][kept]
                marks = ends[kept], objective.weight
            rows[name] = rows_at(steps[name], readings[name].time, *marks)
        log = dataclasses.replace(log, readings=readings, reading_steps=steps)
        for since, until, start in segments:
            first, last = np.searchsorted(log.time, [since - 1e-9, until + 1e-9]).tolist()
            mine = rows_between(rows, first, last)
            if mine and mine.keys() >= needed:
                yield Pass(log, first, last, settings, start, self.method, objective, mine)


def _main_times(log: PreparedLog) -> np.ndarray:
    """Those of the receiver's fixes; without any, of the main aid that is no assumption."""
    received = log.fixes.received().time
    name = main_aid(log.aids)
    if len(received) or isinstance(log.aids[name], Assumption):
        return received
    return log.readings[name].time


def _require_fixes(log: PreparedLog, segments: list[Stretch]) -> None:
    time = _main_times(log)
    spanned = (np.searchsorted(time, log.time[[s.first, s.stop - 1]]) for s in segments)
    if sum(map(np.ptp, spanned)) + 1 < _FEWEST_FIXES:
        raise InputError(
            f"Tuning needs at least {_FEWEST_FIXES} fixes or other readings within the IMU's log, "
            "and does well with some minutes of varied motion: record a longer one."
        )


def _with_steps_at(log: PreparedLog, time: np.ndarray) -> PreparedLog:
    """The same log, in which a step ends within 0.1 ms of each of these times."""
    ends = np.union1d(log.time, time[np.abs(log.time[nearest(log.time, time)] - time) > 1e-4])
    moved = np.searchsorted(ends, log.time)
    steps = {name: moved[old] for name, old in log.reading_steps.items()}
    return dataclasses.replace(
        log, time=ends, sample_steps=moved[log.sample_steps], reading_steps=steps
    )


def _reference(reference: Trajectory, log: PreparedLog) -> Trajectory:
    """Its first row in each second that the IMU covers, in the log's time."""
    time = reference.time - log.epoch
    before = np.searchsorted(log.imu.time, time, "right") - 1
    covered = (time >= 0) & (time <= log.imu.time[-1]) & ~np.isin(before, log.imu.gaps)
    rows = np.flatnonzero(covered)
    if not len(rows):
        raise InputError("The reference has no row within the IMU's log: check its time base.")
    rows = rows[np.unique(np.floor(time[rows]), return_index=True)[1]]
    return dataclasses.replace(_take(reference, rows), time=time[rows])


def _take(table: Any, rows: Any) -> PyTree:
    return jax.tree.map(lambda column: column[rows], table)
