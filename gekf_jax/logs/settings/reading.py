"""The keys that say how to read a log. Each is optional where the file itself says enough."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import pydantic

from gekf_jax.checks import InputError
from gekf_jax.geometry.axes import axes_matrix
from gekf_jax.logs.settings.quantities import Length, Seconds
from gekf_jax.logs.settings.toml_file import TomlTable
from gekf_jax.logs.tabular import columns as roles
from gekf_jax.sensors.sensor import Sensor, unit_of_readings
from gekf_jax.units import column_unit

TimeBase = Literal["gps-week", "gps-1980", "gps-1970", "utc-day", "utc-1970"]


def _unit_of(*like: str) -> pydantic.AfterValidator:
    def check(text: str | None) -> str | None:
        if text is not None:
            column_unit(text, *like)
        return text

    return pydantic.AfterValidator(check)


def _check_axes(axes: str | None) -> str | None:
    if axes is not None:
        axes_matrix(axes)
    return axes


class TableFormat(TomlTable):
    """What every log has in common.

    Attributes:
        format: the kind of file; by default it is recognised from the contents.
        columns: every column's name in order, with "-" for one to skip; or a table from names
            to the file's own headings or column numbers, counted from 1.
        delimiter: the character between fields; " " is any run of blanks.
        decimal: the decimal mark.
        time_unit: the unit of numeric time stamps.
        time_base: what to convert dated stamps to: a clock, and the moment it counts from.
        time_offset: added to every stamp, last of all.
        source: which to take where a log holds several: a topic's or message's name, or an
            instance counted from 0. "none" leaves out a log's own barometer, odometer, heading
            or magnetometer.
    """

    roles_read: ClassVar[tuple[str, ...]] = ()
    # Those of a file that gives the same in other terms.
    other_roles: ClassVar[tuple[str, ...]] = ()

    format: str | None = None
    columns: tuple[str, ...] | dict[str, str | int] | None = None
    delimiter: Annotated[str, pydantic.Field(pattern=r'^[^\w".+\-\n]$')] | None = None
    decimal: Literal[".", ","] | None = None
    time_unit: Annotated[str | None, _unit_of("s")] = None
    time_base: TimeBase | None = None
    time_offset: Seconds | None = None
    source: Annotated[int, pydantic.Field(strict=True, ge=0)] | str | None = None

    @pydantic.field_validator("columns", mode="before")
    @classmethod
    def _check_columns(cls, columns: object) -> object:
        if columns is not None:
            roles.check_declared(columns, (*cls.roles_read, *cls.other_roles))
        return columns


class ImuFormat(TableFormat):
    """How to read an IMU log.

    Attributes:
        gyro_unit: of a rate ("deg/s"), or of an angle ("rad") if the rows hold increments.
        accel_unit: of an acceleration ("g"), or of a speed ("m/s") if the rows hold increments.
        axes: where the file's x, y and z point; by default as its format specifies, and for a plain
            table "forward-right-down".
        accel_file: the accelerometer's table, if the IMU's file holds only the gyro.
        even_stamps: False keeps stamps that come in bursts or jitter as they are, and samples
            that a logger has read twice.
    """

    roles_read = roles.IMU

    format: Literal["table", "kf-gins"] | None = None
    gyro_unit: Annotated[str | None, _unit_of(*roles.UNIT_KINDS["gyro_unit"])] = None
    accel_unit: Annotated[str | None, _unit_of(*roles.UNIT_KINDS["accel_unit"])] = None
    axes: Annotated[str | None, pydantic.AfterValidator(_check_axes)] = None
    accel_file: Path | None = None
    even_stamps: pydantic.StrictBool | None = None

    @pydantic.field_validator("accel_file")
    @classmethod
    def _from_own_folder(cls, file: Path | None, info: pydantic.ValidationInfo) -> Path | None:
        return file and ((info.context or {}).get("folder", Path()) / file).absolute()


class _PositionFormat(TableFormat):
    format: Literal["table", "kf-gins", "rtklib", "nmea"] | None = None
    lat_lon_unit: Annotated[str | None, _unit_of("deg")] = None
    length_unit: Annotated[str | None, _unit_of("m")] = None
    velocity_unit: Annotated[str | None, _unit_of("m/s")] = None
    height_offset: Length | None = None


class GnssFormat(_PositionFormat):
    """How to read GNSS fixes.

    Attributes:
        lat_lon_unit: of latitude and longitude.
        length_unit: of the height and the position's sigmas.
        velocity_unit: of the velocity and its sigmas.
        height_offset: added to every height; for heights above sea level, the geoid separation.
        align_clock: False keeps the stamps even where the motion shows that the clocks differ.
    """

    roles_read = roles.GNSS

    align_clock: pydantic.StrictBool | None = None


class TrajectoryFormat(_PositionFormat):
    """How to read a reference, in geodetic or local coordinates. It has `GnssFormat`'s keys too.

    Attributes:
        attitude_unit: of roll, pitch and yaw.
        axes: where the x, y and z of the body in a quaternion point. In a configuration it is
            `imu.axes` by default, and otherwise "forward-right-down".
    """

    roles_read = roles.TRAJECTORY
    other_roles = (*roles.LOCAL, *roles.LOCAL_VELOCITY)

    attitude_unit: Annotated[str | None, _unit_of("deg")] = None
    axes: Annotated[str | None, pydantic.AfterValidator(_check_axes)] = None


class LocalFormat(TrajectoryFormat):
    """The same keys, for a file that has turned out to hold local coordinates."""

    roles_read = roles.LOCAL_TRAJECTORY


class SensorFormat(TableFormat):
    """How to read the log of a `sensor_type`, whose values are in `unit`."""

    sensor_type: ClassVar[Any] = None

    format: Literal["table"] | None = None
    unit: str | None = None

    @staticmethod
    def attributes_for(sensor: type[Sensor]) -> dict[str, Any]:
        """The class attributes of the format for this sensor."""
        columns = sensor.file_columns or sensor.columns
        others = ("depth",) if columns == ("height",) else ()
        return {"sensor_type": sensor, "roles_read": (*roles.TIME, *columns), "other_roles": others}

    @pydantic.field_validator("unit")
    @classmethod
    def _check_unit(cls, unit: str | None) -> str | None:
        if unit is not None and cls.sensor_type and cls.sensor_type.file_columns:
            raise InputError("Its columns have several units: end each one's name in its own.")
        if unit is not None:
            like = (unit_of_readings(cls.sensor_type),) if cls.sensor_type else ("m/s", "m", "deg")
            column_unit(unit, *like)
        return unit


class ScalarFormat(SensorFormat):
    """How to read a log of speeds, heights or headings, whose values are in `unit`."""

    roles_read = (*roles.TIME, "speed", "height", "heading")
    other_roles = ("depth",)
