"""Runs the navigator's own compiled program on a thinned log, under one account after another."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.state import Status
from gekf_jax.navigation.alignment import SEARCH_RATE, Aligner, Stretch
from gekf_jax.navigation.chunks import CHUNK, Chunk, Filtered, filter_chunk, navigator_for
from gekf_jax.navigation.evidence.account import Account
from gekf_jax.navigation.evidence.outcome import MARGIN, NAVIGATED, Outcome, Part, Residuals, Track
from gekf_jax.navigation.layout import prepare, thin
from gekf_jax.navigation.outages import Outage
from gekf_jax.navigation.prepared import PreparedLog
from gekf_jax.navigation.solution import history_columns
from gekf_jax.navigation.spans import inside
from gekf_jax.navigator.drive import drive
from gekf_jax.navigator.steps import Steps
from gekf_jax.records import ImuLog, Recording

# A layout bridges this much change in a delay (s) by extrapolation.
_BRIDGED = 0.1
# A start that was found in a site stays well inside its sigmas if that turns by this much (rad).
_BRIDGED_TURN = 0.01
# The tracks keep one step in so many.
_TRACK_STRIDE = 8
# The steps of so many chunks are kept for the next run, at about 1 MB each.
_KEPT_CHUNKS = 48


class _Layout(NamedTuple):
    """A log prepared for an `account`, in full and thinned, and some chunks of the second."""

    account: Account
    log: PreparedLog
    coarse: PreparedLog
    chunks: dict[tuple[int, int, bool], Steps]


class Examiner:
    """Filters a recording under any account of it. `log` is as prepared for the `given` one.

    Attributes:
        first: the outcome under that account.
        steps_taken: by all the runs so far, those of the searches for a start aside.
    """

    def __init__(
        self,
        recording: Recording,
        outages: Sequence[Outage],
        log: PreparedLog,
        given: Account,
        filter: ErrorDefinition,
        frame: str,
    ) -> None:
        self.recording = recording
        self._outages = outages
        self._filter = filter
        self._frame = frame
        self._given = _Layout(given, log, thin(log, SEARCH_RATE, given.settings), {})
        self._others: list[_Layout] = []
        self._usual: dict[str, Residuals] | None = None
        self.steps_taken = 0
        self.first = self.afresh(given)

    def judge_against(self, outcome: Outcome) -> None:
        """Readings that later accounts leave out are held to the sigmas that they have there."""
        usual = {}
        for name, rows in outcome.residuals.items():
            earlier = (self._usual or {}).get(name)
            wrong = inside(outcome.log.left_out, name, rows.time)
            is_whole = not wrong.any() and not outcome.wrong_channels(name)
            usual[name] = rows if is_whole or earlier is None else earlier
        self._usual = usual

    def afresh(self, account: Account, until: float = math.inf) -> Outcome:
        """With a new search for the start."""
        layout = self._layout(account)
        segments = self._aligner(layout, account).segments(until)
        return self._run(layout, account, segments, [], until)

    def again(
        self, old: Outcome, account: Account, since: float = -math.inf, until: float = math.inf
    ) -> Outcome:
        """From the start that `old` has, for an account that differs only after `since` (s)."""
        own = [one for one in (self._given, *self._others) if one.log.time is old.log.time]
        # With room to spare, so that the nudge of a delay never needs another layout.
        if not own or not _serves(own[0], account, 1.5 * _BRIDGED):
            return self.afresh(account, until)
        layout = own[0]
        segments = old.segments
        for time in sorted(set(account.restarts) - set(old.account.restarts)):
            segments = self._aligner(layout, account).restarted(segments, time)
        shared = [part for part in old.parts if layout.coarse.time[part.stop - 1] < since]
        return self._run(layout, account, segments, shared, until)

    def _aligner(self, layout: _Layout, account: Account) -> Aligner:
        log = layout.log.without(account.left_out, account.restarts)
        coarse = layout.coarse.without(account.left_out, account.restarts)
        return Aligner(log, coarse, account.settings, self._filter, self._frame)

    def _layout(self, account: Account) -> _Layout:
        for layout in (self._given, *self._others):
            if _serves(layout, account, _BRIDGED):
                return layout
        imu = _multiplied(self.recording.imu, account.imu_factors)
        recording = dataclasses.replace(self.recording, imu=imu)
        log = prepare(recording, account.settings, outages=self._outages)
        layout = _Layout(account, log, thin(log, SEARCH_RATE, account.settings), {})
        self._others = [layout, *self._others[:2]]
        return layout

    def _run(
        self,
        layout: _Layout,
        account: Account,
        segments: list[Stretch],
        shared: list[Part],
        until: float,
    ) -> Outcome:
        log = layout.log.without(account.left_out, account.restarts)
        coarse = layout.coarse.without(account.left_out, account.restarts)
        last = min(int(np.searchsorted(coarse.time, until)), len(coarse) - 1)
        done = {(part.first, part.stop): part for part in shared}
        parts: list[Part] = []
        for segment in segments:
            edges = np.append(log.time, np.inf)[[segment.first, segment.stop]]
            first, stop = np.searchsorted(coarse.time, edges - 1e-9).tolist()
            carry = None
            chunks: list[tuple[int, int, bool]] = []
            for at in range(first, min(stop, last + 1), CHUNK):
                rows = at, min(at + CHUNK, stop)
                if not chunks and rows in done:
                    parts.append(done[rows])
                    carry = done[rows].after
                else:
                    chunks.append((*rows, at == first))
            if chunks:
                navigator = navigator_for(
                    account.settings, segment.start, self._filter, self._frame
                )
                steps = (_chunk(layout, coarse, *rows) for rows in chunks)
                advance = functools.partial(filter_chunk, navigator)
                for filtered in drive(advance, carry, steps):
                    parts.append(_part(coarse, segment, filtered.fetched()))
                self.steps_taken += CHUNK * len(chunks)
        return Outcome(account, log, segments, parts, until, self._usual)


def _serves(layout: _Layout, account: Account, bridged: float) -> bool:
    if layout.account.imu_factors != account.imu_factors:
        return False
    if account.settings is layout.account.settings:
        return True
    if account.settings.site.heading != layout.account.settings.site.heading:
        turn = abs(account.settings.site.heading - layout.account.settings.site.heading)
        if turn > _BRIDGED_TURN:
            return False
    aids = account.settings.aids()
    moved = [abs(aids[name].delay - aid.delay) for name, aid in layout.log.aids.items()]
    return max(moved) <= bridged


def _multiplied(imu: ImuLog, factors: tuple[float, float]) -> ImuLog:
    if factors == (1.0, 1.0):
        return imu
    channels = np.repeat(factors, 3)
    return dataclasses.replace(
        imu,
        gyro=factors[0] * imu.gyro,
        accel=factors[1] * imu.accel,
        excess=None if imu.excess is None else channels * imu.excess,
        vibration=None if imu.vibration is None else np.abs(channels) * imu.vibration,
    )


def _chunk(layout: _Layout, coarse: PreparedLog, first: int, stop: int, fresh: bool) -> Chunk:
    key = first, stop, fresh
    steps = layout.chunks.get(key)
    if steps is None:
        steps = layout.coarse.steps(first, stop, size=CHUNK, fresh=fresh)
        if len(layout.chunks) < _KEPT_CHUNKS:
            layout.chunks[key] = steps
    return Chunk(first, stop, coarse.marked(steps))


def _part(coarse: PreparedLog, segment: Stretch, chunk: Filtered) -> Part:
    result = chunk.result
    is_sound = int(result.status) == Status.OK
    residuals = {}
    for name, innovations in result.saved[1].items():
        own = slice(*np.searchsorted(coarse.reading_steps[name], [chunk.first, chunk.stop]))
        rows = coarse.reading_steps[name][own] - chunk.first
        picked = jax.tree.map(lambda column, rows=rows: np.asarray(column)[rows], innovations)
        # A run that has failed explains none of its readings.
        cost = np.where(is_sound, -picked.log_likelihood, np.nan)
        cost = np.nan_to_num(cost, nan=MARGIN**2, posinf=MARGIN**2)
        with np.errstate(invalid="ignore"):
            columns = history_columns(picked)
        residuals[name] = Residuals(coarse.readings[name].time[own], **columns, cost=cost)
    rows = np.arange(0, chunk.stop - chunk.first, _TRACK_STRIDE)
    time = coarse.time[chunk.first + rows]
    sigma = np.hstack([chunk.sigma[name][rows] for name in NAVIGATED])
    sigma[:, -1] = np.maximum(sigma[:, -1], segment.heading_sigma(time))
    geodetic, velocity, attitude = (chunk.values[name][rows] for name in NAVIGATED)
    track = Track(time, geodetic, velocity, attitude, sigma)
    return Part(chunk.first, chunk.stop, dataclasses.replace(result, saved=None), residuals, track)
