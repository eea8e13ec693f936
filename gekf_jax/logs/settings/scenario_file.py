"""Scenarios to and from TOML. docs/scenarios.md describes the format."""

import dataclasses
import functools
import operator
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, cast, get_args

import pydantic

from gekf_jax.checks import InputError
from gekf_jax.fields import keys_of
from gekf_jax.logs.readers import read_route
from gekf_jax.logs.settings import quantities
from gekf_jax.logs.settings.quantities import key_type, keys_for
from gekf_jax.logs.settings.reading import TrajectoryFormat
from gekf_jax.logs.settings.toml_file import (
    TomlTable,
    dump_toml,
    from_own_folder,
    load_toml,
    suggest,
)
from gekf_jax.sensors import BUILT_IN
from gekf_jax.sensors.sensor import Sensor, sensor_types
from gekf_jax.sensors.site import Site
from gekf_jax.simulation import GnssSpec, ImuErrors, Scenario, SensorSpec, Start, builtin
from gekf_jax.simulation.builtin import SCENARIO_NAMES
from gekf_jax.simulation.legs import leg_table
from gekf_jax.simulation.motion import Motion
from gekf_jax.simulation.requirements import QUANTITIES, Requirement
from gekf_jax.simulation.segments import Segment
from gekf_jax.specs import IMU_GRADES, ImuSpec, StartSpec
from gekf_jax.units import format_quantity, parse_quantity

# The types of the keys that are a `Scenario`'s own, which a file spreads over its tables.
_AttitudeError: Any = key_type(keys_of(Scenario)["attitude_error"])
_ImuRate: Any = key_type(keys_of(Scenario)["imu_rate"])
_Duration: Any = key_type(keys_of(Scenario)["duration"])

_POSE = tuple(keys_of(Start))
_STAND_IN_SECONDS = 60
# No navigator is asked for an attitude this poor (rad), so such a limit was meant in degrees.
_LARGEST_BARE_LIMIT = 0.1


class _Table(TomlTable):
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


def _table_for(kind: type, *bases: type[TomlTable]) -> Any:
    """The table that builds `kind`, with a key for each of its settings."""
    return keys_for(kind, *bases or (_Table,), strict=True, builds=kind)


def _segment_table_for(kind: type) -> Any:
    tag: Any = Literal[kind.__name__.lower()]
    tagged = pydantic.create_model("Segment", __base__=_Table, kind=(tag, ...))
    return _table_for(kind, tagged)


class _Start(_table_for(Start, keys_for(StartSpec, _Table))):  # type: ignore[misc]
    attitude_error: _AttitudeError | None = None


class _Imu(keys_for(ImuSpec, quantities.ImuPreset, _Table)):  # type: ignore[misc]
    rate: _ImuRate = Scenario.imu_rate

    def build(self) -> ImuSpec:
        given = self.arguments(ImuSpec)
        if self.preset is not None:
            return ImuSpec.preset(self.preset, **given)
        required = (f.name for f in dataclasses.fields(ImuSpec) if f.default is not None)
        missing = [name for name in required if name not in given]
        if missing:
            raise InputError(f"Add a preset ({', '.join(IMU_GRADES)}), or {', '.join(missing)}.")
        return ImuSpec(**given)


class _Sampled(_Table):
    outages: tuple[tuple[quantities.Seconds, quantities.Duration], ...] | None = None

    @pydantic.field_validator("outages", mode="before")
    @classmethod
    def _require_pairs(cls, outages: Any) -> Any:
        items = outages if isinstance(outages, list | tuple) else [outages]
        if not all(isinstance(item, list | tuple) and len(item) == 2 for item in items):
            raise InputError("Give a list of (start, seconds) pairs, such as [[60, 15]].")
        return outages


class _Sensor(keys_for(SensorSpec, _Sampled)):  # type: ignore[misc]
    """A sensor's own settings, and how it is simulated."""

    errors: dict[str, Any] | None = None

    def build(self) -> SensorSpec:
        sensor = self.builds(**quantities.given(self, self.builds))
        blocks = sensor.states()
        errors = {}
        for name, value in (self.errors or {}).items():
            unit = blocks[name].unit if name in blocks else "1"
            parts = [
                parse_quantity(x, unit)
                for x in (value if isinstance(value, list | tuple) else [value])
            ]
            errors[name] = parts if isinstance(value, list | tuple) else parts[0]
        return SensorSpec(sensor, **self.arguments(SensorSpec) | cast(Any, {"errors": errors}))


class _Receiver(_Sampled):
    enabled: pydantic.StrictBool | None = None


_Gnss: Any = _table_for(GnssSpec, _Receiver)
_Site: Any = _table_for(Site)
_ImuErrors: Any = _table_for(ImuErrors)
_Segment: Any = functools.reduce(operator.or_, map(_segment_table_for, get_args(Segment)))


