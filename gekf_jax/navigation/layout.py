"""From time stamps to steps: one for each IMU sample, and one for each reading between samples."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.filtering.models import Measurement
from gekf_jax.navigation.fixes import Fixes
from gekf_jax.navigation.inputs import require_navigable
from gekf_jax.navigation.outages import Outage, withheld
from gekf_jax.navigation.sampling import ImuSignal
from gekf_jax.navigation.settings import Settings
from gekf_jax.navigation.standstill import BLOCK, Blocks, find_standstill
from gekf_jax.navigation.steps import ASSUMED_AIDS, Readings, Steps
from gekf_jax.records import Recording

# No interpolation bridges a longer hole in the IMU's log (s): navigation starts afresh after it.
LONGEST_HOLE = 5.0
# A reading this near to a sample (s) shares its step, and is extrapolated over the difference.
_NEAR = 0.002
# Vibration is averaged out of the rates that extrapolate a reading, over this long (s).
_SMOOTHING = 0.1
_SLACK = 1e-6


@dataclasses.dataclass(frozen=True)
class PreparedLog:
    """A log laid out in steps. `steps` cuts out any run of them.

    Attributes:
        epoch: the first IMU stamp, from which all times here count, s.
        time: the end of each step. Step 0 ends at the first sample and has no length.
        sample_steps: the step that ends at each IMU sample.
        readings: by aid, a row for each reading.
        reading_steps: by aid, the step of each reading.
        sensors: the models of the user's own aids.
    """

    epoch: float
    time: np.ndarray
    sample_steps: np.ndarray
    readings: dict[str, Readings]
    reading_steps: dict[str, np.ndarray]
    imu: ImuSignal
    fixes: Fixes
    blocks: Blocks
    hole_densities: np.ndarray
    sensors: dict[str, Measurement]

    def __len__(self) -> int:
        return len(self.time)

    @property
    def pieces(self) -> list[tuple[int, int]]:
        """The first step, and the one after the last, of each part between over-long holes."""
        holes = self.imu.holes
        cuts = self.sample_steps[holes[np.diff(self.imu.time)[holes] > LONGEST_HOLE] + 1].tolist()
        return list(zip([0, *cuts], [*cuts, len(self)], strict=True))

    def is_still(self, time: np.ndarray) -> np.ndarray:
        """Whether IMU and fixes agree on rest at each time."""
        block = np.searchsorted(self.blocks.end, time - _SLACK)
        return np.append(self.blocks.confirmed, self.blocks.confirmed[-1:].any())[block]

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
        # Odd slots lie inside a hole.
        edges = self.imu.time[np.add.outer(self.imu.holes, [0, 1]).ravel()]
        slot = np.searchsorted(edges, middle)
        doubt = np.zeros((size, 6))
        doubt[slot % 2 == 1] = self.hole_densities[slot[slot % 2 == 1] // 2]
        readings = {name: self._spread(name, first, stop, size) for name in self.readings}
        still = 1.0 * self.is_still(middle)
        return Steps(time[1:], dt, imu[:-1], imu[1:], doubt, still, readings, self.sensors)

    def _spread(self, name: str, first: int, stop: int, size: int) -> Readings:
        mine = slice(*np.searchsorted(self.reading_steps[name], [first, stop]))

        def spread(values: np.ndarray, fill: float) -> np.ndarray:
            rows = np.full((size, *values.shape[1:]), fill, values.dtype)
            rows[self.reading_steps[name][mine] - first] = values[mine]
            return rows

        zeros = jax.tree.map(lambda _: 0, self.readings[name])
        fills = dataclasses.replace(zeros, value=np.nan, sigma=np.nan)
        return jax.tree.map(spread, self.readings[name], fills)


class _Stamped(NamedTuple):
    """An aid's stamps, from the first IMU sample; its values; and what else it states."""

    time: np.ndarray
    value: np.ndarray
    sigma: np.ndarray | None = None
    context: Any = None


def prepare(
    recording: Recording, settings: Settings | None = None, *, outages: Sequence[Outage] = ()
) -> PreparedLog:
    """Lay a recording out for the delays in `settings`, and find where it is at rest.

    The fixes in each outage, (seconds from the first fix, length), are left out.
    """
    settings = settings or Settings()
    require_navigable(recording, settings)
    imu, gnss = recording.imu, recording.gnss
    epoch = float(imu.time[0])
    kept = ~withheld(gnss, outages).any(axis=0)
    gnss = jax.tree.map(lambda column: column[kept], gnss)
    signal, fixes = ImuSignal(imu, epoch), Fixes.of(gnss, settings.gnss, epoch)
    if not ((fixes.time >= 0) & (fixes.time <= signal.time[-1])).any():
        raise InputError(
            f"No fix{' outside the outages' if len(outages) else ''} falls within the IMU's log, "
            f"{epoch:.3f} to {imu.time[-1]:.3f} s: put both in one time base."
        )
    stamped = {"gnss_position": _Stamped(gnss.time - epoch, gnss.geodetic, gnss.position_sigma)}
    if np.isfinite(fixes.velocity).any():
        stamped["gnss_velocity"] = _Stamped(gnss.time - epoch, gnss.velocity, gnss.velocity_sigma)
    for name, log in recording.scalars.items():
        stamped[name] = _Stamped(log.time - epoch, log.value[:, None])
    for name, own in recording.sensors.items():
        both = np.broadcast_arrays(own.value, own.sigma)
        value, sigma = (np.column_stack([array]) for array in both)
        stamped[name] = _Stamped(own.time - epoch, value, sigma, own.context)
    sensors = {name: own.sensor for name, own in recording.sensors.items()}
    blocks = find_standstill(signal, fixes, settings)
    return _lay_out(epoch, signal, fixes, blocks, stamped, sensors, settings)


