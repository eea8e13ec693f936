"""The navigator sample by sample.

`navigate` looks a little ahead, to judge rest and to average the rates around a reading. So each
second the recent data are laid out just as it would lay them out. Steps that are old enough settle
for good, and the newer ones are filtered again. In between, each sample and reading is one step.
"""

import collections
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, PyTree

from gekf_jax import checks
from gekf_jax.checks import InputError
from gekf_jax.devices import on_cpu_unless_chosen
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.state import Status
from gekf_jax.ins.presets import error_definition
from gekf_jax.ins.state import require_frame, require_latitude
from gekf_jax.navigation import diagnosis
from gekf_jax.navigation.bank import UNKNOWN_HEADING
from gekf_jax.navigation.chunks import navigator_for
from gekf_jax.navigation.fixes import Fixes
from gekf_jax.navigation.inputs import columns_of_sensor, require_described, require_site
from gekf_jax.navigation.layout import lay_out
from gekf_jax.navigation.live_checks import ClockCheck, FixCheck, Problems, SampleCheck
from gekf_jax.navigation.live_filter import LiveFilter
from gekf_jax.navigation.live_start import StartSearch
from gekf_jax.navigation.live_witnesses import contradicted
from gekf_jax.navigation.offline import admit_unknown_heading
from gekf_jax.navigation.prepared import LONGEST_GAP, PreparedLog
from gekf_jax.navigation.recent import LiveReading, Recent, checked, checked_sample
from gekf_jax.navigation.sampling import ImuSignal
from gekf_jax.navigation.solution import Finding
from gekf_jax.navigator.model import Alignment
from gekf_jax.navigator.settings import Settings
from gekf_jax.screening.clipping import find_clipping
from gekf_jax.sensors.capabilities import Assumption, Channels, OnSite
from gekf_jax.sensors.gnss import AIDS, as_fixes
from gekf_jax.sensors.sensor import label_of
from gekf_jax.transformations import FOR_LOGS, require_untransformed

# Seconds between layouts.
_REFRESH = 1.0
# Seconds of data that judge a stop, and that a search for the start may use.
_HISTORY = 20.0
_SEARCH_HISTORY = 60.0
# A reading that is later than this (s) is not extrapolated: the steps since are taken again.
_EXTRAPOLATED = 0.3
# Rest is judged over 2¼ s, so a step settles no sooner than this lag and margin allow (s).
_LEAST_LAG = 2.0
_MARGIN = 0.5


class LiveEstimate(NamedTuple):
    """The navigator's estimate at one IMU sample: one row of a `Solution`, in SI.

    Attributes:
        time: the sample's stamp, s.
        geodetic: latitude, longitude (rad) and ellipsoidal height (m).
        velocity: north, east and down, m/s.
        attitude: the quaternion from NED to the body.
        estimates: the other states by name, as in `Solution.estimates`.
        sigma: the 1σ of all of those, as in `Solution.sigma`.
        heading_found: False while the yaw is a guess, which its sigma then shows.
    """

    time: float
    geodetic: np.ndarray
    velocity: np.ndarray
    attitude: np.ndarray
    estimates: dict[str, np.ndarray]
    sigma: dict[str, np.ndarray]
    heading_found: bool