class _Vehicle(TomlTable):
    kind: Literal["free", "car"] = "free"


class _Motion(TrajectoryFormat):
    file: Annotated[Path, pydantic.AfterValidator(from_own_folder)]

    def build(self, vehicle: str, site: Site | None) -> Motion:
        trajectory, warnings = read_route(self.file, self, site)
        try:
            return Motion(trajectory, vehicle, self.model_dump(exclude_unset=True), warnings)
        except InputError as error:
            raise InputError(f"{self.file}: {error}") from None


class _Requirement(_Table):
    builds = Requirement

    quantity: str
    when: Any = None
    percentile: Any = None
    below: Any

    @pydantic.model_validator(mode="after")
    def _require_unit(self, info: pydantic.ValidationInfo) -> "_Requirement":
        is_angle = QUANTITIES[self.quantity].unit == "deg"
        is_bare = info.context is not None and not isinstance(self.below, str)
        if is_angle and is_bare and self.below >= _LARGEST_BARE_LIMIT:
            raise InputError(
                f"A bare number is in radians, and {self.below!r} is too large to be likely. Add "
                f'the unit that you mean, in the form "{self.below:g} deg".'
            )
        return self

    @pydantic.field_serializer("below", when_used="json")
    def _with_unit(self, below: float) -> str:
        unit = QUANTITIES[self.quantity].unit
        written = format_quantity(below, unit)
        return written if isinstance(written, str) else f"{below!r} rad"


class _File(_Table):
    format_version: Literal[1] = 1
    base: str | None = None
    name: str | None = None
    duration: _Duration | None = None
    gravity: Literal["normal", "point-mass", "series", "paper"] | None = None
    level_axes: Literal["ned", "wander"] | None = None
    start: _Start
    vehicle: _Vehicle = _Vehicle()
    imu: _Imu
    imu_errors: _ImuErrors | None = None
    gnss: _Gnss = _Gnss()
    site: _Site | None = None
    segments: tuple[Annotated[_Segment, pydantic.Field(discriminator="kind")], ...]
    motion: _Motion | None = None
    requirements: tuple[_Requirement, ...] | None = None

    @pydantic.field_validator("requirements", mode="before")
    @classmethod
    def _require_headings(cls, requirements: Any) -> Any:
        if not isinstance(requirements, list | tuple | None):
            raise InputError("Put each requirement under its own [[requirements]] heading.")
        return requirements

    @pydantic.field_validator("segments", mode="before")
    @classmethod
    def _require_list(cls, segments: Any) -> Any:
        if not isinstance(segments, list | tuple) or not segments:
            raise InputError("Give at least one segment, each under its own [[segments]] heading.")
        return segments

    @pydantic.model_validator(mode="before")
    @classmethod
    def _complete(cls, document: Any) -> Any:
        if document.get("motion") is None:
            return cls._inherit(document)
        start = document.get("start", {})
        clashes = [key for key in ("segments", "level_axes") if key in document]
        clashes += [f"start.{key}" for key in _POSE if isinstance(start, dict) and key in start]
        if clashes:
            raise InputError(f"[motion] takes the place of {', '.join(clashes)}: remove either.")
        # These stand in until `load_scenario` has read the trajectory, and are never written.
        merged = cls._inherit(document)
        stand_in = {"kind": "steady", "duration": _STAND_IN_SECONDS}
        if isinstance(start, dict):
            merged = merged | {"start": merged.get("start", {}) | {"latitude": 0, "longitude": 0}}
        return merged | {"segments": [stand_in], "level_axes": None}

    @pydantic.model_serializer(mode="wrap")
    def _without_stand_ins(self, serialize: Any) -> dict[str, Any]:
        tables = serialize(self)
        if self.motion is not None:
            del tables["segments"]
            tables["start"] = {k: v for k, v in tables["start"].items() if k not in _POSE}
        return tables

    @classmethod
    def _inherit(cls, document: Any) -> Any:
        """Fill in what the file leaves out from the built-in scenario that it names as `base`."""
        if not isinstance(document.get("base"), str):
            return document
        merged = _as_file(builtin.scenario(document["base"])).model_dump(
            mode="json", exclude_none=True
        )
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
            "site": self.site.build() if self.site else None,
            "vehicle": self.vehicle.kind,
            "sensors": {name: table.build() for name, table in self if isinstance(table, _Sensor)},
            "motion": None,
            "requirements": tuple(table.build() for table in self.requirements or ()),
        }
        return Scenario(**self.arguments(Scenario) | built)


def _file_type(own: Mapping[str, Any]) -> type[_File]:
    return _with_sensors(tuple((BUILT_IN | sensor_types(own)).items()))


