"""From time stamps to steps: one for each IMU sample, and one for each reading between samples."""

import dataclasses
import functools
import math
import operator
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.filtering.models import Measurement
from gekf_jax.navigation.fixes import Fixes
from gekf_jax.navigation.inputs import require_navigable
from gekf_jax.navigation.outages import Outage, withheld
from gekf_jax.navigation.receiver import measure_receiver
from gekf_jax.navigation.sampling import ImuSignal
from gekf_jax.navigation.settings import Settings
from gekf_jax.navigation.standstill import find_standstill, is_still
from gekf_jax.navigation.steps import Steps, positioning
from gekf_jax.records import Readings, Recording, SensorLog
from gekf_jax.screening.clipping import Clipping, find_clipping
from gekf_jax.screening.repeats import drop_repeats
from gekf_jax.sensors.aiding import AidRows
from gekf_jax.sensors.sensor import Blocks, Sensor, Source

# No interpolation bridges a longer gap in the IMU's log (s): navigation starts afresh after it.
LONGEST_GAP = 5.0
# A reading this near to a sample (s) shares its step, and is extrapolated over the difference.
_NEAR = 0.002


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
        sensors: the models that came with the log.
        clipping: where the IMU saturated, if it did.
        warnings: of samples that clipped, and of fixes that were left out.
    """

    epoch: float
    time: np.ndarray
    sample_steps: np.ndarray
    readings: dict[str, AidRows]
    reading_steps: dict[str, np.ndarray]
    imu: ImuSignal
    fixes: Fixes
    blocks: Blocks
    gap_densities: np.ndarray
    aids: dict[str, Sensor]
    sensors: dict[str, Measurement]
    clipping: Clipping | None = None
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.time)

    @property
    def pieces(self) -> list[tuple[int, int]]:
        """The first step, and the one after the last, of each part between over-long gaps."""
        gaps = self.imu.gaps
        cuts = self.sample_steps[gaps[np.diff(self.imu.time)[gaps] > LONGEST_GAP] + 1].tolist()
        return list(zip([0, *cuts], [*cuts, len(self)], strict=True))

    @functools.cached_property
    def receiver(self) -> dict[str, np.ndarray]:
        """What the fixes show of their own errors, for an `Alignment`."""
        return measure_receiver(self.fixes)

    def is_still(self, time: np.ndarray) -> np.ndarray:
        """Whether IMU and fixes agree on rest at each time."""
        return is_still(self.blocks, time)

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
        dt, imu = np.diff(time), self.imu.at(time)
        middle = time[1:] - dt / 2
        # Odd slots lie inside a gap.
        edges = self.imu.time[np.add.outer(self.imu.gaps, [0, 1]).ravel()]
        slot = np.searchsorted(edges, middle)
        added_noise = np.zeros((size, 6))
        added_noise[slot % 2 == 1] = self.gap_densities[slot[slot % 2 == 1] // 2]
        if self.clipping is not None:
            added_noise = np.hypot(added_noise, self.clipping.at(self.epoch + middle))
        readings = {name: self._spread(name, first, stop, size) for name in self.readings}
        still = 1.0 * self.is_still(middle)
        excess, vibration = self.imu.excess(middle), self.imu.vibration(time[1:])
        ends = imu[:-1] + excess, imu[1:] + excess
        return Steps(time[1:], dt, *ends, added_noise, still, readings, self.sensors, vibration)

    def _spread(self, name: str, first: int, stop: int, size: int) -> AidRows:
        mine = slice(*np.searchsorted(self.reading_steps[name], [first, stop]))

        def spread(values: np.ndarray, fill: float) -> np.ndarray:
            rows = np.full((size, *values.shape[1:]), fill, values.dtype)
            rows[self.reading_steps[name][mine] - first] = values[mine]
            return rows

        zeros = jax.tree.map(lambda _: 0, self.readings[name])
        fills = dataclasses.replace(zeros, value=np.nan, sigma=np.nan)
        return jax.tree.map(spread, self.readings[name], fills)


def prepare(
    recording: Recording, settings: Settings | None = None, *, outages: Sequence[Outage] = ()
) -> PreparedLog:
    """Lay a recording out in filter steps, and find where it is at rest.

    Args:
        recording: the logs.
        settings: they give the sensors' delays; `Settings()` by default.
        outages: (seconds from the first fix, length) of each span whose fixes are left out.

    Returns:
        The log, for `align` and `forward`.

    Raises:
        InputError: if stamps do not increase, or no fix falls within the IMU's log.
    """
    settings = settings or Settings()
    require_navigable(recording, settings)
    imu, gnss = recording.imu, recording.gnss
    epoch = float(imu.time[0])
    kept = ~withheld(gnss, outages).any(axis=0)
    gnss, repeats = drop_repeats(jax.tree.map(lambda column: column[kept], gnss))
    signal, fixes = ImuSignal(imu, epoch), Fixes.of(gnss, settings.gnss, epoch)
    if not ((fixes.time >= 0) & (fixes.time <= signal.time[-1])).any():
        raise InputError(
            f"No fix{' outside the outages' if len(outages) else ''} falls within the IMU's log, "
            f"{epoch:.3f} to {imu.time[-1]:.3f} s: put both in one time base."
        )
    own = {
        name: log.sensor for name, log in recording.sensors.items() if isinstance(log, SensorLog)
    }
    readings = dataclasses.replace(recording, gnss=gnss).readings
    if not np.isfinite(fixes.velocity).any():
        readings.pop("gnss_velocity", None)
    aiding = Aiding(settings, own)
    for name, sensor in aiding.sensors.items():
        if name in readings and sensor.replaces:
            kept = ~withheld(recording.gnss, outages, readings[name].time).any(axis=0)
            readings[name] = jax.tree.map(operator.itemgetter(kept), readings[name])
            readings = {key: log for key, log in readings.items() if key not in sensor.replaces}
    log = lay_out(epoch, signal, fixes, readings, aiding)
    if not len(log.readings[positioning(log.aids)].time):
        raise InputError(f"Every fix falls in a gap of over {LONGEST_GAP:g} s in the IMU's log.")
    clipping = find_clipping(imu)
    warnings = (*repeats, *(clipping.warnings if clipping else ()))
    return dataclasses.replace(log, clipping=clipping, warnings=warnings)


class Aiding:
    """The aids that some settings and a log's `own` models give, which are slow to build."""

    def __init__(self, settings: Settings, own: dict[str, Measurement]) -> None:
        self.settings, self.own, self.sensors = settings, own, settings.aids(own)
        self._sources = [t.assumptions for t in settings.tables.values() if isinstance(t, Source)]

    def assumptions(self, blocks: Blocks) -> dict[str, Readings]:
        """The pseudo-measurements that the settings ask for, by aid."""
        return {name: log for source in self._sources for name, log in source(blocks).items()}


