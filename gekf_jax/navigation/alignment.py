"""Start-up with no attitude given: search ahead for the heading, and carry it back to the start."""

import dataclasses
import math

import numpy as np
from scipy.spatial.transform import Rotation

from gekf_jax.compat.models import with_own_models
from gekf_jax.devices import on_cpu_unless_chosen
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.geometry import earth
from gekf_jax.geometry.host import moved_level, offsets
from gekf_jax.navigation.bank import LEARNING, UNKNOWN_HEADING, Bank
from gekf_jax.navigation.chunks import chunks_of, filter_log, navigator_for
from gekf_jax.navigation.guess import guess_mounting, guess_start, turned_to, without_hidden_bias
from gekf_jax.navigation.layout import thin
from gekf_jax.navigation.prepared import PreparedLog
from gekf_jax.navigation.spans import inside
from gekf_jax.navigator.model import Alignment
from gekf_jax.navigator.settings import Settings
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.transformations import FOR_LOGS, require_untransformed

# The heading counts as found once its sigma has been this small for at least this long (s).
_FOUND = math.radians(8)
_CONFIRMATION = 5.0
SEARCH_RATE = 25.0
# Each levelling squares the error of the tilt, in radians.
_LEVELLINGS = 2
# Gyrocompassing takes about this long (s). It is done again from each result, with these sigmas.
_GYROCOMPASSING = 300.0
_SETTLED_SIGMAS = np.radians([3.0, 0.5])
# A start from the log's own data has this many times their sigma, and so counts them 4% twice.
_LOOSENESS = 5.0
# A bank that has moved this long (s) and learnt nothing has drifted, and gives way to a new one.
_PATIENCE = 60.0
_OVERLAP = 15.0
# A bank that was once this sure has seen a manoeuvre, and not chance.
_ROUGH = math.radians(30)
# This much rest (s) before the first motion is enough for a search to learn the gyro's bias.
_REST = 20.0
# A car shows its forward axis over this distance (m).
_DISTANCE = 30.0
# Motion that began this long (s) before the first fix is no part of the start.
_LONGEST_WAIT = 3.0


@dataclasses.dataclass(frozen=True)
class Stretch:
    """Steps `first` up to `stop` of a prepared log, which one run of the filter covers.

    Attributes:
        start: for a `Navigator`, at the end of step `first`.
        found: when the data had given the heading, in seconds from the first IMU sample; or None.
        search: rows of a time (s), and the 1σ to which the data up to it gave the heading (rad).
    """

    first: int
    stop: int
    start: Alignment
    found: float | None = None
    search: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 2)))

    def heading_sigma(self, time: np.ndarray) -> np.ndarray:
        """The least that an honest heading sigma can be at each time, rad."""
        sigma = np.append(UNKNOWN_HEADING, self.search[:, 1])
        sigma = sigma[np.searchsorted(self.search[:, 0], time, "right")]
        return sigma if self.found is None else np.where(time < self.found, sigma, 0.0)


@on_cpu_unless_chosen()
def align(
    log: PreparedLog,
    settings: Settings,
    *,
    filter: str | ErrorDefinition = "gekf",
    frame: str = "ecef",
) -> list[Stretch]:
    """Find where and how to start. Most logs are one segment.

    Another begins after a long gap in the IMU's log, and where the heading first shows after
    long motion that hid it, such as a hover. Parts of the log with no fix are in no segment.

    Args:
        log: from `prepare`.
        settings: those that it was prepared with.
        filter: "gekf", "mekf", "mekf-reset" or "invariant", or an error definition of your own.
        frame: "ecef" or "ned".

    Returns:
        The segments in order, each with its range of steps and its start for a `Navigator`.
    """
    require_untransformed("align", FOR_LOGS, settings)
    settings = with_own_models(settings, log.own_models)
    return Aligner(log, thin(log, SEARCH_RATE, settings), settings, filter, frame).segments()


