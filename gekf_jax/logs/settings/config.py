"""The configuration of `gekf run`: how to read each log, and the settings of the navigation."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import numpy as np
import pydantic

from gekf_jax import navigation
from gekf_jax.checks import InputError, require_type
from gekf_jax.logs.settings import quantities
from gekf_jax.logs.settings.quantities import PerAxis, Quantity
from gekf_jax.logs.settings.reading import GnssFormat, ImuFormat, ScalarFormat, TrajectoryFormat
from gekf_jax.logs.settings.toml_file import TomlTable, dump_toml, load_toml
from gekf_jax.specs import ImuSpec
from gekf_jax.units import round_in

FORMAT_VERSION = 1

_PositiveLength = Annotated[float, Quantity("m", "positive")]
_PositiveSpeed = Annotated[float, Quantity("m/s", "positive")]
_Factor = Annotated[float, pydantic.Field(gt=0, strict=True)]
_Factors = _Factor | tuple[_Factor, _Factor, _Factor]


class _Imu(quantities.ImuKeys, ImuFormat):
    pass


class _Gnss(GnssFormat):
    lever_arm: quantities.Lengths | None = None
    position_sigma: Annotated[PerAxis, Quantity("m", "positive")] | None = None
    velocity_sigma: Annotated[PerAxis, Quantity("m/s", "positive")] | None = None
    position_sigma_factor: _Factors | None = None
    velocity_sigma_factor: _Factors | None = None
    position_delay: quantities.Seconds | None = None
    velocity_delay: quantities.Seconds | None = None
    use_velocity: pydantic.StrictBool | None = None


class _Start(TomlTable):
    roll_pitch_yaw: quantities.Angles | None = None
    attitude_sigma: quantities.AngleSigma | None = None
    position_sigma: quantities.PositionSigma | None = None
    velocity_sigma: quantities.VelocitySigma | None = None


class _Vehicle(TomlTable):
    kind: Literal["free", "car"] | None = None
    sideways_sigma: _PositiveSpeed | None = None
    vertical_sigma: _PositiveSpeed | None = None
    mounting: quantities.Angles | None = None
    mounting_sigma: Annotated[float, Quantity("deg", "non-negative", most_bare=3.2)] | None = None
    axle_sigma: Annotated[float, Quantity("m", "non-negative")] | None = None


class _Standstill(TomlTable):
    detect: pydantic.StrictBool | None = None
    gyro_threshold: Annotated[float, Quantity("deg/s", "positive", most_bare=0.9)] | None = None
    accel_threshold: Annotated[float, Quantity("m/s^2", "positive")] | None = None
    velocity_sigma: _PositiveSpeed | None = None


class _Gate(TomlTable):
    probability: Annotated[float, pydantic.Field(ge=0.5, le=1, strict=True)] | None = None
    timeout: Annotated[float, Quantity("s", "non-negative")] | None = None


class _Sensor(ScalarFormat):
    file: Path | None = None
    delay: quantities.Seconds | None = None

    @pydantic.field_validator("file")
    @classmethod
    def _from_own_folder(cls, file: Path | None, info: pydantic.ValidationInfo) -> Path | None:
        # Absolute, so that a configuration written to another folder finds the same file.
        folder = (info.context or {}).get("folder", Path())
        return file and (folder / file).absolute()


class _Odometer(_Sensor):
    sigma: _PositiveSpeed | None = None
    scale_sigma: Annotated[float, Quantity("%", "non-negative", most_bare=0.9)] | None = None
    lever_arm: quantities.Lengths | None = None


class _Barometer(_Sensor):
    sigma: _PositiveLength | None = None
    offset_walk: Annotated[float, Quantity("m/sqrt(s)", "non-negative")] | None = None


class _Heading(_Sensor):
    sigma: Annotated[float, Quantity("deg", "positive", most_bare=3.2)] | None = None
    offset: quantities.Angle | None = None


class _Reference(TrajectoryFormat):
    position_sigma: _PositiveLength | None = None
    velocity_sigma: _PositiveSpeed | None = None
    attitude_sigma: Annotated[float, Quantity("deg", "positive", most_bare=3.2)] | None = None


class Config(TomlTable):
    """A configuration file. Every key is optional; docs/configuration.md describes each."""

    format_version: pydantic.StrictInt | None = None
    gravity: Literal["normal", "point-mass", "series"] | None = None
    imu: _Imu = _Imu()
    gnss: _Gnss = _Gnss()
    start: _Start = _Start()
    vehicle: _Vehicle = _Vehicle()
    standstill: _Standstill = _Standstill()
    gate: _Gate = _Gate()
    odometer: _Odometer = _Odometer()
    barometer: _Barometer = _Barometer()
    heading: _Heading = _Heading()
    reference: _Reference = _Reference()

    @pydantic.model_validator(mode="before")
    @classmethod
    def _check_version(cls, document: Any) -> Any:
        version = document.get("format_version") if isinstance(document, dict) else None
        if version not in (None, FORMAT_VERSION):
            raise InputError(
                f"format_version is {version!r}, but this gekf_jax reads {FORMAT_VERSION}: "
                "upgrade it, or correct the number."
            )
        return document

    @pydantic.model_serializer(mode="wrap")
    def _leave_out_empty_tables(self, dump: Any) -> dict[str, Any]:
        return {name: table for name, table in dump(self).items() if table != {}}

    @property
    def files(self) -> dict[str, Path]:
        """The further logs that it names: "odometer", "barometer" and "heading"."""
        return {name: t.file for name, t in self if isinstance(t, _Sensor) and t.file is not None}

    def settings(self) -> navigation.Settings:
        """The navigation settings, with defaults for the keys that are left out."""
        settings = navigation.Settings(gravity=self.gravity or "normal")
        if self.imu.preset is not None:
            settings = dataclasses.replace(settings, imu=ImuSpec.preset(self.imu.preset))
        given = {
            name: {key: v for key in table if (v := getattr(getattr(self, name), key)) is not None}
            for name, table in _tables(settings).items()
        }
        return settings.replace(**given)

    def with_settings(self, settings: navigation.Settings) -> "Config":
        """The same logs with every setting spelled out, save an unused sensor's defaults."""
        document = self.model_dump(exclude_none=True)
        document |= {"format_version": FORMAT_VERSION, "gravity": settings.gravity}
        defaults = _tables(navigation.Settings())
        for name, table in _tables(settings).items():
            unused = isinstance(getattr(self, name), _Sensor) and name not in self.files
            if name in document or not unused or table != defaults[name]:
                tidy = {key: _tidied(f"{name}.{key}", value) for key, value in table.items()}
                document[name] = document.get(name, {}) | tidy
        document["imu"].pop("preset", None)
        return Config.model_validate(document)


