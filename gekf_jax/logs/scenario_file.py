"""Scenarios to and from TOML. docs/scenarios.md describes the format."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import pydantic

from gekf_jax import simulation
from gekf_jax.checks import InputError
from gekf_jax.logs import units
from gekf_jax.logs.toml_file import Settings, dump_toml, load_toml, suggest
from gekf_jax.logs.units import PerAxis, Quantity, Triple
from gekf_jax.simulation import GnssSpec, ImuErrors, Scenario, Start, builtin
from gekf_jax.simulation.builtin import SCENARIO_NAMES
from gekf_jax.simulation.legs import leg_table
from gekf_jax.simulation.segments import Segment
from gekf_jax.specs import IMU_GRADES, ImuSpec, StartSpec

_Velocity = Annotated[Triple, Quantity("m/s")]


class _Table(Settings):
    """A table whose keys are the arguments of a class. Keys left out take that class's defaults."""

    builds: ClassVar[type]

    def arguments(self, kind: type) -> dict[str, Any]:
        names = {field.name for field in dataclasses.fields(kind)}
        return {name: value for name, value in self if name in names and value is not None}

    def build(self) -> Any:
        return self.builds(**self.arguments(self.builds))

    @pydantic.model_validator(mode="after")
    def _check(self) -> "_Table":
        # Building it here lets an error name the table's line.
        self.build()
        return self


class _Start(_Table):
    builds = Start
    latitude: units.Angle
    longitude: units.Angle
    height: units.Length | None = None
    velocity: _Velocity | None = None
    roll: units.Angle | None = None
    pitch: units.Angle | None = None
    yaw: units.Angle | None = None
    attitude_sigma: units.AngleSigma | None = None
    position_sigma: units.PositionSigma | None = None
    velocity_sigma: units.VelocitySigma | None = None
    attitude_error: units.Angles | None = None


class _Steady(_Table):
    builds = simulation.Steady
    kind: Literal["steady"]
    duration: units.Duration
    acceleration: Annotated[Triple, Quantity("m/s^2")] | None = None
    body_rate: Annotated[Triple, Quantity("deg/s")] | None = None


class _Drive(_Table):
    builds = simulation.Drive
    kind: Literal["drive"]
    duration: units.Duration
    speed: units.Speed | None = None
    turn: units.Angle | None = None
    pitch_change: units.Angle | None = None
    roll_change: units.Angle | None = None


class _Fly(_Table):
    builds = simulation.Fly
    kind: Literal["fly"]
    duration: units.Duration
    velocity: _Velocity | None = None
    turn: units.Angle | None = None


class _Imu(_Table):
    rate: units.Frequency = 100.0
    preset: str | None = None
    gyro_noise: units.GyroNoise | None = None
    accel_noise: units.AccelNoise | None = None
    gyro_bias_walk: units.GyroBiasWalk | None = None
    accel_bias_walk: units.AccelBiasWalk | None = None
    gyro_bias_sigma: units.GyroBiasSigma | None = None
    accel_bias_sigma: units.AccelBiasSigma | None = None
    gyro_scale_sigma: units.ScaleSigma | None = None
    accel_scale_sigma: units.ScaleSigma | None = None

    def build(self) -> ImuSpec:
        given = self.arguments(ImuSpec)
        if self.preset is not None:
            return ImuSpec.preset(self.preset, **given)
        if missing := [f.name for f in dataclasses.fields(ImuSpec) if f.name not in given]:
            raise InputError(f"Add a preset ({', '.join(IMU_GRADES)}), or {', '.join(missing)}.")
        return ImuSpec(**given)


class _ImuErrors(_Table):
    builds = ImuErrors
    gyro_bias: Annotated[PerAxis, Quantity("deg/h")] | None = None
    accel_bias: Annotated[PerAxis, Quantity("mg")] | None = None
    gyro_scale: Annotated[PerAxis, Quantity("ppm")] | None = None
    accel_scale: Annotated[PerAxis, Quantity("ppm")] | None = None


class _Gnss(_Table):
    builds = GnssSpec
    rate: units.Frequency | None = None
    position_sigma: units.PositionSigma | None = None
    velocity_sigma: units.VelocitySigma | None = None
    outages: tuple[tuple[units.Seconds, units.Duration], ...] | None = None
    lever_arm: units.Lengths | None = None
    delay: units.Seconds | None = None

    @pydantic.field_validator("outages", mode="before")
    @classmethod
    def _require_pairs(cls, outages: Any) -> Any:
        items = outages if isinstance(outages, list | tuple) else [outages]
        if not all(isinstance(item, list | tuple) and len(item) == 2 for item in items):
            raise InputError("Give a list of (start, seconds) pairs, such as [[60, 15]].")
        return outages