def thin(log: PreparedLog, rate: float, settings: Settings) -> PreparedLog:
    """The same log, with the IMU's samples averaged down to no less than `rate` (Hz)."""
    stamped = {
        name: _Stamped(rows.time, rows.value, rows.sigma, rows.context)
        for name, rows in log.readings.items()
        if name not in ASSUMED_AIDS
    }
    imu = ImuSignal(log.imu.thinned(rate), 0.0)
    return _lay_out(log.epoch, imu, log.fixes, log.blocks, stamped, log.sensors, settings)


def _lay_out(
    epoch: float,
    imu: ImuSignal,
    fixes: Fixes,
    blocks: Blocks,
    stamped: Mapping[str, _Stamped],
    sensors: dict[str, Measurement],
    settings: Settings,
) -> PreparedLog:
    grid = _bridge_holes(imu)
    stamped = dict(stamped)
    ticks = grid[nearest(grid, blocks.end)]
    if settings.standstill.detect:
        rest, scatter = (np.pad(x, ((0, 0), (3, 0))) for x in (blocks.gyro, blocks.gyro_scatter))
        # A log that begins at rest has no velocity from its first sample on.
        rows = np.append(np.flatnonzero(blocks.still[:1]), np.flatnonzero(blocks.still))
        times, rest = ticks[rows], rest[rows]
        if blocks.still[:1].any():
            times[0], rest[0, 3:] = grid[0], np.nan
        stamped["standstill"] = _Stamped(times, rest, scatter[rows])
    if settings.vehicle.kind == "car":
        moving = ticks[~blocks.confirmed]
        stamped["no_slip"] = _Stamped(moving, np.zeros((len(moving), 2)))
    readings, ends = {}, {}
    for name, (stamp, value, sigma, context) in stamped.items():
        taken = stamp - settings.delays.get(name, 0.0)
        near = grid[nearest(grid, taken)]
        # A user's sensor may read in bursts, whose readings must each keep a step.
        end = np.where(np.abs(taken - near) <= (_SLACK if name in sensors else _NEAR), near, taken)
        before = np.clip(np.searchsorted(grid, end) - 1, 0, len(grid) - 2)
        bridged = (grid[before + 1] - grid[before] <= LONGEST_HOLE) | (end == near)
        usable = (end >= grid[0]) & (end <= grid[-1]) & bridged & np.isfinite(value).any(axis=1)
        rows = np.flatnonzero(usable)
        rows = rows[np.unique(end[rows], return_index=True)[1]]
        sigma = np.full(value.shape, np.nan) if sigma is None else sigma
        end, half = end[rows], (BLOCK if name == "no_slip" else _SMOOTHING) / 2
        around = imu.mean(end - half, end + half)
        due = np.ones(len(rows), bool)
        context = jax.tree.map(lambda leaf, rows=rows: np.asarray(leaf)[rows], context)
        readings[name] = Readings(
            stamp[rows], stamp[rows] - end, value[rows], sigma[rows], around, due, context
        )
        ends[name] = end
    if not len(ends["gnss_position"]):
        raise InputError(f"Every fix falls in a hole of over {LONGEST_HOLE:g} s in the IMU's log.")
    time = np.unique(np.concatenate([grid, *ends.values()]))
    steps = {name: np.searchsorted(time, end) for name, end in ends.items()}
    samples = np.searchsorted(time, imu.time)
    return PreparedLog(
        epoch, time, samples, readings, steps, imu, fixes, blocks, imu.hole_densities(), sensors
    )


def nearest(grid: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The index of the grid's point that is nearest to each time."""
    after = np.clip(np.searchsorted(grid, time), 1, len(grid) - 1)
    return after - (time - grid[after - 1] < grid[after] - time)


def _bridge_holes(imu: ImuSignal) -> np.ndarray:
    """The samples' times, and more at about the usual spacing across each short hole."""
    spacing = max(imu.period, 0.01)
    fills = [
        np.linspace(start, end, math.ceil((end - start) / spacing), endpoint=False)[1:]
        for start, end in zip(imu.time[imu.holes], imu.time[imu.holes + 1], strict=True)
        if end - start <= LONGEST_HOLE
    ]
    return np.sort(np.concatenate([imu.time, *fills]))
