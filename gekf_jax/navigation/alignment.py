"""Start-up with no attitude given: search ahead for the heading, and carry it back to the start."""

import dataclasses
import math
from collections.abc import Iterator

import jax
import numpy as np
from scipy.spatial.transform import Rotation

from gekf_jax.navigation import bank
from gekf_jax.navigation.guess import guess_start
from gekf_jax.navigation.layout import PreparedLog, lay_out
from gekf_jax.navigation.model import Start
from gekf_jax.navigation.sampling import ImuSignal
from gekf_jax.navigation.settings import Settings

FOUND_HEADING = math.radians(8)
_SEARCH_RATE = 40.0
# A bank that has moved this long (s) and learnt nothing has drifted, and gives way to a new one.
_PATIENCE, _OVERLAP = 60.0, 15.0
_LEARNING = math.radians(45)
# A car shows its forward axis over this distance (m), counting only speeds above _ROLLING (m/s).
_DISTANCE, _ROLLING = 30.0, 0.3
# Motion that began this long (s) before the first fix is no part of the start.
_LONGEST_WAIT = 3.0


@dataclasses.dataclass(frozen=True)
class Stretch:
    """Steps `first` up to `stop` of a prepared log, which one run of the filter covers.

    Attributes:
        start: for `forward`, at the end of step `first`.
        found: when the data had given the heading, in seconds from the first IMU sample; or None.
        search_time: the times at which the bank was looked at, s.
        search_sigma: how well the data up to each of those times gave the heading, rad.
    """

    first: int
    stop: int
    start: Start
    found: float | None
    search_time: np.ndarray
    search_sigma: np.ndarray

    def heading_sigma(self, time: np.ndarray) -> np.ndarray:
        """The least that an honest heading sigma can be at each time, rad."""
        sigma = np.append(bank.UNKNOWN_HEADING, self.search_sigma)
        sigma = sigma[np.searchsorted(self.search_time, time, "right")]
        return sigma if self.found is None else np.where(time < self.found, sigma, 0.0)


def align(log: PreparedLog, settings: Settings) -> list[Stretch]:
    """Find where and how to start. Most logs are one stretch.

    Another begins after a long hole in the IMU's log, and where the heading first shows after
    long motion that hid it, such as a hover. Parts of the log with no fix are in no stretch.
    """
    coarse, stretches = _coarse_log(log, settings), []
    for first, stop in log.pieces:
        fixes = log.reading_steps["gnss_position"]
        if len(mine := fixes[(fixes >= first) & (fixes < stop)]):
            stretches += _align_piece(log, coarse, settings, first, int(mine[0]), stop)
    return stretches


def _coarse_log(log: PreparedLog, settings: Settings) -> PreparedLog:
    """The log at a lower rate, with only the aids that tell the heading and need no mounting."""
    stamped = {
        name: (rows.time, rows.value, rows.sigma)
        for name, rows in log.readings.items()
        if name in ("gnss_position", "gnss_velocity", "heading")
    }
    imu = ImuSignal(log.imu.thinned(_SEARCH_RATE), 0.0)
    free = settings.replace(vehicle={"kind": "free"})
    return lay_out(log.epoch, imu, log.fixes, log.blocks, stamped, free)


def _align_piece(
    log: PreparedLog, coarse: PreparedLog, settings: Settings, first: int, fix: int, stop: int
) -> list[Stretch]:
    given = settings.start.attitude if first == 0 else None
    unseen = np.sum(np.diff(log.time[first : fix + 1]) * ~log.is_still(log.time[first:fix]))
    begin = first if unseen <= _LONGEST_WAIT or given is not None else fix
    opening = _unaligned(log, first, stop) if begin > first else None
    patience = _PATIENCE
    while True:
        stretch, resume = _search(log, coarse, settings, begin, stop, given, patience)
        opening = opening or stretch
        if stretch.found is not None and begin > first:
            return [dataclasses.replace(opening, stop=begin), stretch]
        if stretch.found is not None or resume is None:
            return [opening] if opening.first == begin else [_forgetting(opening)]
        begin, patience = int(np.searchsorted(log.time, resume)), 1.25 * patience
        opening = _forgetting(opening)


def _forgetting(stretch: Stretch) -> Stretch:
    return dataclasses.replace(stretch, search_time=np.zeros(0), search_sigma=np.zeros(0))


def _unaligned(log: PreparedLog, first: int, stop: int) -> Stretch:
    return Stretch(first, stop, guess_start(log, first, 1)[0], None, np.zeros(0), np.zeros(0))


