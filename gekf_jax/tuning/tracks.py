"""From recordings to tapes: thinned, aligned, with outages cut in and rows held out."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.navigation import Settings, align, prepare
from gekf_jax.navigation.alignment import Stretch
from gekf_jax.navigation.chunks import CHUNK, spans
from gekf_jax.navigation.layout import PreparedLog, nearest
from gekf_jax.navigation.sampling import ImuSignal
from gekf_jax.navigation.steps import GNSS_AIDS
from gekf_jax.records import ImuLog, Recording, Trajectory
from gekf_jax.tuning import objectives
from gekf_jax.tuning.objectives import AnyObjective, Estimates, Residuals, Trace
from gekf_jax.tuning.programs import Method, one_action_each
from gekf_jax.tuning.tape import Tape

# Each log is cut into this many parts of equal length, and every fifth is held out.
_PARTS, _HELD_OUT_EVERY = 20, 5
# Steps take about 700 bytes each. Those of a longer log are laid out anew for each run.
_MOST_STEPS_KEPT = 200_000
_SAME_TIME = 1e-4
_FEWEST_FIXES = 20


def lay_out(recording: Recording, settings: Settings, rate: float | None) -> PreparedLog:
    """With the IMU thinned to no less than `rate` (Hz), and a step at each reference time used."""
    log = prepare(recording, settings)
    imu = log.imu if rate is None else ImuSignal(log.imu.thinned(rate), 0.0)
    time = imu.time
    if recording.reference is not None:
        wanted = _reference(recording.reference, log).time
        time = np.union1d(time, wanted[np.abs(time[nearest(time, wanted)] - wanted) > _SAME_TIME])
    if np.array_equal(time, log.imu.time):
        return log
    values = imu.at(time)
    thinned = ImuLog(time + log.epoch, values[:, :3], values[:, 3:])
    return prepare(dataclasses.replace(recording, imu=thinned), settings)


def find_segments(log: PreparedLog, settings: Settings, method: Method) -> list[Stretch]:
    """Even those with no heading, so that all settings are scored on the same readings."""
    fixes = log.reading_steps["gnss_position"]
    segments = align(log, settings, filter=method.filter, frame=method.frame)
    counts = [np.ptp(np.searchsorted(fixes, [one.first, one.stop])) for one in segments]
    if sum(counts) < _FEWEST_FIXES:
        raise InputError(
            f"Tuning needs at least {_FEWEST_FIXES} fixes within the IMU's log, and does well with "
            "some minutes of varied motion: record a longer one."
        )
    return segments


class _Rows(NamedTuple):
    step: np.ndarray
    time: np.ndarray
    weight: np.ndarray
    held_out: np.ndarray
    reference: Trajectory | None = None


@dataclasses.dataclass(frozen=True)
class Track:
    """A tape, the objective that scores it, and the time and weight of each row that it records."""

    tape: Tape
    objective: AnyObjective
    rows: dict[str, _Rows]

    def trace(self, recorded: dict[str, Any], held_out: bool) -> Trace:
        """In which only the held-out rows count, or only the others."""
        innovations, estimates = {}, None
        for name, rows in self.rows.items():
            weight = rows.weight * (rows.held_out == held_out)
            if name == "estimate":
                estimates = Estimates(rows.time, *recorded[name], weight, rows.reference)  # type: ignore[call-arg]
            else:
                innovations[name] = Residuals(rows.time, *recorded[name], weight)  # type: ignore[call-arg]
        return Trace(innovations, estimates)

    def window(self, first: int, stop: int, resume: Any) -> "Track":
        """Chunks `first` up to `stop`, which go on from the run `resume`."""
        tape = dataclasses.replace(self.tape, chunks=self.tape.chunks[first:stop], resume=resume)
        return _track(tape, self.objective, self.rows, first * CHUNK, stop * CHUNK)


def make_tracks(
    log: PreparedLog,
    segments: list[Stretch],
    reference: Trajectory | None,
    objective: AnyObjective,
    method: Method,
) -> Iterator[Track]:
    """One for each segment that has something to score."""
    seen = log
    weights: dict[str, np.ndarray] = {}
    if isinstance(objective, objectives.OutageLikelihood):
        seen, weights = _with_outages(log, objective)
    seen = one_action_each(seen)
    begin, end = log.readings["gnss_position"].time[[0, -1]]

    def mark(steps: np.ndarray, time: np.ndarray, weight: Any = 1.0) -> _Rows:
        part = np.floor((time - begin) / (end - begin) * _PARTS)
        held_out = part % _HELD_OUT_EVERY == _HELD_OUT_EVERY - 2
        return _Rows(steps, time, weight * np.ones(len(steps)), held_out)

    marks = {
        name: mark(steps, seen.readings[name].time, weights.get(name, 1.0))
        for name, steps in seen.reading_steps.items()
        if not log.aids[name]._assumed
    }
    needed = {"gnss_position"}
    if not isinstance(objective, objectives.Objective) or objective.needs_reference:
        path = None if reference is None else _reference(reference, log)
        time = log.time[nearest(log.time, np.arange(0.0, end) if path is None else path.time)]
        steps = np.searchsorted(seen.time, time, "right") - 1
        marks["estimate"] = mark(steps, time)._replace(reference=path)
        needed.add("estimate")
    for segment in segments:
        first = int(np.searchsorted(seen.time, log.time[segment.first]))
        stop = int(np.searchsorted(seen.time, log.time[segment.stop - 1], "right"))
        chunks: list[Any] = [
            functools.partial(seen.steps, at, end, size=CHUNK, fresh=at == first)
            for at, end in spans(first, stop)
        ]
        if len(log) <= _MOST_STEPS_KEPT:
            chunks = [functools.cache(chunk) for chunk in chunks]
        track = _track(Tape(chunks, {}, segment.start, method), objective, marks, first, stop)
        if track.rows.keys() >= needed:
            yield track


def _track(
    tape: Tape, objective: AnyObjective, marks: dict[str, _Rows], first: int, stop: int
) -> Track:
    """With the rows of steps `first` up to `stop`, padded so that few shapes have to compile."""
    rows = {}
    for name, whole in marks.items():
        mine = np.flatnonzero((whole.step >= first) & (whole.step < stop) & (whole.weight > 0))
        if count := len(mine):
            index = np.arange(2 ** math.ceil(math.log2(max(count, 256))))
            part = _take(whole, mine[np.minimum(index, count - 1)])
            rows[name] = part._replace(step=part.step - first, weight=part.weight * (index < count))
    steps = {name: part.step for name, part in rows.items()}
    return Track(dataclasses.replace(tape, rows=steps), objective, rows)


def _with_outages(
    log: PreparedLog, outages: objectives.OutageLikelihood
) -> tuple[PreparedLog, dict[str, np.ndarray]]:
    """The log without the withheld fixes, and the weights of those that remain."""
    readings, steps, weights = dict(log.readings), dict(log.reading_steps), {}
    for name in readings.keys() & GNSS_AIDS:
        phase = readings[name].time % outages.period
        kept = np.flatnonzero(phase <= outages.period - outages.seconds)
        readings[name], steps[name] = _take(readings[name], kept), steps[name][kept]
        weights[name] = np.where(np.diff(kept, prepend=kept[:1]) > 1, outages.weight, 1.0)
    return dataclasses.replace(log, readings=readings, reading_steps=steps), weights


def _reference(reference: Trajectory, log: PreparedLog) -> Trajectory:
    """Its first row in each second that the IMU covers, in the log's time."""
    time = reference.time - log.epoch
    before = np.searchsorted(log.imu.time, time, "right") - 1
    covered = (time >= 0) & (time <= log.imu.time[-1]) & ~np.isin(before, log.imu.gaps)
    if not len(rows := np.flatnonzero(covered)):
        raise InputError("The reference has no row within the IMU's log: check its time base.")
    rows = rows[np.unique(np.floor(time[rows]), return_index=True)[1]]
    return dataclasses.replace(_take(reference, rows), time=time[rows])


def _take(table: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda column: column[rows], table)
