"""A log that is laid out in steps, and the runs of steps that are cut from it."""

import dataclasses
import functools

import jax
import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.filtering.gate import Trust
from gekf_jax.filtering.models import Measurement
from gekf_jax.navigation.fixes import Fixes
from gekf_jax.navigation.locating import Speeds
from gekf_jax.navigation.receiver import measure_receiver
from gekf_jax.navigation.sampling import ImuSignal
from gekf_jax.navigation.spans import IMU, SWING, Span, channel_of, inside
from gekf_jax.navigation.standstill import is_still
from gekf_jax.navigation.stated import StatedStart
from gekf_jax.navigator.steps import Steps
from gekf_jax.screening.clipping import Clipping
from gekf_jax.sensors.aiding import AidRows
from gekf_jax.sensors.capabilities import Assumption, Rest
from gekf_jax.sensors.gnss import AIDS
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.sensors.standstill import STANDSTILL

# No interpolation bridges a longer gap in the IMU's log (s): navigation starts afresh after it.
LONGEST_GAP = 5.0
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