@functools.cache
def _with_sensors(sensors: tuple[tuple[str, type[Sensor]], ...]) -> type[_File]:
    tables: dict[str, Any] = {}
    for name, kind in sensors:
        if name in _File.model_fields:
            raise InputError(f"The name {name!r} is taken: choose another for your sensor.")
        tables[name] = (keys_for(kind, _Sensor, builds=kind) | None, None)
    return pydantic.create_model("Scenario", __base__=_File, **tables)


def load_scenario(
    source: str | Path, *, sensors: Mapping[str, type[Sensor]] | None = None
) -> Scenario:
    """A built-in scenario by name, or else the one in a TOML file.

    Args:
        source: the name or the file. A `Path` is always a file.
        sensors: your own `Sensor` classes, by the names of their tables in the file.

    Raises:
        InputError: naming the line, for a key that is unknown or a value that it cannot have.
    """
    if isinstance(source, str) and source in SCENARIO_NAMES:
        return builtin.scenario(source)
    path = Path(source)
    if not path.suffix and not path.is_file():
        cure = suggest(str(source), SCENARIO_NAMES)
        raise InputError(f"{str(source)!r} is neither a built-in scenario nor a file. {cure}")
    file = load_toml(path, _file_type(sensors or {}))
    loaded = dataclasses.replace(file.build(), name=file.name or path.stem)
    motion = file.motion and file.motion.build(loaded.vehicle, loaded.site)
    try:
        if motion is None:
            leg_table(loaded)
        else:
            loaded = dataclasses.replace(loaded, motion=motion, segments=())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return loaded


def files_of(scenario: Scenario) -> list[Path]:
    """Those that a scenario's file names."""
    table = scenario.motion and scenario.motion._table
    return [table["file"]] if table else []


def scenario_to_dict(scenario: Scenario) -> dict[str, Any]:
    """The tables of a scenario's file, with numbers in SI."""
    return _as_file(scenario).model_dump(exclude_none=True)


def dump_scenario(scenario: Scenario) -> str:
    """Write a scenario as TOML, in data-sheet units.

    Args:
        scenario: any scenario.

    Returns:
        Text that `load_scenario` reads back as exactly this scenario.

    Raises:
        InputError: if its motion is a trajectory that came from no file.
    """
    return dump_toml(_as_file(scenario))


def _as_file(scenario: Scenario) -> _File:
    s = scenario
    # Without the slow error's keys if there is none, as format 1 had it.
    usual = s.gnss.slow_sigma is None and s.gnss.slow_time == GnssSpec.slow_time
    unstated = {"slow_time": None} if usual else {}
    if s.gnss.enabled:
        unstated["enabled"] = None
    sensors = {
        name: quantities.plain_values(spec.sensor)
        | _sampling(spec)
        | {"errors": dict(spec.errors) or None}
        for name, spec in s.sensors.items()
    }
    start = vars(s.start_sigma) | {"attitude_error": s.attitude_error}
    if s.motion is None:
        segments = [_segment_table(segment) for segment in s.segments]
        motion = {"level_axes": s.level_axes, "start": vars(s.start) | start, "segments": segments}
    elif s.motion._table is None:
        raise InputError(
            "A scenario's file only names its trajectory. Write that to a file, as by "
            "write_solution, and name it as `file` under [motion]."
        )
    else:
        motion = {"start": start, "motion": s.motion._table}
    return _file_type({name: spec.sensor for name, spec in s.sensors.items()}).model_validate(
        {
            "name": s.name,
            "duration": s.duration,
            "gravity": s.gravity,
            "vehicle": {"kind": s.vehicle},
            "imu": {"rate": s.imu_rate, **vars(s.imu)},
            "imu_errors": vars(s.imu_errors) if s.imu_errors else None,
            "gnss": vars(s.gnss) | _sampling(s.gnss) | unstated,
            "site": None if s.site is None else quantities.plain_values(s.site),
            **sensors,
            **motion,
            "requirements": [vars(requirement) for requirement in s.requirements] or None,
        }
    )


def _sampling(spec: GnssSpec | SensorSpec) -> dict[str, Any]:
    """Without the keys of outliers if there are none, as format 1 had it."""
    outliers = {"outlier_rate": spec.outlier_rate, "outlier_size": spec.outlier_size}
    usual = (spec.outlier_rate, spec.outlier_size) == (GnssSpec.outlier_rate, GnssSpec.outlier_size)
    return {"rate": spec.rate, "outages": spec.outages} | (
        dict.fromkeys(outliers) if usual else outliers
    )


def _segment_table(segment: Segment) -> dict[str, Any]:
    """Its kind, and the values that are not the defaults."""
    defaults = {field.name: field.default for field in dataclasses.fields(segment)}
    changed = {name: value for name, value in vars(segment).items() if value != defaults[name]}
    return {"kind": type(segment).__name__.lower(), **changed}
