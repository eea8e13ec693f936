"""From time stamps to steps: one for each IMU sample, and one for each reading between samples."""

import dataclasses
import functools
import math
import operator
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.compat.logs import columns_of
from gekf_jax.compat.models import own_models, with_own_models
from gekf_jax.devices import on_cpu_unless_chosen
from gekf_jax.filtering.gate import Trust
from gekf_jax.filtering.models import Measurement
from gekf_jax.navigation.fixes import Fixes
from gekf_jax.navigation.inputs import require_navigable
from gekf_jax.navigation.locating import Speeds, locate, speeds_of
from gekf_jax.navigation.outages import Outage, withheld
from gekf_jax.navigation.receiver import measure_receiver
from gekf_jax.navigation.sampling import ImuSignal
from gekf_jax.navigation.spans import IMU, SWING, Span, channel_of, inside
from gekf_jax.navigation.stamped import Stamped, nearest
from gekf_jax.navigation.standstill import find_standstill, is_still
from gekf_jax.navigation.stated import StatedStart, first_guess, stated_start
from gekf_jax.navigator.settings import Settings
from gekf_jax.navigator.steps import Steps
from gekf_jax.records import Readings, Recording
from gekf_jax.screening.clipping import Clipping, find_clipping
from gekf_jax.screening.repeats import drop_repeats
from gekf_jax.sensors.aiding import AidRows
from gekf_jax.sensors.capabilities import BLOCK, Assumption, Rest, SharesAntenna
from gekf_jax.sensors.gnss import AIDS, as_readings
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.sensors.site import NEEDS_SITE
from gekf_jax.sensors.standstill import STANDSTILL
from gekf_jax.transformations import FOR_LOGS, require_untransformed

# No interpolation bridges a longer gap in the IMU's log (s): navigation starts afresh after it.
LONGEST_GAP = 5.0
# A reading this near to a sample (s) shares its step, and is extrapolated over the difference.
_NEAR = 0.002
# The IMU's rates are averaged over this long (s) around a reading, against vibration.
_SMOOTHING = 0.1
# The noise densities that stand in for a wrong IMU, gyro first: a vehicle's brisk manoeuvres.
_ANY_MOTION = np.repeat([0.1, 3.0], 3)
# The sigma, in SI, of a channel that is left out. Its residual is then still computed.
_NO_TRUST = 1e6


