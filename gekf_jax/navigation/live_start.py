"""The live navigator's search for its start, which is repeated until the heading stands."""

import math
from typing import NamedTuple

from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.navigation.alignment import align
from gekf_jax.navigation.layout import PreparedLog
from gekf_jax.navigator.model import Alignment
from gekf_jax.navigator.settings import Settings

# Seconds between searches.
_INTERVAL = 5.0
# A start needs this many seconds of fixes, and a heading must stand for this long.
_FIRST_FIXES = 3.0
_CONFIRMATION = 5.0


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
        self.active = True
        self.heading_found = False

    def look(self, log: PreparedLog, at_end: bool, running: bool) -> FoundStart | None:
        """A better start than so far, if there is one. A `running` filter needs no other guess."""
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
        if now < max(fixes[0] + _FIRST_FIXES, self._searched + _INTERVAL) and not at_end:
            return None
        if log.time[0] > 0:  # a given attitude is that of the very first sample
            settings = settings.replace(start={"roll_pitch_yaw": None})
        segment = align(log, settings, filter=self._filter, frame=self._frame)[-1]
        self._searched = now
        found = math.inf if segment.found is None else segment.found
        if running and found > now:
            return None
        lacks_mounting = settings.vehicle.kind == "car" and not segment.start.mounted
        self.active = found + _CONFIRMATION > now or lacks_mounting
        self.heading_found = found <= now
        return FoundStart(settings, segment.start, log.time[segment.first])
