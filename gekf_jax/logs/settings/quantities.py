"""The types of TOML values that have a unit."""

import dataclasses
import math
from typing import Annotated, Any, Literal, get_args, get_origin

import pydantic
from pydantic_core import core_schema

from gekf_jax.checks import InputError
from gekf_jax.logs.settings.toml_file import TomlTable, suggest
from gekf_jax.specs import IMU_GRADES, IMU_UNITS
from gekf_jax.units import format_quantity, parse_quantity, parse_unit

Triple = tuple[float, float, float]
PerAxis = float | Triple


@dataclasses.dataclass(frozen=True)
class Quantity:
    """Marks a pydantic field of `float`, `Triple` or `PerAxis` as a quantity held in SI.

    As in `Annotated[PerAxis, Quantity("deg", "non-negative")]`. Any unit that measures the same
    thing as `unit` is read, and `unit` itself is written. A file's bare number beyond `most_bare`
    is refused, as one whose unit was forgotten.
    """

    unit: str
    sign: Literal["any", "non-negative", "positive"] = "any"
    most_bare: float = math.inf

    def __get_pydantic_core_schema__(self, source: Any, _handler: Any) -> core_schema.CoreSchema:
        options = (source,) if source is float or get_origin(source) is tuple else get_args(source)
        return core_schema.with_info_plain_validator_function(
            lambda value, info: self._read(value, options, from_file=info.context is not None),
            serialization=core_schema.plain_serializer_function_ser_schema(
                self._write, when_used="json-unless-none"
            ),
        )

    def _read(self, value: Any, options: tuple[Any, ...], from_file: bool) -> PerAxis | None:
        if value is None and type(None) in options:
            return None
        value = value.tolist() if hasattr(value, "tolist") else value
        if not isinstance(value, list | tuple):
            if float in options:
                return self._read_one(value, from_file)
        elif len(value) == 3 and Triple in options:
            x, y, z = (self._read_one(part, from_file) for part in value)
            return x, y, z
        wanted = {float: "one value", Triple: "a list of three values"}
        choice = " or ".join(wanted[option] for option in options if option in wanted)
        raise InputError(f"Give {choice}, not {value!r}.")

    def _read_one(self, value: object, from_file: bool) -> float:
        number = parse_quantity(value, self.unit)
        if (number < 0 and self.sign != "any") or (number == 0 and self.sign == "positive"):
            least = "more than zero" if self.sign == "positive" else "zero or more"
            raise InputError(f"Give {least}, not {value!r}.")
        if from_file and not isinstance(value, str) and abs(number) > self.most_bare:
            si = "radians" if self.unit == "deg" else "SI"
            raise InputError(
                f"A bare number is in {si}, and {value!r} is too large to be likely. Add the unit "
                f'that you mean, whichever it is, in the form "{number:g} {self.unit}".'
            )
        return number

    def _write(self, value: PerAxis) -> Any:
        if isinstance(value, list | tuple):
            return [self._write(part) for part in value]
        written = format_quantity(value, self.unit)
        if isinstance(written, str) or abs(value) <= self.most_bare:
            return written
        unit = "rad" if self.unit == "deg" else self.unit
        return f"{value / parse_unit(unit).factor!r} {unit}"


Seconds = Annotated[float, Quantity("s")]
Duration = Annotated[float, Quantity("s", "positive")]
Frequency = Annotated[float, Quantity("Hz", "positive")]
Length = Annotated[float, Quantity("m")]
Speed = Annotated[float, Quantity("m/s")]
Angle = Annotated[float, Quantity("deg", most_bare=math.tau + 1e-3)]
Turn = Annotated[float, Quantity("deg", most_bare=4 * math.tau + 1e-3)]
Lengths = Annotated[Triple, Quantity("m")]
Angles = Annotated[Triple, Quantity("deg", most_bare=math.tau + 1e-3)]

PositionSigma = Annotated[PerAxis, Quantity("m", "non-negative")]
VelocitySigma = Annotated[PerAxis, Quantity("m/s", "non-negative")]
AngleSigma = Annotated[PerAxis, Quantity("deg", "non-negative", most_bare=3.2)]


def _spec(name: str, most: float) -> Quantity:
    return Quantity(IMU_UNITS[name], "non-negative", most)


class ImuKeys(TomlTable):
    """An `ImuSpec`, in a scenario or a configuration."""

    preset: str | None = None
    gyro_noise: Annotated[PerAxis, _spec("gyro_noise", 0.1)] | None = None
    accel_noise: Annotated[PerAxis, _spec("accel_noise", 10)] | None = None
    gyro_bias_walk: Annotated[PerAxis, _spec("gyro_bias_walk", 0.5)] | None = None
    accel_bias_walk: Annotated[PerAxis, _spec("accel_bias_walk", 5)] | None = None
    gyro_bias_sigma: Annotated[PerAxis, _spec("gyro_bias_sigma", 0.9)] | None = None
    accel_bias_sigma: Annotated[PerAxis, _spec("accel_bias_sigma", 5)] | None = None
    gyro_scale_sigma: Annotated[PerAxis, _spec("gyro_scale_sigma", 0.9)] | None = None
    accel_scale_sigma: Annotated[PerAxis, _spec("accel_scale_sigma", 0.9)] | None = None

    @pydantic.field_validator("preset")
    @classmethod
    def _check_preset(cls, preset: str | None) -> str | None:
        if preset is not None and preset not in IMU_GRADES:
            raise InputError(f"Unknown preset {preset!r}. {suggest(preset, IMU_GRADES)}")
        return preset