def load_config(path: str | Path | None) -> Config:
    """Read a configuration file. None gives the defaults."""
    return Config() if path is None else load_toml(path, Config)


def dump_config(config: Config, comment: str = "") -> str:
    """TOML, in data-sheet units, that `load_config` reads back. `comment` stands at its top."""
    require_type("config", config, Config, "a Config, such as Config().with_settings(settings)")
    return dump_toml(config, comment)


def unit_of(name: str) -> str:
    """The unit in which a setting such as "imu.gyro_noise.x" is written; "1" for none."""
    table, key, *_ = name.split(".")
    annotation = type(getattr(Config(), table)).model_fields[key].annotation
    marks = (mark for option in get_args(annotation) for mark in get_args(option))
    return next((mark.unit for mark in marks if isinstance(mark, Quantity)), "1")


def rounded(
    settings: navigation.Settings, names: Iterable[str], digits: int
) -> navigation.Settings:
    """With the named settings to so many digits, in the unit in which each is written."""
    for name in names:
        table, key, *_ = name.split(".")
        value = round_in(getattr(getattr(settings, table), key), unit_of(name), digits)
        settings = settings.replace(**{table: {key: value}})
    return settings


def _tables(settings: navigation.Settings) -> dict[str, dict[str, Any]]:
    """Each table's keys, as plain Python values."""
    return {
        name: {key: np.asarray(value).tolist() for key, value in vars(table).items()}
        for name, table in vars(settings).items()
        if dataclasses.is_dataclass(table)
    }


def _tidied(name: str, value: Any) -> Any:
    """Without the noise in the last digits that a change of unit leaves."""
    if not isinstance(value, float | list):
        return value
    return round_in(value, unit_of(name), 12).tolist()
