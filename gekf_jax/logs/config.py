"""The configuration of `gekf run`: how to read each log, and the settings of the navigation."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from gekf_jax import navigation
from gekf_jax.checks import InputError
from gekf_jax.logs import units
from gekf_jax.logs.formats import GnssFormat, ImuFormat, ScalarFormat, TrajectoryFormat
from gekf_jax.logs.toml_file import Settings, load_toml, suggest
from gekf_jax.logs.units import PerAxis, Quantity
from gekf_jax.specs import IMU_GRADES, ImuSpec

FORMAT_VERSION = 1

_PositiveLength = Annotated[float, Quantity("m", "positive")]
_PositiveSpeed = Annotated[float, Quantity("m/s", "positive")]
_Factor = Annotated[float, pydantic.Field(gt=0, strict=True)]
_Factors = _Factor | tuple[_Factor, _Factor, _Factor]


class _Imu(ImuFormat):
    preset: str | None = None
    gyro_noise: units.GyroNoise | None = None
    accel_noise: units.AccelNoise | None = None
    gyro_bias_walk: units.GyroBiasWalk | None = None
    accel_bias_walk: units.AccelBiasWalk | None = None
    gyro_bias_sigma: units.GyroBiasSigma | None = None
    accel_bias_sigma: units.AccelBiasSigma | None = None
    gyro_scale_sigma: units.ScaleSigma | None = None
    accel_scale_sigma: units.ScaleSigma | None = None

    @pydantic.field_validator("preset")
    @classmethod
    def _check_preset(cls, preset: str | None) -> str | None:
        if preset is not None and preset not in IMU_GRADES:
            raise InputError(f"Unknown preset {preset!r}. {suggest(preset, IMU_GRADES)}")
        return preset


class _Gnss(GnssFormat):
    lever_arm: units.Lengths | None = None
    position_sigma: Annotated[PerAxis, Quantity("m", "positive")] | None = None
    velocity_sigma: Annotated[PerAxis, Quantity("m/s", "positive")] | None = None
    position_sigma_scale: _Factors | None = None
    velocity_sigma_scale: _Factors | None = None
    position_delay: units.Seconds | None = None
    velocity_delay: units.Seconds | None = None
    use_velocity: pydantic.StrictBool | None = None


def _within_a_turn(angles: Any) -> Any:
    if np.abs(angles).max() > 2 * np.pi:
        raise InputError('A bare number is in radians, and this is over a turn: write "30 deg".')
    return angles


_Angles = Annotated[units.Angles, pydantic.AfterValidator(_within_a_turn)]


class _Start(Settings):
    attitude: _Angles | None = None
    attitude_sigma: units.AngleSigma | None = None
    position_sigma: units.PositionSigma | None = None
    velocity_sigma: units.VelocitySigma | None = None


class _Vehicle(Settings):
    kind: Literal["free", "car"] | None = None
    sideways_sigma: _PositiveSpeed | None = None
    vertical_sigma: _PositiveSpeed | None = None
    mounting: _Angles | None = None
    mounting_sigma: Annotated[float, Quantity("deg", "non-negative")] | None = None
    axle_sigma: Annotated[float, Quantity("m", "non-negative")] | None = None


class _Standstill(Settings):
    detect: pydantic.StrictBool | None = None
    gyro_threshold: Annotated[float, Quantity("deg/s", "positive")] | None = None
    accel_threshold: Annotated[float, Quantity("m/s^2", "positive")] | None = None
    velocity_sigma: _PositiveSpeed | None = None


class _Gate(Settings):
    probability: Annotated[float, pydantic.Field(ge=0.5, le=1, strict=True)] | None = None
    timeout: Annotated[float, Quantity("s", "non-negative")] | None = None


class _Sensor(ScalarFormat):
    file: Path | None = None
    delay: units.Seconds | None = None

    @pydantic.field_validator("file")
    @classmethod
    def _from_own_folder(cls, file: Path | None, info: pydantic.ValidationInfo) -> Path | None:
        # Absolute, so that a configuration written to another folder finds the same file.
        folder = (info.context or {}).get("folder", Path())
        return file and (folder / file).absolute()


class _Odometer(_Sensor):
    sigma: _PositiveSpeed | None = None
    scale_sigma: Annotated[float, Quantity("%", "non-negative")] | None = None
    lever_arm: units.Lengths | None = None


class _Barometer(_Sensor):
    sigma: _PositiveLength | None = None
    offset_walk: Annotated[float, Quantity("m/sqrt(s)", "non-negative")] | None = None


class _Heading(_Sensor):
    sigma: Annotated[float, Quantity("deg", "positive")] | None = None
    offset: Annotated[units.Angle, pydantic.AfterValidator(_within_a_turn)] | None = None


class Config(Settings):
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
    reference: TrajectoryFormat = TrajectoryFormat()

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

    def with_settings(self, settings: navigation.Settings, digits: int = 12) -> "Config":
        """The same logs with every setting spelled out, to `digits` in its data-sheet unit.

        The tables of sensors that have no file stay as they are.
        """
        document = self.model_dump(exclude_none=True)
        document |= {"format_version": FORMAT_VERSION, "gravity": settings.gravity}
        for name, table in _tables(settings).items():
            if name in self.files or not isinstance(getattr(self, name), _Sensor):
                document[name] = document.get(name, {}) | table
        document["imu"].pop("preset", None)
        spelled = Config.model_validate(document).model_dump(mode="json", exclude_none=True)
        for name, table in _tables(settings).items():
            for key in table.keys() & spelled.get(name, {}).keys():
                spelled[name][key] = _rounded(spelled[name][key], digits)
        return Config.model_validate(spelled)


def load_config(path: str | Path | None) -> Config:
    """Read a configuration file. None gives the defaults."""
    return Config() if path is None else load_toml(path, Config)


def _tables(settings: navigation.Settings) -> dict[str, dict[str, Any]]:
    """Each table's keys, as plain Python values."""
    return {
        name: {key: np.asarray(value).tolist() for key, value in vars(table).items()}
        for name, table in vars(settings).items()
        if dataclasses.is_dataclass(table)
    }


def _rounded(value: Any, digits: int) -> Any:
    if isinstance(value, list):
        return [_rounded(part, digits) for part in value]
    if isinstance(value, str) and " " in value:
        number, unit = value.split(" ", 1)
        return f"{float(number):.{digits}g} {unit}"
    # A probability such as 0.99999 must not become 1.
    return float(f"{value:.{max(digits, 12)}g}") if isinstance(value, float) else value
