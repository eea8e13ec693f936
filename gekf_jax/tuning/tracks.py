"""From recordings to tapes: thinned, aligned, with outages cut in and rows held out."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.navigation import PreparedLog, Settings, Start, align, prepare
from gekf_jax.navigation.sampling import ImuSignal
from gekf_jax.records import ImuLog, Recording, Trajectory
from gekf_jax.tuning import objectives
from gekf_jax.tuning.objectives import AnyObjective, Estimates, Residuals, Trace
from gekf_jax.tuning.programs import ASSUMED_AIDS, Method, one_action_each
from gekf_jax.tuning.tape import CHUNK, Tape

# Each log is cut into this many parts of equal length, and every fifth is held out.
_PARTS, _HELD_OUT_EVERY = 20, 5
# Steps take about 700 bytes each. Those of a longer log are laid out anew for each run.
_MOST_STEPS_KEPT = 200_000
_SAME_TIME = 1e-4
_FEWEST_FIXES = 20


class Leg(NamedTuple):
    """A stretch by its times: its ends, and when the heading was found."""

    begin: float
    end: float
    found: float | None
    start: Start


def lay_out(recording: Recording, settings: Settings, rate: float | None) -> PreparedLog:
    """With the IMU thinned to no less than `rate` (Hz), and a step at each reference time used."""
    log = prepare(recording.imu, recording.gnss, settings, **recording.aids)
    imu = log.imu if rate is None else ImuSignal(log.imu.thinned(rate), 0.0)
    time = imu.time
    if recording.reference is not None:
        wanted = _reference(recording.reference, log).time
        time = np.union1d(time, wanted[np.abs(time[_nearest(time, wanted)] - wanted) > _SAME_TIME])
    if np.array_equal(time, log.imu.time):
        return log
    values = imu.at(time)
    thinned = ImuLog(time + log.epoch, values[:, :3], values[:, 3:])
    return prepare(thinned, recording.gnss, settings, **recording.aids)


def find_legs(log: PreparedLog, settings: Settings, method: Method) -> list[Leg]:
    """The stretches whose heading is known, or all if none's is."""
    fixes = log.reading_steps["gnss_position"]
    legs = [
        Leg(log.time[stretch.first], log.time[stretch.stop - 1], stretch.found, stretch.start)
        for stretch in align(log, settings, filter=method.filter, frame=method.frame)
        if np.ptp(np.searchsorted(fixes, [stretch.first, stretch.stop])) >= _FEWEST_FIXES
    ]
    if not legs:
        raise InputError(
            f"Tuning needs at least {_FEWEST_FIXES} fixes within an unbroken IMU log, and does "
            "well with some minutes of varied motion: record a longer one."
        )
    return [leg for leg in legs if leg.found is not None] or legs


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
        rows = {}
        for name, whole in self.rows.items():
            mine = (whole.step >= first * CHUNK) & (whole.step < stop * CHUNK) & (whole.weight > 0)
            part = _take(whole, np.flatnonzero(mine))
            rows[name] = part._replace(step=part.step - first * CHUNK)
        tape = dataclasses.replace(self.tape, chunks=self.tape.chunks[first:stop], resume=resume)
        return _track(tape, self.objective, rows)


def make_tracks(
    recording: Recording, log: PreparedLog, legs: list[Leg], objective: AnyObjective, method: Method
) -> Iterator[Track]:
    """One for each leg."""
    reference = None if recording.reference is None else _reference(recording.reference, log)
    needs_reference = isinstance(objective, objectives.ReferenceObjective)
    for leg in legs:
        seen, weights = log, {}
        if isinstance(objective, objectives.OutageLikelihood):
            seen, weights = _with_outages(log, leg, objective)
        seen = one_action_each(seen)
        first = int(np.searchsorted(seen.time, leg.begin))
        last = int(np.searchsorted(seen.time, leg.end, "right")) - 1
        marks = {
            name: (steps, weights.get(name, np.ones(len(steps))), None)
            for name, steps in seen.reading_steps.items()
            if name not in ASSUMED_AIDS
        }
        if needs_reference or not isinstance(objective, objectives.Objective):
            times = np.arange(0.0, leg.end) if reference is None else reference.time
            steps = np.searchsorted(seen.time, log.time[_nearest(log.time, times)], "right") - 1
            marks["estimate"] = (steps, np.ones(len(times)), reference)  # type: ignore[assignment]
        rows = {}
        for name, (steps, weight, path) in marks.items():
            time = seen.time[steps]
            part = ((time - leg.begin) / (leg.end - leg.begin) * _PARTS).astype(int)
            held_out = part % _HELD_OUT_EVERY == _HELD_OUT_EVERY - 2
            inside = np.flatnonzero((steps >= first) & (steps <= last))
            rows[name] = _take(_Rows(steps - first, time, weight, held_out, path), inside)
        chunks: list[Any] = [
            functools.partial(
                seen.steps, at, min(at + CHUNK, last + 1), size=CHUNK, fresh=at == first
            )
            for at in range(first, last + 1, CHUNK)
        ]
        if len(log) <= _MOST_STEPS_KEPT:
            chunks = [functools.cache(chunk) for chunk in chunks]
        if not needs_reference or len(rows["estimate"].step):
            yield _track(Tape(chunks, {}, leg.start, method), objective, rows)


def _track(tape: Tape, objective: AnyObjective, rows: dict[str, _Rows]) -> Track:
    """Rows are padded to a power of two, so that the objective compiles for few shapes."""
    padded = {}
    for name, part in rows.items():
        if count := len(part.step):
            index = np.arange(2 ** math.ceil(math.log2(max(count, 256))))
            part = _take(part, np.minimum(index, count - 1))
            padded[name] = part._replace(weight=part.weight * (index < count))
    steps = {name: part.step for name, part in padded.items()}
    return Track(dataclasses.replace(tape, rows=steps), objective, padded)


def _with_outages(
    log: PreparedLog, leg: Leg, outages: objectives.OutageLikelihood
) -> tuple[PreparedLog, dict[str, np.ndarray]]:
    """The log without the withheld fixes, and the weights of those that remain."""
    readings, steps, weights = dict(log.readings), dict(log.reading_steps), {}
    for name in {"gnss_position", "gnss_velocity"} & readings.keys():
        since = readings[name].time - (leg.begin if leg.found is None else leg.found)
        withheld = (since > 0) & (since % outages.period > outages.period - outages.seconds)
        kept = np.flatnonzero(~withheld)
        readings[name], steps[name] = _take(readings[name], kept), steps[name][kept]
        weights[name] = np.where(np.diff(kept, prepend=-1) > 1, outages.weight, 1.0)
    return dataclasses.replace(log, readings=readings, reading_steps=steps), weights


def _reference(reference: Trajectory, log: PreparedLog) -> Trajectory:
    """Its first row in each second that the IMU covers, in the log's time."""
    time = reference.time - log.epoch
    before = np.searchsorted(log.imu.time, time, "right") - 1
    covered = (time >= 0) & (time <= log.imu.time[-1]) & ~np.isin(before, log.imu.holes)
    if not len(rows := np.flatnonzero(covered)):
        raise InputError("The reference has no row within the IMU's log: check its time base.")
    rows = rows[np.unique(np.floor(time[rows]), return_index=True)[1]]
    return dataclasses.replace(_take(reference, rows), time=time[rows])


def _take(table: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda column: column[rows], table)


def _nearest(grid: np.ndarray, time: np.ndarray) -> np.ndarray:
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, time)
