"""The readers' checks, for data that come one at a time and cannot be sorted first."""

import collections
import math

import numpy as np

from gekf_jax.navigation.prepared import LONGEST_GAP
from gekf_jax.screening import limits
from gekf_jax.screening.repeats import RepeatWatch

# As in a file, this many samples in a row may have wild stamps.
_MOST_STRAYS = 5
# A reading that comes this long (s) before the IMU reaches its stamp is on another clock.
_MOST_EARLY = 60.0

# How often each thing has happened, by its description.
Problems = collections.Counter[str]


class SampleCheck:
    """Passes the IMU's samples on in rising order of time, without those that cannot be right.

    A stamp that leaps ahead is either a gap or a wild stamp, and only later samples can tell. So
    its sample is held until they do.

    Attributes:
        longest_step: a longer step between stamps is a leap, s.
        clock_restarted: whether the samples just passed on begin a new, earlier time base.
    """

    def __init__(self, problems: Problems, patience: float) -> None:
        self._problems = problems
        self._patience = patience
        self._last_time = -math.inf
        self._held: list[np.ndarray] = []
        self._behind: tuple[float, float] | None = None
        self.longest_step = LONGEST_GAP
        self.clock_restarted = False

    @property
    def awaits_restart(self) -> bool:
        """Whether the held samples, if they are right, follow a gap that is too long to bridge."""
        return bool(self._held) and self._held[0][0] - self._last_time > LONGEST_GAP

    def add(self, sample: np.ndarray) -> list[np.ndarray]:
        """Take a time and six channels, and return the samples that are now known to be sound."""
        time, *channels = sample.tolist()
        self.clock_restarted = False
        if limits.is_impossible_sample(channels):
            self._problems["IMU samples dropped for a value beyond the range of any IMU"] += 1
            return []
        if time <= self._last_time:
            return self._add_earlier(sample)
        self._behind = None
        if not self._held and time - self._last_time <= self.longest_step:
            self._last_time = time
            return [sample]
        while self._held and self._held[-1][0] > time:
            self._drop_held()
        if self._held and self._held[-1][0] == time:
            self._problems["IMU samples dropped because their stamps did not increase"] += 1
            return []
        self._held.append(sample)
        if len(self._held) <= self._witnesses_needed():
            return []
        return self._release()

    def flush(self) -> list[np.ndarray]:
        """The held samples, when no more will come. A few far after the rest are strays."""
        while self.awaits_restart:
            self._drop_held()
        return self._release()

    def _witnesses_needed(self) -> int:
        """How many later samples must bear out the first that is held."""
        leap = self._held[0][0] - self._last_time
        if leap <= self.longest_step or leap == math.inf:
            return 0
        return _MOST_STRAYS if leap > LONGEST_GAP else 1

    def _release(self) -> list[np.ndarray]:
        released = self._held[:1]
        if not released:
            return []
        later = self._held[1:]
        self._held = []
        self._last_time = float(released[0][0])
        # Each of the others may be a leap in its turn.
        for sample in later:
            released += self.add(sample)
        return released

    def _drop_held(self) -> None:
        self._held.pop()
        self._problems["IMU samples dropped for a wild time stamp"] += 1

    def _add_earlier(self, sample: np.ndarray) -> list[np.ndarray]:
        """Drop it, unless the stamps have gone on steadily from far back, as after a reset."""
        time = float(sample[0])
        since = time
        if self._behind is not None and 0 < time - self._behind[1] <= LONGEST_GAP:
            since = self._behind[0]
        self._behind = since, time
        if time - since <= self._patience or self._last_time - time <= LONGEST_GAP:
            self._problems["IMU samples dropped because their stamps did not increase"] += 1
            return []
        self._last_time = time
        self._held = []
        self._behind = None
        self.clock_restarted = True
        return [sample]


class FixCheck:
    """Tells the fixes that a receiver did not measure. `near` is where the start is, if known."""

    def __init__(self, problems: Problems, near: np.ndarray | None) -> None:
        self._problems = problems
        self._near = near
        self._repeats = RepeatWatch()

    def passes(self, time: float, geodetic: np.ndarray, velocity: np.ndarray, speed: float) -> bool:
        """Whether to use a fix. `speed` is the navigator's own (m/s), or zero."""
        latitude, longitude, _ = geodetic.tolist()
        is_placeholder = limits.is_zeros(latitude, longitude) and not self._is_near_origin()
        if is_placeholder or limits.is_off_the_earth(latitude, longitude):
            self._problems["fixes dropped for a position of 0°, 0° or off the Earth"] += 1
            return False
        if self._repeats.is_stale(time, geodetic, velocity, speed):
            self._problems["fixes dropped because they only repeated the one before"] += 1
            return False
        if math.isnan(latitude + longitude):
            return False
        self._near = geodetic
        return True

    def _is_near_origin(self) -> bool:
        return self._near is not None and limits.is_near_origin(self._near[None])


class ClockCheck:
    """Tells the readings that are stamped well ahead of the IMU, though they come in step with it.

    Readings that are fed in bulk, ahead of their samples, are no fault.
    """

    def __init__(self, problems: Problems, lag: float) -> None:
        self._problems = problems
        self._lag = lag
        # By label, the IMU's time when the last sound reading came.
        self._fed_at: dict[str, float] = {}

    def passes(self, label: str, time: float, now: float) -> bool:
        """Whether to keep a reading that was true at `time`, with the IMU at `now` (s)."""
        early = time - now
        is_bulk = now == -math.inf or self._fed_at.get(label) == now
        if is_bulk or early <= self._lag:
            self._fed_at[label] = now
            return True
        cause = "stamped well ahead of the IMU, as if on another clock"
        if early > _MOST_EARLY:
            self._problems[f"{label} dropped because they were {cause}"] += 1
            return False
        self._problems[f"{label} that were {cause}"] += 1
        self._fed_at[label] = now
        return True
