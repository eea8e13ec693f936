"""The types of TOML values that have a unit."""

import dataclasses
import math
from typing import Annotated, Any, Literal, get_args, get_origin

import numpy as np
import pydantic
from pydantic_core import core_schema

from gekf_jax.checks import InputError
from gekf_jax.fields import POINTS, keys_of
from gekf_jax.logs.settings.toml_file import TomlTable, suggest
from gekf_jax.specs import IMU_GRADES
from gekf_jax.units import format_quantity, parse_quantity, parse_unit

Triple = tuple[float, float, float]
PerAxis = float | Triple


@dataclasses.dataclass(frozen=True)
class Quantity:
    """Marks a pydantic field of `float`, `Triple` or `PerAxis` as a quantity held in SI.

    As in `Annotated[PerAxis, Quantity("deg", "non-negative")]`. Any unit that measures the same
    thing as `unit` is read, and `unit` itself is written. A file's bare number beyond `most_bare`
    is refused, as one whose unit was forgotten. A vector has `length` values.
    """

    unit: str
    sign: Literal["any", "non-negative", "positive"] = "any"
    most_bare: float = math.inf
    length: int = 3

    def __get_pydantic_core_schema__(self, source: Any, _handler: object) -> core_schema.CoreSchema:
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
        elif len(value) == self.length and Triple in options:
            return tuple(self._read_one(part, from_file) for part in value)  # type: ignore[return-value]
        count = "three" if self.length == 3 else self.length
        wanted = {float: "one value", Triple: f"a list of {count} values"}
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
        if self.unit == "1":
            return value
        written = format_quantity(value, self.unit)
        if isinstance(written, str) or abs(value) <= self.most_bare:
            return written
        unit = "rad" if self.unit == "deg" else self.unit
        return f"{value / parse_unit(unit).factor!r} {unit}"


Seconds = Annotated[float, Quantity("s")]
Duration = Annotated[float, Quantity("s", "positive")]
Length = Annotated[float, Quantity("m")]

# By the unit in which a setting is written, the largest bare number that is likely to be SI.
_MOST_BARE = {"deg": 3.2, "deg/sqrt(h)": 0.1, "ug/sqrt(Hz)": 10, "deg/h/sqrt(h)": 0.5}
_MOST_BARE |= dict.fromkeys(("deg/s", "deg/h", "%", "ppm"), 0.9) | {"ug/sqrt(h)": 5, "mg": 5}
_MOST_BARE |= {"ug": 5, "mrad": 0.5, "uT": 0.005, "uT/sqrt(s)": 0.001}


def key_type(field: dataclasses.Field) -> Any:
    """What a TOML key holds, for a field that `setting` or `switch` declared."""
    declared = field.metadata.get("setting")
    if declared is None:
        strict = {bool: pydantic.StrictBool, float: pydantic.StrictFloat}
        return next((strict[t] for t in strict if field.type in (t, t | None)), field.type)
    if declared.shapes == (POINTS,):
        return tuple[Annotated[Triple, Quantity(declared.unit)], ...]
    is_angle = (declared.unit, declared.sign) == ("deg", "any")
    most = math.tau + 1e-3 if is_angle else _MOST_BARE.get(declared.unit, math.inf)
    if declared.largest_bare is not None:
        most = declared.largest_bare
    shape = max(declared.shapes)
    kind = PerAxis if declared.axes else Triple if shape else float
    return Annotated[kind, Quantity(declared.unit, declared.sign, most, *shape)]


def keys_for(table: type, *bases: type[TomlTable], strict: bool = False, **attributes: Any) -> Any:
    """A TOML table with a key for each setting of `table`, besides those of `bases`.

    Each is optional, unless the table is `strict` and the setting has no default.
    """
    keys: dict[str, Any] = {}
    for name, field in keys_of(table).items():
        if strict and field.default is dataclasses.MISSING:
            keys[name] = (key_type(field), ...)
        else:
            keys[name] = (key_type(field) | None, None)
    parent = type(table.__name__, bases or (TomlTable,), {"__module__": __name__} | attributes)
    return pydantic.create_model(table.__name__, __base__=parent, **keys)


def given(keys: TomlTable, table: Any) -> dict[str, Any]:
    """The settings of `table` that a TOML table made by `keys_for` sets."""
    values = {name: getattr(keys, name) for name in keys_of(table)}
    return {name: value for name, value in values.items() if value is not None}


def plain_values(table: Any) -> dict[str, Any]:
    """A table's settings as plain Python values."""
    return {name: np.asarray(getattr(table, name)).tolist() for name in keys_of(table)}


class ImuPreset(TomlTable):
    """The key that an `ImuSpec` has besides its own, in a scenario or a configuration."""

    preset: str | None = None

    @pydantic.field_validator("preset")
    @classmethod
    def _check_preset(cls, preset: str | None) -> str | None:
        if preset is not None and preset not in IMU_GRADES:
            raise InputError(f"Unknown preset {preset!r}. {suggest(preset, IMU_GRADES)}")
        return preset
