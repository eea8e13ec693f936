"""The description of a simulated run. Vary one with `dataclasses.replace`."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from gekf_jax.checks import InputError, as_floats, is_traced, require_shape, require_type
from gekf_jax.fields import optional_setting, setting
from gekf_jax.geometry.gravity import gravity_model
from gekf_jax.navigator.settings import Settings
from gekf_jax.records import Trajectory
from gekf_jax.sensors.capabilities import OnSite, SharesAntenna
from gekf_jax.sensors.reading import installed
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.sensors.site import Site
from gekf_jax.sensors.states import blocks_of
from gekf_jax.simulation import pytrees
from gekf_jax.simulation.declared import ZERO, Declared, Triple, as_tuple, require_choice
from gekf_jax.simulation.imu import ImuErrors
from gekf_jax.simulation.motion import Motion
from gekf_jax.simulation.requirements import Requirement
from gekf_jax.simulation.segments import Segment, Start
from gekf_jax.specs import ImuSpec, StartSpec

_LONGEST = 31 * 86_400  # s
_MOST_SAMPLES = 100_000_000
_MOST_SEGMENTS = 100_000
# Keeps a time that is whole in decimal on the right side of a boundary, s.
_SLACK = 1e-9


@dataclass(frozen=True)
class _Outage(Declared):
    start: float = setting(0.0, unit="s")
    length: float = setting(1.0, sign="positive", unit="s")


def _outages(value: object) -> tuple[tuple[float, float], ...]:
    items = as_tuple(value)
    pairs = [as_tuple(item) or () for item in items or ()]
    if items is None or any(len(pair) != 2 for pair in pairs):
        raise InputError(f"outages must be a list of (start, seconds) pairs, not {value!r}.")
    try:
        outages = [_Outage(*pair) for pair in pairs]
    except InputError as error:
        raise InputError(f"An outage's {error}") from None
    return tuple((outage.start, outage.length) for outage in outages)


@dataclass(frozen=True, kw_only=True)
class _Sampled(Declared):
    """When a simulated sensor reads, and how often it is far off."""

    outlier_rate: float = setting(0.0, sign="non-negative", unit="%", largest_bare=math.inf)
    outlier_size: float = setting(20.0, sign="positive")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._hold("outages", _outages(vars(self)["outages"]))
        if self.outlier_rate > 1:
            raise InputError(
                f"outlier_rate is a share of the readings, from 0 to 1, not {self.outlier_rate}."
            )

    @property
    def _is_on(self) -> bool:
        return True

    def available(self, time: NDArray) -> NDArray:
        """Whether each time (s) lies outside every outage."""
        clear = np.full(np.shape(time), self._is_on)
        for start, seconds in vars(self)["outages"]:
            clear &= (time + _SLACK < start) | (time + _SLACK >= start + seconds)
        return clear

    def times(self, end: float) -> NDArray:
        """When each reading up to `end` is taken (s). Its stamp is later by the delay."""
        rate = vars(self)["rate"]
        time = np.arange(math.floor((end + _SLACK) * rate) + 1) / rate
        return time[self.available(time)]

    def due(self, samples: NDArray, imu_rate: float) -> NDArray:
        """Whether each of these IMU samples is the nearest one to a reading."""
        rate = vars(self)["rate"]
        reading = np.round(samples / (imu_rate / rate))
        return (np.round(reading * (imu_rate / rate)) == samples) & self.available(reading / rate)

    def last_due(self, sample: int, imu_rate: float) -> int:
        """The latest IMU sample before this one that is `due`; 0 if there is none."""
        reach = math.ceil(imu_rate / vars(self)["rate"]) + 1
        while self._is_on:
            samples = np.arange(max(sample - reach, 0), sample)
            found = samples[self.due(samples, imu_rate)]
            if len(found) or reach >= sample:
                return int(found.max(initial=0))
            reach *= 4
        return 0


@dataclass(frozen=True)
class SensorSpec(_Sampled):
    """A simulated sensor. It takes its first reading at time zero.

    Attributes:
        sensor: its true noise, delay and other settings.
        rate: readings a second.
        outages: (start, seconds) of each span without readings.
        errors: the true values of its state blocks at time zero, in SI, for `simulate` and for
            studies with `stated`. Any others are drawn from their sigmas.
        outlier_rate: the share of readings that are outliers.
        outlier_size: their 1σ, as a multiple of the usual one.
    """

    sensor: Sensor
    rate: float = setting(10.0, sign="positive", unit="Hz")
    outages: tuple[tuple[float, float], ...] = ()
    errors: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_type("sensor", self.sensor, Sensor, "a Sensor")
        require_type("errors", self.errors, Mapping, "a dict by state")
        blocks = self.sensor.states()
        errors = {}
        for name, value in self.errors.items():
            if name not in blocks:
                raise InputError(f"This sensor has no state {name!r}, only {list(blocks)}.")
            size = len(blocks[name].components)
            parts = as_floats(as_tuple(value) or [value] * size)
            require_shape(name, parts, (size,))
            if not np.isfinite(parts).all():
                raise InputError(f"{name} must be finite, but is {value}.")
            errors[name] = tuple(parts.tolist())
        self._hold("errors", errors)


@dataclass(frozen=True)
class GnssSpec(_Sampled):
    """A simulated receiver. It takes its first fix at time zero.

    Attributes:
        rate: fixes a second.
        position_sigma: of the white error, m; one value, or one each for north, east and down.
        velocity_sigma: the same in m/s. With None the receiver gives position only.
        outages: (start, seconds) of each span without fixes.
        lever_arm: antenna minus IMU, body axes, m.
        delay: how long after it was taken a fix is stamped, s.
        outlier_rate: the share of fixes that are outliers.
        outlier_size: their 1σ, as a multiple of the white one.
        slow_sigma: of a further, Gauss-Markov error in the position, m; None for none. The fixes
            then state the root sum of squares of both sigmas.
        slow_time: that error's correlation time, s.
        enabled: False for a vehicle that has no receiver.
    """

    rate: float = setting(1.0, sign="positive", unit="Hz")
    position_sigma: float | Triple = setting(5.0, sign="positive", unit="m", axes="ned")
    velocity_sigma: float | Triple | None = optional_setting(
        "", sign="positive", unit="m/s", axes="ned"
    )
    outages: tuple[tuple[float, float], ...] = ()
    lever_arm: Triple = setting(ZERO, unit="m")
    delay: float = setting(0.0, unit="s")
    _: KW_ONLY
    slow_sigma: float | Triple | None = optional_setting("", sign="positive", unit="m", axes="ned")
    slow_time: float = setting(60.0, sign="positive", unit="s")
    enabled: bool = True

    _figures = ("position_sigma", "velocity_sigma", "slow_sigma", "slow_time")

    @property
    def _is_on(self) -> bool:
        return self.enabled

    @property
    def _stated_sigma(self) -> Any:
        parts = as_floats(self.position_sigma), as_floats(self.slow_sigma or 0.0)
        return jnp.hypot(*parts) if is_traced(parts) else np.hypot(*parts)

    def _error_model(self) -> dict[str, Any]:
        """The keys of the navigator's `gnss` table that describe its position's errors."""
        if self.slow_sigma is None:
            return {"correlated": False}
        return {
            "position_sigma": self._stated_sigma,
            "position_white_fraction": as_floats(self.position_sigma) / self._stated_sigma,
            "position_slow_fraction": as_floats(self.slow_sigma) / self._stated_sigma,
            "position_slow_time": self.slow_time,
            "smoothing_time": 0.0,
        }


@dataclass(frozen=True)
class Scenario(Declared):
    """A motion, the sensors that observe it, and what a filter knows at its start.

    Attributes:
        start: the true state at time zero.
        segments: the motion, one piece after another.
        imu: the IMU's error model.
        imu_rate: samples a second.
        gnss: the receiver. None stands for one that is not `enabled`.
        start_sigma: the uncertainty of a filter's starting estimate.
        duration: s. The segments are cut short or repeated to fill it; None plays them once.
        gravity: "normal", "point-mass", "series", or "paper" for the paper's in each frame.
        vehicle: "free", or "car" for one that never slips sideways or vertically.
        level_axes: the axes that segments refer to. "ned" follows true north. "wander" starts at
            north and never turns about the vertical: straight is a geodesic, even over a pole.
        imu_errors: the true errors at time zero, for `simulate` and for studies with `stated`.
            Otherwise they are drawn from `imu`.
        attitude_error: for studies with `stated`, the truth minus the starting estimate: a
            rotation vector in body axes (rad). Otherwise it is drawn from `start_sigma`.
        name: what reports call it.
        sensors: any others, by the names of their tables, such as "odometer", "ranges" or yours.
        site: of its local coordinates. By default they are north, east and down from the start.
        motion: a `Trajectory` to follow. It takes the place of `start`, `segments` and
            `level_axes`, and is held as the smooth path that was fitted to it. Time zero is its
            first row, and `duration` can only cut it short.
        requirements: what studies give a verdict on.
    """

    start: Start
    segments: tuple[Segment, ...]
    imu: ImuSpec
    imu_rate: float = setting(100.0, sign="positive", unit="Hz")
    gnss: GnssSpec = field(default_factory=GnssSpec)
    start_sigma: StartSpec = field(default_factory=StartSpec)
    duration: float | None = optional_setting("", sign="positive", unit="s")
    gravity: str = "normal"
    vehicle: str = "free"
    level_axes: str = "ned"
    imu_errors: ImuErrors | None = None
    attitude_error: Triple | None = setting(None, unit="deg")
    name: str = "custom"
    sensors: Mapping[str, SensorSpec] = field(default_factory=dict, kw_only=True)
    motion: Any = field(default=None, kw_only=True)
    requirements: tuple[Requirement, ...] = field(default=(), kw_only=True)
    site: Site | None = field(default=None, kw_only=True)

    @classmethod
    def from_trajectory(cls, trajectory: Trajectory, imu: ImuSpec, **fields: Any) -> "Scenario":
        """A scenario whose `motion` is a solution, a reference or some waypoints.

        Args:
            trajectory: its rows. Velocity and attitude are optional.
            imu: the IMU's error model.
            fields: any others of a scenario.

        Raises:
            InputError: if the trajectory is too short, runs backwards or is impossible to follow.
        """
        require_type("trajectory", trajectory, Trajectory, "a Trajectory")
        return cls(Start(0.0, 0.0), (), imu, motion=trajectory, **fields)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.gnss is None:
            self._hold("gnss", GnssSpec(enabled=False))
        require_type("site", self.site, Site | None, "a Site")
        require_choice("vehicle", self.vehicle, "free", "car")
        if self.motion is None:
            self._take_segments()
        else:
            self._take_motion()
        requirements = as_tuple(self.requirements)
        if requirements is None or not all(isinstance(one, Requirement) for one in requirements):
            raise InputError(f"requirements must list Requirements, not {self.requirements!r}.")
        self._hold("requirements", requirements)
        kinds = {"start": Start, "imu": ImuSpec, "gnss": GnssSpec, "start_sigma": StartSpec}
        kinds |= {"gravity": str, "name": str, "sensors": Mapping}
        if self.imu_errors is not None:
            kinds["imu_errors"] = ImuErrors
        for name, kind in kinds.items():
            require_type(name, getattr(self, name), kind, f"of type {kind.__name__}")
        require_choice("level_axes", self.level_axes, "ned", "wander")
        gravity_model(self.gravity, "ned")
        for name, value in vars(self.imu_errors).items() if self.imu_errors else ():
            require_shape(name, value, (3,))
        for name, spec in self.sensors.items():
            require_type(f"The sensor {name!r}", spec, SensorSpec, "of type SensorSpec")
        if self.sensors:
            blocks_of({name: self.settings().tables[name] for name in self.sensors})
        self._require_workable_size()

    def _take_segments(self) -> None:
        segments = as_tuple(self.segments)
        if not segments or not all(isinstance(segment, Segment) for segment in segments):
            raise InputError(
                f"segments must list at least one Steady, Drive or Fly, not {self.segments!r}."
            )
        self._hold("segments", segments)

    def _take_motion(self) -> None:
        require_type("motion", self.motion, Trajectory | Motion, "a Trajectory")
        if isinstance(self.motion, Trajectory):
            motion = Motion(self.motion, self.vehicle)
        elif as_tuple(self.segments):
            raise InputError("A scenario has a motion or segments: set motion=None or segments=().")
        else:
            motion = self.motion._for_vehicle(self.vehicle)
        if self.duration is not None and self.duration > motion._duration + _SLACK:
            raise InputError(
                f"The trajectory is too short: it lasts {motion._duration:g} s, and the duration "
                f"is {self.duration:g} s. Shorten the duration, or leave it out."
            )
        self._hold("motion", motion)
        self._hold("start", motion._start())
        self._hold("segments", ())

    def _require_workable_size(self) -> None:
        rates = [self.imu_rate, self.gnss.rate, *(spec.rate for spec in self.sensors.values())]
        if self.end_time > _LONGEST or self.end_time * max(rates) > _MOST_SAMPLES:
            raise InputError(
                f"{self.end_time:g} s at {max(rates):g} Hz is past the limit of {_LONGEST:,} s (31 "
                f"days) and {_MOST_SAMPLES:,} samples a run: lower the duration or the rate."
            )
        cycle = math.fsum(segment.duration for segment in self.segments)
        if self.segments and self.end_time / cycle * len(self.segments) > _MOST_SEGMENTS:
            raise InputError(
                f"Repeating {cycle:g} s of motion for {self.end_time:g} s is past the limit of "
                f"{_MOST_SEGMENTS:,} segments: lengthen the segments or shorten the duration."
            )
        if self.samples < 2:
            raise InputError(
                f"{self.end_time:g} s at an imu_rate of {self.imu_rate:g} Hz is a single sample: "
                "raise the rate or the duration."
            )

    @property
    def end_time(self) -> float:
        """The length of the run, s."""
        if self.motion is not None:
            return self.duration or self.motion._duration
        return self.duration or math.fsum(segment.duration for segment in self.segments)

    @property
    def samples(self) -> int:
        """The number of IMU samples, the one at time zero included."""
        return math.floor((self.end_time + _SLACK) * self.imu_rate) + 1

    def fix_times(self) -> NDArray:
        """When each fix is taken (s). Its time stamp is later by the receiver's delay."""
        return self.gnss.times(self.end_time)

    @property
    def _installed(self) -> dict[str, SensorSpec]:
        """`sensors`, with the receiver's antenna and outages for those that share its signals."""
        found = {}
        for name, spec in self.sensors.items():
            outages = spec.outages
            if spec.sensor.replaces or isinstance(spec.sensor, SharesAntenna):
                outages += self.gnss.outages
            sensor = installed(spec.sensor, self.gnss.lever_arm, self._site)
            found[name] = replace(spec, sensor=sensor, outages=outages)
        return found

    @property
    def _is_placed_locally(self) -> bool:
        return any(isinstance(spec.sensor, OnSite) for spec in self.sensors.values())

    @property
    def _site(self) -> Site:
        """The given one, or one at the start if anything needs a site."""
        if self.site is not None and self.site.latitude is not None:
            return self.site
        site = self.site or Site()
        if self.site is None and self.gnss.enabled and not self._is_placed_locally:
            return site
        start = self.start
        return replace(
            site, latitude=start.latitude, longitude=start.longitude, height=start.height
        )

    def _stated_start(self) -> dict[str, Any]:
        """The keys of the navigator's `start` that a log with nothing to place it needs."""
        if self.gnss.enabled or self._is_placed_locally:
            return {}
        start = self.start
        site = self._site
        geodetic = np.array([start.latitude, start.longitude, start.height])
        return {
            "position": site.to_local(geodetic).round(6),
            "velocity": (start.velocity @ site._to_ned_axes(geodetic)).round(9),
            "position_sigma": self.start_sigma.position_sigma,
        }

    def settings(self, frame: str = "ecef") -> Settings:
        """The settings that describe these sensors to the navigator.

        With no sensor that places the vehicle, they state its starting position and velocity.

        Args:
            frame: the one that was given to `simulate`. It only chooses between the paper's two
                gravity models, if the scenario asks for them.
        """
        require_choice("frame", frame, "ecef", "ned")
        paper = {"ecef": "point-mass", "ned": "series"}[frame]
        delays = {"position_delay": self.gnss.delay, "velocity_delay": self.gnss.delay}
        return Settings(imu=self.imu).replace(
            gnss={"lever_arm": self.gnss.lever_arm, **delays, **self.gnss._error_model()},
            site=self._site,
            start=self._stated_start(),
            vehicle={"kind": self.vehicle},
            vibration={"gyro_factor": 0.0, "accel_factor": 0.0},
            gravity=paper if self.gravity == "paper" else self.gravity,
            **{name: spec.sensor for name, spec in self.sensors.items()},
        )


pytrees.register(SensorSpec, "sensor")
pytrees.register(GnssSpec, *GnssSpec._figures)
pytrees.register(Scenario, "imu", "gnss", "start_sigma", "sensors")
