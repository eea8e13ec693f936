"""The live navigator's search for its start, which is repeated until the heading stands."""

import math
from typing import NamedTuple

import numpy as np

from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.navigation.alignment import align
from gekf_jax.navigation.prepared import PreparedLog
from gekf_jax.navigator.model import Alignment
from gekf_jax.navigator.settings import Settings

# Seconds between searches.
_INTERVAL = 5.0
# A start needs this many seconds of fixes, and a heading must stand for this long.
_FIRST_FIXES = 3.0
_CONFIRMATION = 5.0
# A change of velocity (m/s) that no receiver's noise hides, and that may thus show the heading.
_MANOEUVRE = 1.0


class FoundStart(NamedTuple):
    """What to filter with, from `time` (s) in the log."""

    settings: Settings
    alignment: Alignment
    time: float


class StartSearch:
    """A start that is `given` ends the search at the first look.

    Attributes:
        active: whether a better start may still come.
        heading_found: whether the latest start's heading is more than a guess.
    """

    def __init__(
        self, settings: Settings, filter: str | ErrorDefinition, frame: str, given: Alignment | None
    ) -> None:
        self._settings = settings
        self._filter = filter
        self._frame = frame
        self._given = given
        self._searched = -math.inf
        self._velocities: list[tuple[float, np.ndarray]] = []
        self.active = True
        self.heading_found = False

    def unaimed(self, time: float, velocity: np.ndarray) -> tuple[float, float]:
        """The level speed (m/s) and distance (m) gained of late on a heading that is a guess."""
        if self.heading_found or not self._velocities:
            return 0.0, 0.0
        since, before = self._velocities[0]
        gained = float(np.linalg.norm((velocity - before)[:2]))
        return gained, gained * max(time - since, 0.0) / 2

    def look(
        self, log: PreparedLog, at_end: bool, velocity: np.ndarray | None
    ) -> FoundStart | None:
        """A better start than so far, if there is one.

        `velocity` is that of the filter that is running, if one is. It needs no other guess.
        """
        if not self.active:
            return None
        now = log.time[-1]
        settings = self._settings
        if self._given is not None:
            self.active = False
            self.heading_found = True
            return FoundStart(settings, self._given, log.time[0])
        fixes = log.time[:1] if log.is_stated(0) else log.time[log.fix_steps]
        if not len(fixes):
            return None
        is_due = at_end or now >= max(fixes[0] + _FIRST_FIXES, self._searched + _INTERVAL)
        is_manoeuvre = velocity is not None and self.unaimed(now, velocity)[0] > _MANOEUVRE
        if velocity is not None:
            recent = [row for row in self._velocities if row[0] >= now - _INTERVAL]
            self._velocities = [*recent, (now, velocity)]
        if not (is_due or is_manoeuvre):
            return None
        if log.time[0] > 0:  # a given attitude is that of the very first sample
            settings = settings.replace(start={"roll_pitch_yaw": None})
        segment = align(log, settings, filter=self._filter, frame=self._frame)[-1]
        self._searched = now
        found = math.inf if segment.found is None else segment.found
        if velocity is not None and found > now:
            return None
        lacks_mounting = settings.vehicle.kind == "car" and not segment.start.mounted
        self.active = found + _CONFIRMATION > now or lacks_mounting
        self.heading_found = found <= now
        self._velocities = []
        return FoundStart(settings, segment.start, log.time[segment.first])