@dataclasses.dataclass(frozen=True)
class PreparedLog:
    """A log laid out in steps. `steps` cuts out any run of them.

    Attributes:
        epoch: the first IMU stamp, from which all times here count, s.
        time: the end of each step. Step 0 ends at the first sample and has no length.
        sample_steps: the step that ends at each IMU sample.
        readings: by aid, a row for each reading.
        reading_steps: by aid, the step of each reading.
        aids: by aid, its sensor under the settings that the log was laid out for.
        own_models: those that came with a `SensorLog`.
        stated: what the settings say of the first sample.
        speeds: from each sensor other than the receiver that shows the velocity.
        clipping: where the IMU saturated, if it did.
        warnings: of samples that clipped, and of fixes that were left out.
        left_out: where a sensor is wrong.
        restarts: the times at which navigation starts afresh, besides those after long gaps.
    """

    epoch: float
    time: np.ndarray
    sample_steps: np.ndarray
    readings: dict[str, AidRows]
    reading_steps: dict[str, np.ndarray]
    imu: ImuSignal
    fixes: Fixes
    rest: Rest
    gap_densities: np.ndarray
    aids: dict[str, Sensor]
    stated: StatedStart = dataclasses.field(default_factory=StatedStart)
    speeds: tuple[Speeds, ...] = ()
    own_models: dict[str, Measurement] = dataclasses.field(default_factory=dict)
    clipping: Clipping | None = None
    warnings: tuple[str, ...] = ()
    left_out: tuple[Span, ...] = ()
    restarts: tuple[float, ...] = ()

    def __len__(self) -> int:
        return len(self.time)

    @property
    def pieces(self) -> list[tuple[int, int]]:
        """The first step, and the one after the last, of each part that has its own start."""
        gaps = self.imu.gaps
        cuts = self.sample_steps[gaps[np.diff(self.imu.time)[gaps] > LONGEST_GAP] + 1].tolist()
        cuts = sorted({*cuts, *np.searchsorted(self.time, self.restarts).tolist()})
        return list(zip([0, *cuts], [*cuts, len(self)], strict=True))

    @functools.cached_property
    def receiver(self) -> dict[str, np.ndarray]:
        """What the fixes show of their own errors, for an `Alignment`."""
        return measure_receiver(self.fixes.received())

    @property
    def fix_steps(self) -> np.ndarray:
        """The steps at which readings place the vehicle, in order."""
        steps = [np.zeros(0, int)]
        for name, sensor in self.aids.items():
            if sensor.gives_position or sensor.replaces:
                steps.append(self.reading_steps[name])
        if self.fixes.located is not None:
            time = self.fixes.time[self.fixes.located]
            steps.append(np.searchsorted(self.time, time[(time >= 0) & (time <= self.time[-1])]))
        return np.unique(np.concatenate(steps))

    def is_stated(self, step: int) -> bool:
        """Whether only the settings place the vehicle at the end of a step.

        Where other sensors do, a stated position was only the first guess of their search.
        """
        if self.stated.geodetic is None or self.time[step] != 0:
            return False
        return self.fixes.located_sigma(0.0, seconds=1.0) is None

    def without(self, spans: tuple[Span, ...], restarts: tuple[float, ...]) -> "PreparedLog":
        """The same steps, with each sensor left out in its spans."""
        if not spans and not restarts:
            return self
        fixes = self.fixes
        stamps = fixes.time + fixes.settings.position_delay
        no_position, no_velocity = (inside(spans, name, stamps)[:, None] for name in AIDS)
        if fixes.located is not None:
            no_position = no_position & ~fixes.located[:, None]
        fixes = dataclasses.replace(
            fixes,
            position_sigma=np.where(no_position, np.inf, fixes.position_sigma),
            velocity=np.where(no_velocity, np.nan, fixes.velocity),
        )
        moving = inside(spans, STANDSTILL, self.rest.end) | inside(spans, IMU, self.rest.end)
        rest = self.rest._replace(confirmed=self.rest.confirmed & ~moving)
        log = dataclasses.replace(self, fixes=fixes, rest=rest, left_out=spans, restarts=restarts)
        # The receiver's errors decide which states there are, and so which program runs.
        vars(log)["receiver"] = self.receiver
        return log

    def marked(self, steps: Steps) -> Steps:
        """Steps of this layout, with its wrong readings marked and noise for its wrong samples."""
        if not self.left_out:
            return steps
        assert steps.added_noise is not None
        blind = inside(self.left_out, IMU, steps.time)
        readings = {}
        for name, rows in steps.readings.items():
            wrong = inside(self.left_out, name, rows.time)
            if isinstance(self.aids[name], Assumption):
                wrong |= blind
            if name == STANDSTILL:
                turning = inside(self.left_out, SWING, rows.time)[:, None] & (np.arange(6) >= 3)
                rows = rows._replace(value=np.where(turning, np.nan, rows.value))
            if self.aids[name].groups:
                channels = [channel_of(name, index) for index in range(rows.value.shape[1])]
                off = np.column_stack([inside(self.left_out, one, rows.time) for one in channels])
                rows = rows._replace(sigma=np.where(off, _NO_TRUST, rows.sigma))
            trust = np.where(wrong, Trust.NONE, Trust.USUAL).astype(float)
            readings[name] = rows._replace(trust=trust)
        return dataclasses.replace(
            steps,
            added_noise=np.where(blind[:, None], _ANY_MOTION, steps.added_noise),
            still=steps.still * self.is_still(steps.time - steps.dt / 2),
            readings=readings,
        )

    def is_still(self, time: np.ndarray) -> np.ndarray:
        """Whether IMU and fixes agree on rest at each time."""
        return is_still(self.rest, time)

    def steps(
        self,
        first: int = 0,
        stop: int | None = None,
        *,
        size: int | None = None,
        fresh: bool = True,
    ) -> Steps:
        """Steps `first` up to `stop`, padded to `size` rows.

        A `fresh` run starts at the end of step `first`, which so has no length. Pass False to
        continue a run that has taken the step before it.
        """
        stop = len(self) if stop is None else stop
        size = stop - first if size is None else size
        if not 0 <= first < stop <= min(len(self), first + size):
            raise InputError(f"Steps {first} to {stop} of {len(self)} do not fit in {size} rows.")
        rows = np.clip(np.arange(first - 1, first + size), first if fresh else 0, stop - 1)
        time = self.time[rows]
        dt = np.diff(time)
        imu = self.imu.at(time)
        middle = time[1:] - dt / 2
        # Odd slots lie inside a gap.
        edges = self.imu.time[np.add.outer(self.imu.gaps, [0, 1]).ravel()]
        slot = np.searchsorted(edges, middle)
        added_noise = np.zeros((size, 6))
        added_noise[slot % 2 == 1] = self.gap_densities[slot[slot % 2 == 1] // 2]
        if self.clipping is not None:
            added_noise = np.hypot(added_noise, self.clipping.at(self.epoch + middle))
        readings = {name: self._spread(name, first, stop, size) for name in self.readings}
        still = self.is_still(middle).astype(float)
        excess = self.imu.excess(middle)
        vibration = self.imu.vibration(time[1:])
        ends = imu[:-1] + excess, imu[1:] + excess
        steps = Steps(time[1:], dt, *ends, added_noise, still, readings, vibration, self.own_models)
        return self.marked(steps)

    def _spread(self, name: str, first: int, stop: int, size: int) -> AidRows:
        mine = slice(*np.searchsorted(self.reading_steps[name], [first, stop]))
        places = self.reading_steps[name][mine] - first

        def spread(values: np.ndarray, fill: float = 0) -> np.ndarray:
            rows = np.full((size, *values.shape[1:]), fill, values.dtype)
            rows[places] = values[mine]
            return rows

        own = self.readings[name]
        rows = jax.tree.map(spread, own._replace(value=None, sigma=None))
        return rows._replace(value=spread(own.value, np.nan), sigma=spread(own.sigma, np.nan))


@on_cpu_unless_chosen()
def prepare(
    recording: Recording, settings: Settings | None = None, *, outages: Sequence[Outage] = ()
) -> PreparedLog:
    """Lay a recording out in filter steps, and find where it is at rest.

    Args:
        recording: the logs.
        settings: they give the sensors' delays; `Settings()` by default.
        outages: (seconds from the first fix, length) of each span whose fixes are left out.

    Returns:
        The log, for `align` and a `Navigator`.

    Raises:
        InputError: if stamps do not increase, or nothing within the IMU's log gives a start.
    """
    require_untransformed("prepare", FOR_LOGS, recording, settings)
    settings = settings or Settings()
    require_navigable(recording, settings)
    imu = recording.imu
    gnss = recording.gnss
    epoch = float(imu.time[0])
    kept = ~withheld(gnss, outages).any(axis=0)
    gnss, repeats = drop_repeats(jax.tree.map(lambda column: column[kept], gnss))
    signal = ImuSignal(imu, epoch)
    fixes = Fixes.of(gnss, settings.gnss, epoch)
    is_received = ((fixes.time >= 0) & (fixes.time <= signal.time[-1])).any()
    if len(recording.gnss.time) and not is_received:
        raise InputError(
            f"No fix{' outside the outages' if len(outages) else ''} falls within the IMU's log, "
            f"{epoch:.3f} to {imu.time[-1]:.3f} s: put both in one time base."
        )
    readings = recording.readings
    if is_received:
        readings = as_readings(gnss, np.isfinite(fixes.velocity).any()) | readings
    models = own_models(recording)
    aids = with_own_models(settings, models).aids()
    for name, sensor in aids.items():
        if name in readings and (sensor.replaces or isinstance(sensor, SharesAntenna)):
            kept = ~withheld(recording.gnss, outages, readings[name].time).any(axis=0)
            readings[name] = jax.tree.map(operator.itemgetter(kept), readings[name])
            readings = {key: log for key, log in readings.items() if key not in sensor.replaces}
    log = lay_out(epoch, signal, fixes, readings, settings, aids)
    _require_start(log, settings)
    clipping = find_clipping(imu)
    warnings = (*log.warnings, *repeats, *(clipping.warnings if clipping else ()))
    return dataclasses.replace(log, own_models=models, clipping=clipping, warnings=warnings)


def _require_start(log: PreparedLog, settings: Settings) -> None:
    if len(log.fix_steps):
        return
    if not log.is_stated(0):
        if len(log.fixes.received().time):
            raise InputError(
                f"Every fix falls in a gap of over {LONGEST_GAP:g} s in the IMU's log."
            )
        cure = (
            "Give GNSS fixes, positions, or ranges to at least three anchors, within the IMU's "
            "log. Or state start.position, or start.at_rest."
        )
        if settings.site.latitude is None:
            cure += f" All but the fixes need a site. {NEEDS_SITE}"
        raise InputError(f"Nothing gives the position to start from. {cure}")
    has_readings = any(not isinstance(sensor, Assumption) for sensor in log.aids.values())
    if not has_readings and log.stated.velocity is None and settings.start.at_rest is None:
        raise InputError(
            "Nothing gives the velocity to start from. State start.velocity, or start.at_rest, or "
            "give a sensor that shows it."
        )


def assumptions(aids: Mapping[str, Sensor], rest: Rest) -> dict[str, Stamped]:
    """The pseudo-measurements of those `aids` that are assumptions, and are switched on."""
    found = {}
    for name, sensor in aids.items():
        readings = sensor.assumed(rest) if isinstance(sensor, Assumption) else None
        if readings is not None:
            found[name] = Stamped(*columns_of(readings))
    return found


def lay_out(
    epoch: float,
    imu: ImuSignal,
    fixes: Fixes,
    readings: Mapping[str, Readings | Stamped],
    settings: Settings,
    aids: Mapping[str, Sensor],
) -> PreparedLog:
    """`prepare` without its checks. The `readings` are stamped in the log's own time base.

    `aids` are those of the `settings`, which are slow to build.
    """
    stamped = {
        name: Stamped(log.time, log.value, log.sigma, log.context) for name, log in readings.items()
    }
    warnings = []
    guess = None
    if settings.site.latitude is not None:
        guess = first_guess(settings)
        located = locate(aids, stamped, guess)
        fixes = fixes.joined(located.time - epoch, located.geodetic, located.sigma)
        if located.rival is not None and settings.start.position is None:
            warnings.append(_about_rival(settings, located.geodetic[0], located.rival))
    for name, log in stamped.items():
        context = log.context
        if context is None and type(aids[name]).context is not Sensor.context:
            context = aids[name].context(log.time, fixes.near(log.time - epoch, guess))
        stamped[name] = Stamped(log.time - epoch, log.value, log.sigma, context)
    speeds = speeds_of(aids, stamped, fixes.near(np.zeros(1), guess)[0])
    rest = find_standstill(imu, fixes, settings, speeds)
    laid = _lay_out(epoch, imu, fixes, rest, stamped, aids)
    stated = stated_start(settings, has_fixes=len(laid.fix_steps) > 0)
    sensed = tuple(one for one in speeds if np.isfinite(one.velocity).any())
    return dataclasses.replace(laid, stated=stated, speeds=sensed, warnings=tuple(warnings))


def _about_rival(settings: Settings, *places: np.ndarray) -> str:
    taken, rival = ((np.round(settings.site.to_local(place), 1) + 0.0).tolist() for place in places)
    return (
        f"The first readings fit {rival} m as well as {taken} m, as on either side of anchors that "
        "lie in one plane. The second is taken, and the bounds do not cover the first. Give a "
        "rough start.position to choose."
    )


def thin(log: PreparedLog, rate: float, settings: Settings) -> PreparedLog:
    """The same log, with the IMU's samples averaged down to no less than `rate` (Hz)."""
    stamped = {
        name: Stamped(rows.time, rows.value, rows.sigma, rows.context)
        for name, rows in log.readings.items()
        if not isinstance(log.aids[name], Assumption)
    }
    imu = ImuSignal(log.imu.thinned(rate), 0.0)
    aids = with_own_models(settings, log.own_models).aids()
    thinned = _lay_out(log.epoch, imu, log.fixes, log.rest, stamped, aids)
    return dataclasses.replace(
        thinned, stated=log.stated, own_models=log.own_models, clipping=log.clipping
    )


def _lay_out(
    epoch: float,
    imu: ImuSignal,
    fixes: Fixes,
    rest: Rest,
    stamped: Mapping[str, Stamped],
    described: Mapping[str, Sensor],
) -> PreparedLog:
    grid = _bridge_gaps(imu)
    stamped = {**stamped, **assumptions(described, rest)}
    if not stamped:  # a run needs one aid, though it be never due
        stamped[STANDSTILL] = Stamped(np.zeros(0), np.zeros((0, 6)), None, np.zeros(0))
    aids = {name: sensor for name, sensor in described.items() if name in stamped}
    readings = {}
    ends = {}
    for name, log in stamped.items():
        readings[name], ends[name] = _place(aids[name], log, grid, imu)
    time = np.unique(np.concatenate([grid, *ends.values()]))
    steps = {name: np.searchsorted(time, end) for name, end in ends.items()}
    samples = np.searchsorted(time, imu.time)
    densities = imu.gap_densities()
    return PreparedLog(epoch, time, samples, readings, steps, imu, fixes, rest, densities, aids)


def _place(
    sensor: Sensor, log: Stamped, grid: np.ndarray, imu: ImuSignal
) -> tuple[AidRows, np.ndarray]:
    """The readings that the IMU's log covers, and the end of each one's step."""
    is_assumed = isinstance(sensor, Assumption)
    stamp = grid[nearest(grid, log.time)] if is_assumed else log.time
    taken = stamp - sensor.delay
    near = grid[nearest(grid, taken)]
    # Of a burst of readings, the nearest shares the sample's step and the others keep their own.
    order = np.lexsort((np.abs(taken - near), near))
    shares = np.zeros(len(taken), bool)
    shares[order[_firsts(near[order])]] = True
    end = np.where(shares & (np.abs(taken - near) <= _NEAR), near, taken)
    before = grid[1:-1].searchsorted(end)
    bridged = (grid[before + 1] - grid[before] <= LONGEST_GAP) | (end == near)
    usable = (end >= grid[0]) & (end <= grid[-1]) & bridged & np.isfinite(log.value).any(axis=1)
    rows = np.flatnonzero(usable)
    rows = rows[np.argsort(end[rows], kind="stable")]
    rows = rows[_firsts(end[rows])]
    end = end[rows]
    half = (BLOCK if is_assumed else _SMOOTHING) / 2
    value = log.value[rows]
    sigma = np.full(value.shape, np.nan) if log.sigma is None else log.sigma[rows]
    context = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], log.context)
    around = imu.mean(end - half, end + half)
    due = np.ones(len(rows), bool)
    ahead = stamp[rows] - end
    trust = np.full(len(rows), float(Trust.USUAL))
    return AidRows(stamp[rows], ahead, value, sigma, around, due, context, trust=trust), end


def _firsts(ordered: np.ndarray) -> np.ndarray:
    """Whether each of some sorted values differs from the one before."""
    firsts = np.ones(len(ordered), bool)
    firsts[1:] = ordered[1:] != ordered[:-1]
    return firsts


def _bridge_gaps(imu: ImuSignal) -> np.ndarray:
    """The samples' times, and more at about the usual spacing across each short gap."""
    spacing = max(imu.period, 0.01)
    fills = [
        np.linspace(start, end, math.ceil((end - start) / spacing), endpoint=False)[1:]
        for start, end in zip(imu.time[imu.gaps], imu.time[imu.gaps + 1], strict=True)
        if end - start <= LONGEST_GAP
    ]
    return np.sort(np.concatenate([imu.time, *fills]))
