"""The description of a simulated run. Vary one with `dataclasses.replace`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gekf_jax.checks import InputError, require_shape, require_type
from gekf_jax.fields import optional_setting, setting
from gekf_jax.geometry.gravity import gravity_model
from gekf_jax.navigator.settings import Settings
from gekf_jax.records import Trajectory
from gekf_jax.sensors.capabilities import OnSite, SharesAntenna
from gekf_jax.sensors.reading import installed
from gekf_jax.sensors.site import Site
from gekf_jax.sensors.states import blocks_of
from gekf_jax.simulation import pytrees
from gekf_jax.simulation.declared import Declared, Triple, as_tuple, require_choice
from gekf_jax.simulation.imu import ImuErrors
from gekf_jax.simulation.motion import Motion
from gekf_jax.simulation.requirements import Requirement
from gekf_jax.simulation.segments import Segment, Start
from gekf_jax.simulation.sensor_specs import SLACK, GnssSpec, SensorSpec
from gekf_jax.specs import ImuSpec, StartSpec

_LONGEST = 31 * 86_400  # s
_MOST_SAMPLES = 100_000_000
_MOST_SEGMENTS = 100_000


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
        if self.duration is not None and self.duration > motion._duration + SLACK:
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
        return math.floor((self.end_time + SLACK) * self.imu_rate) + 1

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


pytrees.register(Scenario, "imu", "gnss", "start_sigma", "sensors")