def _search(
    log: PreparedLog,
    coarse: PreparedLog,
    settings: Settings,
    first: int,
    stop: int,
    given: np.ndarray | None,
    patience: float,
) -> tuple[Stretch, float | None]:
    """One bank from step `first`. If it gives up, also the time at which to try another."""
    start, attitudes = guess_start(log, first, bank.HYPOTHESES)
    mounting = settings.vehicle.mounting
    needs_mounting = settings.vehicle.kind == "car" and mounting is None
    if mounting is not None:
        start = _mounted(start, Rotation.from_euler("xyz", mounting))
    if given is not None:
        attitudes = Rotation.from_euler("xyz", np.tile(given, (bank.HYPOTHESES, 1)))
        doubt = dataclasses.replace(start.doubt, attitude_sigma=np.zeros(3))
        start = dataclasses.replace(start, attitude=attitudes[0].as_quat(), doubt=doubt)
        if not needs_mounting:
            return Stretch(first, stop, start, log.time[first], np.zeros(0), np.zeros(0)), None
    times, glances, weights = [], [], []
    found = log.time[first] if given is not None else None
    resume, travel = None, _Travel()
    span = (log.time[first], log.time[stop - 1])
    for time, moving, glance in _run_bank(coarse, settings, start, attitudes, *span):
        times.append(time)
        glances.append(glance)
        weights.append(bank.weights(glance, moving))
        best = int(weights[-1][-1].argmax())
        sigma = bank.spread(glance, weights[-1], best)
        settled = found is not None
        if given is None and sigma[-1] > 2 * FOUND_HEADING:
            found, settled, travel = None, False, _Travel()
        elif found is None and sigma[-1] < FOUND_HEADING:
            found = time[np.flatnonzero(np.append(True, sigma >= FOUND_HEADING))[-1]]
        if found is not None:
            travel.add(glance, best, time, found)
        if settled and (travel.distance > _DISTANCE or not needs_mounting):
            break
        if found is None and moving[-1] > patience and sigma[-1] > _LEARNING:
            resume = time[-1] - _OVERLAP
            break
    history = jax.tree.map(lambda *parts: np.concatenate(parts), *glances)
    if given is None and np.isfinite(error := history.start_error[-1, best]).all():
        attitude = attitudes[best] * Rotation.from_rotvec(error)
        start = dataclasses.replace(start, attitude=attitude.as_quat())
    if needs_mounting and travel.distance > _DISTANCE / 3:
        start = _mounted(start, travel.mounting())
    sigma = bank.spread(history, np.concatenate(weights), best)
    return Stretch(first, stop, start, found, np.concatenate(times), sigma), resume


def _run_bank(
    log: PreparedLog, settings: Settings, start: Start, guesses: Rotation, begin: float, end: float
) -> Iterator[tuple[np.ndarray, np.ndarray, bank.Glance]]:
    """Chunk by chunk: the times of the glances, the seconds spent moving by then, the glances."""
    first, last = np.searchsorted(log.time, [begin - 1e-9, end - 1e-9]).tolist()
    # Half the spacing of the guesses, so that neighbours overlap.
    sigma = np.radians([5.0, 5.0, 180 / bank.HYPOTHESES])
    settings = settings.replace(start={"attitude": None, "attitude_sigma": sigma})
    settings = dataclasses.replace(settings, vehicle=Settings().vehicle)
    runs, moved = None, 0.0
    for at in range(first, last + 1, bank.CHUNK):
        steps = log.steps(at, min(at + bank.CHUNK, last + 1), size=bank.CHUNK, fresh=at == first)
        if runs is None:
            runs = bank.open_bank(settings, steps, start, guesses.as_quat())
        runs, glance = bank.advance_bank(settings, steps, start, runs)
        moving = moved + np.cumsum(steps.dt * (1 - steps.still))
        moved, looks = moving[-1], slice(bank.GROUP - 1, None, bank.GROUP)
        yield steps.time[looks], moving[looks], jax.device_get(glance)


def _mounted(start: Start, mounting: Rotation) -> Start:
    return dataclasses.replace(start, mounting=mounting.as_quat(), mounted=np.array(True))


class _Travel:
    """Which way a vehicle has moved, and which way was down, in the IMU's axes."""

    def __init__(self) -> None:
        self.distance, self._axes = 0.0, np.zeros((3, 3))
        self._net, self._down = np.zeros(3), np.zeros(3)

    def add(self, glance: bank.Glance, chosen: int, time: np.ndarray, since: float) -> None:
        velocity = glance.velocity_body[:, chosen]
        speed = np.linalg.norm(velocity, axis=1)
        if (rows := (time >= since) & (speed > _ROLLING)).any():
            self.distance += speed[rows].sum() * np.diff(time).mean()
            self._axes += velocity[rows].T @ velocity[rows]
            self._net += velocity[rows].sum(axis=0)
            attitudes = Rotation.from_quat(glance.attitude[rows, chosen])
            self._down += attitudes.inv().apply([0.0, 0.0, 1.0]).sum(axis=0)

    def mounting(self) -> Rotation:
        """Forward is the line of travel, in the direction that most of it took."""
        forward = np.linalg.eigh(self._axes)[1][:, -1]
        forward *= np.copysign(1.0, forward @ self._net)
        right = np.cross(self._down, forward)
        right /= np.linalg.norm(right)
        return Rotation.from_matrix([forward, right, np.cross(forward, right)])