class _Vehicle(Settings):
    kind: Literal["free", "car"] = "free"


class _File(_Table):
    format_version: Literal[1] = 1
    base: str | None = None
    name: str | None = None
    duration: units.Duration | None = None
    gravity: Literal["normal", "point-mass", "series", "paper"] | None = None
    level_axes: Literal["ned", "wander"] | None = None
    start: _Start
    vehicle: _Vehicle = _Vehicle()
    imu: _Imu
    imu_errors: _ImuErrors | None = None
    gnss: _Gnss = _Gnss()
    segments: tuple[Annotated[_Steady | _Drive | _Fly, pydantic.Field(discriminator="kind")], ...]

    @pydantic.field_validator("segments", mode="before")
    @classmethod
    def _require_list(cls, segments: Any) -> Any:
        if not isinstance(segments, list | tuple) or not segments:
            raise InputError("Give at least one segment, each under its own [[segments]] heading.")
        return segments

    @pydantic.model_validator(mode="before")
    @classmethod
    def _inherit(cls, document: Any) -> Any:
        """Fill in what the file leaves out from the built-in scenario that it names as `base`."""
        if not isinstance(document.get("base"), str):
            return document
        merged = scenario_to_dict(builtin.scenario(document["base"]))
        del merged["name"]
        if isinstance(document.get("imu"), dict) and "preset" in document["imu"]:
            merged |= {"imu": {"rate": merged["imu"]["rate"]}, "imu_errors": None}
        for key, value in document.items():
            both_tables = isinstance(value, dict) and isinstance(merged.get(key), dict)
            merged[key] = merged[key] | value if both_tables else value
        return merged

    def build(self) -> Scenario:
        built: dict[str, Any] = {
            "start": self.start.build(),
            "start_sigma": StartSpec(**self.start.arguments(StartSpec)),
            "attitude_error": self.start.attitude_error,
            "segments": tuple(segment.build() for segment in self.segments),
            "imu": self.imu.build(),
            "imu_rate": self.imu.rate,
            "imu_errors": self.imu_errors.build() if self.imu_errors else None,
            "gnss": self.gnss.build(),
            "vehicle": self.vehicle.kind,
        }
        return Scenario(**self.arguments(Scenario) | built)


def load_scenario(source: str | Path) -> Scenario:
    """A built-in scenario by name, or else the one in a TOML file. A `Path` is always a file."""
    if isinstance(source, str) and source in SCENARIO_NAMES:
        return builtin.scenario(source)
    path = Path(source)
    if not path.suffix and not path.is_file():
        cure = suggest(str(source), SCENARIO_NAMES)
        raise InputError(f"{str(source)!r} is neither a built-in scenario nor a file. {cure}")
    file = load_toml(path, _File)
    loaded = dataclasses.replace(file.build(), name=file.name or path.stem)
    try:
        leg_table(loaded)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return loaded


def scenario_to_dict(scenario: Scenario) -> dict[str, Any]:
    """The tables of a scenario's file, with numbers in SI."""
    return _as_file(scenario).model_dump(exclude_none=True)


def dump_scenario(scenario: Scenario) -> str:
    """TOML, in data-sheet units, that `load_scenario` reads back as exactly this scenario."""
    return dump_toml(_as_file(scenario))


def _as_file(scenario: Scenario) -> _File:
    s = scenario
    return _File.model_validate(
        {
            "name": s.name,
            "duration": s.duration,
            "gravity": s.gravity,
            "level_axes": s.level_axes,
            "start": vars(s.start) | vars(s.start_sigma) | {"attitude_error": s.attitude_error},
            "vehicle": {"kind": s.vehicle},
            "imu": {"rate": s.imu_rate, **vars(s.imu)},
            "imu_errors": vars(s.imu_errors) if s.imu_errors else None,
            "gnss": vars(s.gnss),
            "segments": [_segment_table(segment) for segment in s.segments],
        }
    )


def _segment_table(segment: Segment) -> dict[str, Any]:
    """Its kind, and the values that are not the defaults."""
    defaults = {field.name: field.default for field in dataclasses.fields(segment)}
    changed = {name: value for name, value in vars(segment).items() if value != defaults[name]}
    return {"kind": type(segment).__name__.lower(), **changed}