def lay_out(
    epoch: float,
    imu: ImuSignal,
    fixes: Fixes,
    readings: Mapping[str, Readings],
    aiding: Aiding,
) -> PreparedLog:
    """`prepare` without its checks. The `readings` are stamped in the log's own time base."""
    aids, stamped = aiding.sensors, {}
    for name, log in readings.items():
        context = log.context
        if context is None:
            context = aids[name].context(log.time, fixes.near(log.time - epoch))
        stamped[name] = Readings(log.time - epoch, log.value, log.sigma, context)
    blocks = find_standstill(imu, fixes, aiding.settings)
    return _lay_out(epoch, imu, fixes, blocks, stamped, aiding)


def thin(log: PreparedLog, rate: float, settings: Settings) -> PreparedLog:
    """The same log, with the IMU's samples averaged down to no less than `rate` (Hz)."""
    stamped = {
        name: Readings(rows.time, rows.value, rows.sigma, rows.context)
        for name, rows in log.readings.items()
        if not log.aids[name]._assumed
    }
    imu = ImuSignal(log.imu.thinned(rate), 0.0)
    thinned = _lay_out(
        log.epoch, imu, log.fixes, log.blocks, stamped, Aiding(settings, log.sensors)
    )
    return dataclasses.replace(thinned, clipping=log.clipping)


def _lay_out(
    epoch: float,
    imu: ImuSignal,
    fixes: Fixes,
    blocks: Blocks,
    stamped: Mapping[str, Readings],
    aiding: Aiding,
) -> PreparedLog:
    grid, stamped = _bridge_gaps(imu), {**stamped, **aiding.assumptions(blocks)}
    aids = {name: sensor for name, sensor in aiding.sensors.items() if name in stamped}
    readings, ends = {}, {}
    for name, log in stamped.items():
        readings[name], ends[name] = _place(aids[name], log, grid, imu)
    time = np.unique(np.concatenate([grid, *ends.values()]))
    steps = {name: np.searchsorted(time, end) for name, end in ends.items()}
    samples, densities = np.searchsorted(time, imu.time), imu.gap_densities()
    return PreparedLog(
        epoch, time, samples, readings, steps, imu, fixes, blocks, densities, aids, aiding.own
    )


def _place(
    sensor: Sensor, log: Readings, grid: np.ndarray, imu: ImuSignal
) -> tuple[AidRows, np.ndarray]:
    """The readings that the IMU's log covers, and the end of each one's step."""
    stamp = grid[nearest(grid, log.time)] if sensor._assumed else log.time
    taken = stamp - sensor.delay
    near = grid[nearest(grid, taken)]
    # Of a burst of readings, the nearest shares the sample's step and the others keep their own.
    order = np.lexsort((np.abs(taken - near), near))
    shares = np.zeros(len(taken), bool)
    shares[order[np.unique(near[order], return_index=True)[1]]] = True
    end = np.where(shares & (np.abs(taken - near) <= _NEAR), near, taken)
    before = np.clip(np.searchsorted(grid, end) - 1, 0, len(grid) - 2)
    bridged = (grid[before + 1] - grid[before] <= LONGEST_GAP) | (end == near)
    usable = (end >= grid[0]) & (end <= grid[-1]) & bridged & np.isfinite(log.value).any(axis=1)
    rows = np.flatnonzero(usable)
    rows = rows[np.unique(end[rows], return_index=True)[1]]
    end, half, value = end[rows], sensor._smoothing / 2, log.value[rows]
    sigma = np.full(value.shape, np.nan) if log.sigma is None else log.sigma[rows]
    context = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], log.context)
    around, due = imu.mean(end - half, end + half), np.ones(len(rows), bool)
    return AidRows(stamp[rows], stamp[rows] - end, value, sigma, around, due, context), end


def nearest(grid: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The index of the grid's point that is nearest to each time."""
    after = np.clip(np.searchsorted(grid, time), 1, len(grid) - 1)
    return after - (time - grid[after - 1] < grid[after] - time)


def _bridge_gaps(imu: ImuSignal) -> np.ndarray:
    """The samples' times, and more at about the usual spacing across each short gap."""
    spacing = max(imu.period, 0.01)
    fills = [
        np.linspace(start, end, math.ceil((end - start) / spacing), endpoint=False)[1:]
        for start, end in zip(imu.time[imu.gaps], imu.time[imu.gaps + 1], strict=True)
        if end - start <= LONGEST_GAP
    ]
    return np.sort(np.concatenate([imu.time, *fills]))