class LiveNavigator:
    """`navigate`, fed one sample or reading at a time. It finds its own start.

    Args:
        settings: `Settings()` by default.
        sensors: the names of the further sensors that will be fed, such as "odometer". Those in
            `settings.sensors` count too.
        filter: as for `navigate`.
        frame: "ecef" or "ned".
        lag: how long after it was true a reading may still come (s); at least 2.
        start: `navigation.align(...)[0].start`, to skip the search. It holds at the first sample.
        on_settled: called with each sample's final estimate, once `lag` has passed.

    Raises:
        InputError: for an unknown filter, frame or sensor, or if `setup` has not been called.
    """

    @on_cpu_unless_chosen()
    def __init__(
        self,
        settings: Settings | None = None,
        *,
        sensors: Sequence[str] = (),
        filter: str | ErrorDefinition = "gekf",
        frame: str = "ecef",
        lag: float = _LEAST_LAG,
        start: Alignment | None = None,
        on_settled: Callable[[LiveEstimate], object] | None = None,
    ) -> None:
        require_untransformed("LiveNavigator", FOR_LOGS, settings, start)
        checks.require_float64()
        settings = settings or Settings()
        checks.require_type("settings", settings, Settings, "a Settings")
        require_frame(frame)
        if not _LEAST_LAG <= lag < math.inf:
            raise InputError(f"lag must be at least {_LEAST_LAG:g} s, not {lag}.")
        self._settings = settings
        self._error = error_definition(filter)
        self._frame = frame
        self._lag = lag + _MARGIN
        self._on_settled = on_settled
        self._sensors = settings.aids()
        self._fix_aids = AIDS if settings.gnss.use_velocity else AIDS[:1]
        further = _sizes([sensors] if isinstance(sensors, str) else sensors, settings)
        require_site(further, settings)
        self._sizes = dict.fromkeys(self._fix_aids, 3) | further
        self._delays = {name: float(self._sensors[name].delay) for name in self._sizes}
        self._replaced = {aid for name in self._sizes for aid in self._sensors[name].replaces}
        local = [name for name in further if isinstance(self._sensors[name], OnSite)]
        self._placing = [*self._fix_aids, *local]
        self._problems: Problems = collections.Counter()
        self._sample_check = SampleCheck(self._problems, lag)
        self._fix_check = FixCheck(self._problems, None if start is None else start.geodetic)
        self._clock_check = ClockCheck(self._problems, lag)
        self._epoch = -math.inf
        self._reported = -math.inf
        self._sample = np.full(7, -math.inf)
        self._begin_afresh(start)

    def _begin_afresh(self, given: Alignment | None = None) -> None:
        self._recent = Recent(self._sizes)
        self._early: list[tuple[str, LiveReading]] = []
        self._filter: LiveFilter | None = None
        self._search = StartSearch(self._settings, self._error, self._frame, given)
        self._refreshed = -math.inf
        self._stale = False
        self._diagnosis: tuple[str, ...] | None = ()

    def add_imu(self, time: float, gyro: ArrayLike, accel: ArrayLike) -> None:
        """Feed an IMU sample. One with a wild stamp or value is dropped, with a warning.

        Args:
            time: its stamp, s.
            gyro: the angular rate (rad/s) in forward-right-down axes, shape (3,).
            accel: the specific force (m/s²) in those axes, shape (3,).

        Raises:
            InputError: if a value is not finite, or has another shape.
        """
        sample = checked_sample(time, gyro, accel)
        sound = self._sample_check.add(sample)
        if self._sample_check.clock_restarted:
            self._refresh(0.0)
            self._restart("the IMU's clock went back for good")
            self._epoch = -math.inf
            self._reported = -math.inf
        for sample in sound:
            self._take_sample(sample)

    def _take_sample(self, sample: np.ndarray) -> None:
        last = self._sample
        dt = sample[0] - last[0]
        follows_gap = dt > self._sample_check.longest_step
        if self._epoch == -math.inf:
            self._epoch = sample[0]
        elif dt > LONGEST_GAP:
            self._refresh(0.0)
            self._restart("gaps in the IMU's samples that were too long to bridge")
        elif follows_gap:
            self._problems["gaps in the IMU's samples, bridged with wider bounds"] += 1
        self._sample = sample
        self._recent.add_sample(sample)
        if sample[0] >= self._refreshed + _REFRESH or follows_gap:
            self._refresh(self._lag)
        elif self._filter is not None:
            self._filter.queue_sample(last, sample)
            early = self._early
            self._early = []
            for name, reading in early:
                self._enqueue(name, reading)

    def add_fix(
        self,
        time: float,
        geodetic: ArrayLike,
        position_sigma: ArrayLike | None = None,
        velocity: ArrayLike | None = None,
        velocity_sigma: ArrayLike | None = None,
    ) -> None:
        """Feed a GNSS fix, on time or up to `lag` seconds late. NaN marks a missing component.

        Args:
            time: its stamp, on the IMU's clock, s.
            geodetic: latitude, longitude (rad) and ellipsoidal height (m).
            position_sigma: its stated 1σ (m): one value, or north, east and down.
            velocity: north, east and down, m/s.
            velocity_sigma: its stated 1σ, m/s.

        Raises:
            InputError: for a wrong shape, a sigma that is not positive, or a latitude in degrees.
        """
        velocity = np.full(3, np.nan) if velocity is None else velocity
        position = checked(AIDS[0], 3, time, geodetic, position_sigma, None)
        moving = checked(AIDS[1], 3, time, velocity, velocity_sigma, None)
        require_latitude(self._frame, position.value[0])
        speed = 0.0 if self._filter is None else self._filter.speed
        if self._fix_check.passes(position.time, position.value, moving.value, speed):
            self._add("fixes", dict(zip(self._fix_aids, (position, moving), strict=False)))

    def add_reading(
        self,
        name: str,
        time: float,
        value: ArrayLike,
        sigma: ArrayLike | None = None,
        context: PyTree = None,
    ) -> None:
        """Feed a reading of a further sensor, on time or up to `lag` seconds late.

        Args:
            name: one of `sensors`.
            time: its stamp, on the IMU's clock, s.
            value: in SI, with a component for each of the sensor's columns. NaN means missing.
            sigma: its stated 1σ, if any.
            context: one row of `Readings.context`, if the sensor needs it.

        Raises:
            InputError: for an unknown name, a wrong shape, or a sigma that is not positive.
        """
        if name not in self._sizes or name in self._fix_aids:
            raise InputError(
                f"{name!r} is not among this navigator's sensors: list it in `sensors`."
            )
        reading = checked(name, self._sizes[name], time, value, sigma, context)
        self._add(f"{name} readings", {name: reading})

    @property
    def estimate(self) -> LiveEstimate | None:
        """At the latest IMU sample, from all that has come. None for 3 s from the first fix."""
        if self._sample_check.awaits_restart:
            return None
        if self._stale:
            self._refresh(self._lag)
        if self._filter is None:
            return None
        return self._estimate(self._filter, self._sample[0], self._filter.latest())

    @property
    def warnings(self) -> tuple[str, ...]:
        """What has been dropped so far, and what `navigate` would say of the latest data."""
        if self._diagnosis is None:
            self._diagnosis = tuple(self._diagnose())
        counts = [f"{what[0].upper()}{what[1:]}: {n:,}." for what, n in self._problems.items()]
        return *counts, *self._diagnosis

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The sensors that the others have contradicted of late. `warnings` has their texts."""
        if self._filter is None:
            return ()
        histories = self._filter.innovations.histories()
        return tuple(contradicted(histories, self._settings, self._epoch))

    def _diagnose(self) -> Iterator[str]:
        if self._filter is None:
            return
        histories = self._filter.innovations.histories()
        imu = self._recent.imu()
        yield from (finding.text for finding in self.findings)
        if diagnosis.fits_badly(histories, self._sensors):
            yield from diagnosis.about_units(np.hstack([imu.gyro, imu.accel]))
        yield from diagnosis.about_attitude(np.array(self._filter.navigator.start.attitude))
        yield from diagnosis.about_aids(histories, self._sensors, self._settings, self._epoch)
        estimates, _ = self._filter.unpacked(self._filter.latest())
        yield from diagnosis.about_biases(estimates, imu.time[-1] - self._epoch, self._settings)

    def flush(self) -> None:
        """Settle every sample so far, as at the end of a log. Older readings are then too late."""
        for sample in self._sample_check.flush():
            self._take_sample(sample)
        self._refresh(0.0)

    def _restart(self, cause: str) -> None:
        self._problems[f"fresh starts after {cause}"] += 1
        self._begin_afresh()

    def _add(self, label: str, readings: dict[str, LiveReading]) -> None:
        taken = min(reading.time - self._delays[name] for name, reading in readings.items())
        if not self._clock_check.passes(label, taken, self._sample[0]):
            return
        if self._filter is not None and taken <= self._filter.settled_time + self._epoch:
            self._problems[f"{label} dropped because they came later than the lag allows"] += 1
            return
        are_new = [self._recent.add(name, reading) for name, reading in readings.items()]
        if not all(are_new):
            self._problems[f"{label} dropped because their stamp was repeated"] += 1
            return
        for name, reading in readings.items():
            self._enqueue(name, reading)

    def _enqueue(self, name: str, reading: LiveReading) -> None:
        """Apply a reading at the latest sample, extrapolated, until a layout gives it its step."""
        late = self._sample[0] - (reading.time - self._delays[name])
        if late < 0:
            self._early.append((name, reading))
            return
        if self._filter is None or name in self._replaced or reading.is_missing:
            return
        sensor = self._sensors[name]
        is_queued = late <= _EXTRAPOLATED and self._filter.queue_reading(
            name, sensor, reading, self._sample, self._epoch
        )
        if not is_queued:
            self._stale = True

    @on_cpu_unless_chosen()
    def _refresh(self, lag: float) -> None:
        """Lay the recent data out, settle the steps older than `lag`, and filter the rest again."""
        imu = self._recent.imu()
        readings = self._recent.readings()
        fixes = as_fixes(readings)
        self._refreshed = self._sample[0]
        self._early = [(k, r) for k, r in self._early if r.time - self._delays[k] > self._sample[0]]
        has_site = self._settings.site.latitude is not None
        if len(imu.time) < 2 or not (len(fixes.time) or has_site):
            self._recent.forget(self._sample[0] - _SEARCH_HISTORY)
            return
        self._stale = False
        log = lay_out(
            self._epoch,
            ImuSignal(imu, self._epoch),
            Fixes.of(fixes, self._settings.gnss, self._epoch),
            {name: own for name, own in readings.items() if name not in self._replaced},
            self._settings,
            self._sensors,
        )
        log = dataclasses.replace(log, clipping=find_clipping(imu))
        velocity = None if self._filter is None else self._filter.velocity
        start = self._search.look(log, lag == 0, velocity)
        if start is not None:
            navigator = navigator_for(start.settings, start.alignment, self._error, self._frame)
            self._filter = LiveFilter(navigator, log, start.time)
        if self._filter is not None:
            self._settle(self._filter, log, imu.time, lag)
        history = _HISTORY
        if self._search.active:
            # A search that has no fix to begin at must keep the declared rest whole.
            at_rest = self._settings.start.at_rest
            history = _SEARCH_HISTORY + (0.0 if at_rest is None else float(at_rest))
        self._recent.forget(imu.time[-1] - self._lag - history)

    def _settle(self, filter: LiveFilter, log: PreparedLog, stamps: np.ndarray, lag: float) -> None:
        settled = filter.settle(log, lag)
        self._sample_check.longest_step = min(log.imu.longest_step, LONGEST_GAP)
        self._diagnosis = None
        if filter.status != Status.OK:
            self._restart(f"failures of the filter ({filter.status.name})")
            return
        self._reopen_if_lost(filter)
        # A new start takes samples again that an earlier one has settled.
        is_new = stamps[settled.samples] > self._reported
        times = stamps[settled.samples][is_new]
        self._reported = times.max(initial=self._reported)
        if log.clipping is not None and log.clipping.at(times).any():
            self._problems["seconds in which the IMU was clipping, with wider bounds"] += 1
        if self._on_settled is not None:
            for time, row in zip(times, settled.rows[is_new], strict=True):
                self._on_settled(self._estimate(filter, time, row))

    def _reopen_if_lost(self, filter: LiveFilter) -> None:
        """Search for the heading again if the gate keeps giving way. One jump is no such sign."""
        now = self._sample[0]
        timeouts = [t for name in self._placing for t in filter.innovations.timeouts.get(name, [])]
        if not self._search.active and sum(time > now - _HISTORY for time in timeouts) > 2:
            cause = "the gate kept rejecting the fixes and followed them again"
            self._problems[f"new searches for the heading, after {cause}"] += 1
            self._search = StartSearch(self._settings, self._error, self._frame, None)
            self._recent.forget(now - 2 * self._lag)

    def _estimate(self, filter: LiveFilter, time: float, row: np.ndarray) -> LiveEstimate:
        values, sigma = filter.unpacked(row)
        if not self._search.heading_found:
            spreads = sigma["attitude"][None], sigma["position"][None]
            admit_unknown_heading(*spreads, np.array([UNKNOWN_HEADING]), False, self._settings)
            speed, distance = self._search.unaimed(time - self._epoch, values["velocity"])
            sigma["velocity"][:2] = np.hypot(sigma["velocity"][:2], speed)
            sigma["position"][:2] = np.hypot(sigma["position"][:2], distance)
        pose = values.pop("position"), values.pop("velocity"), values.pop("attitude")
        return LiveEstimate(float(time), *pose, values, sigma, self._search.heading_found)


def _sizes(named: Sequence[str], settings: Settings) -> dict[str, int]:
    """How many components a reading has, for each further sensor that will be fed."""
    sizes = {}
    for name in (*named, *settings.sensors):
        sensor = require_described(name, settings)
        if isinstance(sensor, Assumption):
            continue
        if isinstance(sensor, Channels) and sensor.replaces:
            raise InputError(
                f"LiveNavigator takes no {label_of(name, sensor)} ranges: feed it the receiver's "
                "fixes, or give the whole log to navigate."
            )
        if not columns_of_sensor(sensor):
            raise InputError(f"The sensor {name!r} needs `columns`, a name for each component.")
        sizes[name] = len(sensor.columns)
    return sizes