@dataclasses.dataclass(frozen=True)
class Aligner:
    """Searches the `coarse` log for the starts of the `log`."""

    log: PreparedLog
    coarse: PreparedLog
    settings: Settings
    filter: str | ErrorDefinition
    frame: str

    def segments(self, until: float = math.inf) -> list[Stretch]:
        """Those of the log up to the time `until` (s)."""
        end = int(np.searchsorted(self.log.time, until, "right"))
        segments = []
        for first, stop in self.log.pieces:
            segments += self._piece(first, min(stop, end))
        return segments

    def restarted(self, segments: list[Stretch], time: float) -> list[Stretch]:
        """The `segments` of a log that lacked this one's restart at `time` (s), with it."""
        cut = int(np.searchsorted(self.log.time, time))
        stop = dict(self.log.pieces)[cut]
        before = []
        for segment in segments:
            if segment.first < cut:
                found = None if segment.found is None or segment.found > time else segment.found
                before.append(
                    dataclasses.replace(segment, stop=min(segment.stop, cut), found=found)
                )
        after = [segment for segment in segments if segment.first >= stop]
        return before + self._piece(cut, stop) + after

    def _piece(self, first: int, stop: int) -> list[Stretch]:
        fixes = self.log.fix_steps
        fixes = fixes[(fixes >= first) & (fixes < stop)]
        if self.log.is_stated(first) and first < stop:
            fixes = np.append(first, fixes)
        if not len(fixes):
            return []
        first_fix = int(fixes[0])
        time = self.log.time
        given = self.settings.start.roll_pitch_yaw if first == 0 else None
        moved = np.diff(time[first : first_fix + 1]) @ ~self.log.is_still(time[first:first_fix])
        # A sensor of the velocity, such as a DVL, keeps the errors small however long the wait.
        can_wait = moved <= _LONGEST_WAIT or given is not None or self.log.speeds
        begin = first if can_wait else first_fix
        patience = _PATIENCE
        opening = None
        if begin > first:
            opening = Stretch(first, stop, guess_start(self.log, first).start)
        while True:
            # A later start would have no position.
            if time[fixes[-1]] < time[begin] + patience - _OVERLAP:
                patience = math.inf
            segment, retry = self._search(begin, stop, given, patience)
            closer = self._closer(segment, fixes[-1])
            if closer is not None:
                opening = opening or Stretch(first, stop, segment.start)
                return [dataclasses.replace(opening, stop=closer.first), closer]
            if opening is None and retry is None:
                is_reckoned = moved > _LONGEST_WAIT and self.log.speeds
                return [self._traced_back(segment, first_fix) if is_reckoned else segment]
            opening = opening or Stretch(first, stop, segment.start, None, segment.search)
            if segment.found is not None:
                return [dataclasses.replace(opening, stop=begin), segment]
            if retry is None:
                return [opening]
            begin = int(np.searchsorted(time, retry))
            patience = 1.25 * patience

    def _traced_back(self, segment: Stretch, first_fix: int) -> Stretch:
        """With its start moved to where dead reckoning from it ends at a late first fix.

        The guess is that fix's own place, which would put the rows before it off by all of the
        distance travelled.
        """
        edges = self.log.time[[segment.first, first_fix]]
        first, stop = np.searchsorted(self.coarse.time, edges - 1e-9).tolist()
        if segment.found is None or stop <= first:
            return segment
        start = segment.start
        navigator = navigator_for(self.settings, start, self.filter, self.frame)
        for part in filter_log(navigator, chunks_of(self.coarse, first, stop)):
            reached = part.values["position"][part.stop - part.first - 1]
        travelled = offsets(reached, start.geodetic)[:2]
        if not np.isfinite(travelled).all():
            return segment
        geodetic = np.append(moved_level(start.geodetic, -travelled), start.geodetic[2])
        return dataclasses.replace(segment, start=dataclasses.replace(start, geodetic=geodetic))

    def _closer(self, segment: Stretch, last_fix: int) -> Stretch | None:
        """A fresh start just before the heading shows, if long motion that hid it came first."""
        if segment.found is None:
            return None
        time, sigma = segment.search.T
        hidden = time[(sigma > LEARNING) & (time < segment.found)]
        if np.diff(hidden) @ ~self.log.is_still(hidden[1:]) < _PATIENCE + _OVERLAP:
            return None
        first = int(np.searchsorted(self.log.time, hidden[-1] - _OVERLAP))
        if first > last_fix:
            return None
        closer, _ = self._search(first, segment.stop, None, math.inf)
        if closer.found is not None:
            return closer
        # The first bank knows more, unless it has mistaken its own drift for a gyro bias.
        span = hidden[-1], segment.found + _PATIENCE
        is_likelier = self._log_likelihood(closer, *span) > self._log_likelihood(segment, *span)
        return closer if is_likelier else None

    def _log_likelihood(self, segment: Stretch, start: float, end: float) -> float:
        """Of the readings between two times (s), for a filter from the segment's start."""
        time = self.coarse.time
        edges = [self.log.time[segment.first], min(end, self.log.time[segment.stop - 1])]
        first, stop = np.searchsorted(time, edges).tolist()
        navigator = navigator_for(self.settings, segment.start, self.filter, self.frame)
        total = 0.0
        for part in filter_log(navigator, chunks_of(self.coarse, first, stop)):
            rows = np.flatnonzero(time[part.first : part.stop] >= start)
            for innovations in part.result.saved[1].values():
                total += np.asarray(innovations.log_likelihood)[rows].sum()
        return total

    def _search(
        self, first: int, stop: int, given: np.ndarray | None, patience: float
    ) -> tuple[Stretch, float | None]:
        """One bank from step `first`. If it gives up, also the time at which to try another."""
        log = self.log
        vehicle = self.settings.vehicle
        start, attitudes, up = guess_start(log, first)
        if vehicle.mounting is not None:
            start = _mounted(start, Rotation.from_euler("xyz", vehicle.mounting))
        needs_mounting = vehicle.kind == "car" and vehicle.mounting is None
        found = None
        if given is not None:
            attitudes = Rotation.from_euler("xyz", [given])
            found = log.time[first]
            added_sigma = dataclasses.replace(start.added_sigma, attitude_sigma=np.zeros(3))
            start = dataclasses.replace(
                start, attitude=attitudes[0].as_quat(), added_sigma=added_sigma
            )
            if not needs_mounting:
                return Stretch(
                    first, stop, turned_to(log, first, start, start.attitude), found
                ), None
        by_position = not any(
            sensor.gives_velocity or sensor.gives_heading or sensor.replaces
            for sensor in self._aids_at(first)
        )

        def bank_of(guesses: Rotation) -> Bank:
            starts = [turned_to(log, first, start, attitude) for attitude in guesses.as_quat()]
            return Bank(self.settings, starts, self.filter, self.frame, by_position)

        bank = bank_of(attitudes)
        begin = self._skip_rest(first, stop)
        end = log.time[stop - 1]
        begin, last = np.searchsorted(self.coarse.time, [begin - 1e-9, end - 1e-9]).tolist()
        is_under_way = not log.is_still(log.time[[first]])[0]
        gyrocompasses_under_way = self._finds_north and given is None and is_under_way
        if gyrocompasses_under_way:
            # Such a gyro reads the heading from a thousandth of a degree of tilt. The second-order
            # terms of a first tilt that is degrees off would swamp that.
            for _ in range(_LEVELLINGS):
                next(bank.search(chunks_of(self.coarse, begin, last + 1)))
                bank = bank_of(bank.levelled(log.time[first] + _CONFIRMATION))
        retry = None
        mounting = Rotation.identity()
        distance = 0.0
        for until in bank.search(chunks_of(self.coarse, begin, last + 1)):
            sigma = bank.heading_sigma()
            found = found if given is not None else _found(bank.time, sigma)
            if found is not None:
                if needs_mounting:
                    rows = bank.time >= found
                    track = bank.best_track()
                    mounting, distance = guess_mounting(
                        bank.time[rows], track.attitude[rows], track.velocity[rows]
                    )
                has_mounting = not needs_mounting or distance >= _DISTANCE
                if bank.time[-1] > _confirmed(bank, found) and has_mounting:
                    break
            elif _is_lost(bank, patience) and until <= last:
                retry = bank.time[-1] - _OVERLAP
                break
        if given is None:
            start = bank.refined(start, math.inf if found is None else _confirmed(bank, found), up)
            start = without_hidden_bias(log, first, start, self.settings.imu.gyro_bias_sigma)
        start = turned_to(log, first, start, start.attitude)
        if distance > _DISTANCE / 3:
            start = _mounted(start, mounting)
        if gyrocompasses_under_way and found is not None:
            start = self._settled(start, first, begin, last)
        if found is None and bank.seconds_moving[-1] > _PATIENCE:
            if sigma.min() > _ROUGH:  # what little it has gathered is as likely to be chance
                return Stretch(first, stop, start), retry
            # A filter from this start is no hypothesis of the bank, and may stray from the best.
            navigator = navigator_for(self.settings, start, self.filter, self.frame)
            parts = filter_log(navigator, chunks_of(self.coarse, begin, until))
            attitude = [part.values["attitude"] for part in parts]
            sigma = np.fmin(np.hypot(sigma, bank.angle_to(np.vstack(attitude))), UNKNOWN_HEADING)
            if retry is not None:
                sigma[-1] = UNKNOWN_HEADING
        return Stretch(first, stop, start, found, np.column_stack([bank.time, sigma])), retry

    def _settled(self, start: Alignment, first: int, begin: int, last: int) -> Alignment:
        """With the heading that some minutes of a good gyro give, and a sigma that keeps it there.

        A heading that wanders by degrees swings the velocity by more than such a filter allows
        for, and the filter then takes that for the Earth's rotation.
        """
        end = np.searchsorted(self.coarse.time, self.log.time[first] + _GYROCOMPASSING)
        for least in _SETTLED_SIGMAS:
            bank = Bank(self.settings, [start], self.filter, self.frame)
            for _ in bank.search(chunks_of(self.coarse, begin, int(min(end, last)) + 1)):
                pass
            start = bank.refined(start, math.inf)
            sigma = np.fmin(np.maximum(_LOOSENESS * bank.spread()[-1], least), np.pi)
            largest = start.largest_sigma
            attitude_sigma = np.append(largest.attitude_sigma[:2], sigma)
            largest = dataclasses.replace(largest, attitude_sigma=attitude_sigma)
            start = dataclasses.replace(start, largest_sigma=largest)
            start = turned_to(self.log, first, start, start.attitude)
        return start

    @property
    def _finds_north(self) -> bool:
        return bool(self.settings.imu.gyro_bias_sigma.min() < earth.ROTATION_RATE)

    def _aids_at(self, step: int) -> list[Sensor]:
        """Those that are not left out there."""
        log = self.log
        time = log.time[step : step + 1]
        return [aid for name, aid in log.aids.items() if not inside(log.left_out, name, time)[0]]

    def _skip_rest(self, first: int, stop: int) -> float:
        """When a search should begin. Rest changes nothing, and tells a MEMS gyro no heading."""
        rest = self.log.rest
        time = self.log.time[first]
        if self._finds_north or any(sensor.gives_heading for sensor in self._aids_at(first)):
            return time
        moving = rest.end[(rest.end > time) & ~rest.confirmed]
        return max(time, moving.min(initial=self.log.time[stop - 1]) - _REST)


def _found(time: np.ndarray, sigma: np.ndarray) -> float | None:
    """The first time that the sigma was small, with no relapse after it."""
    since = np.flatnonzero(np.append(True, sigma > 2 * _FOUND))[-1]
    small = np.flatnonzero(sigma[since:] < _FOUND)
    return float(time[since + small[0]]) if len(small) else None


def _is_lost(bank: Bank, patience: float) -> bool:
    """Whether the vehicle has moved for so long (s) since the bank had even a rough heading."""
    spread = bank.spread()
    moving = bank.seconds_moving
    return spread[-1] > LEARNING and moving[-1] - moving[spread < _ROUGH].max(initial=0) > patience


def _confirmed(bank: Bank, found: float) -> float:
    """When a heading has stood for long enough: the slower it was to show, the longer."""
    return found + max(_CONFIRMATION, float(np.interp(found, bank.time, bank.seconds_moving)))


def _mounted(start: Alignment, mounting: Rotation) -> Alignment:
    return dataclasses.replace(start, mounting=mounting.as_quat(), mounted=np.array(True))
