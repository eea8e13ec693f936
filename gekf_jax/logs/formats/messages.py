"""What the formats of autopilots, robots and phones share: messages with fields of known meaning.

A `Message` serves both a tool's own log and the CSV file that the tool exports from it.
"""

import contextlib
import dataclasses
import importlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType

import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.logs.rows import Rows, require_row_limit
from gekf_jax.logs.tabular.columns import ATTITUDE, POSITION, Column
from gekf_jax.units import parse_unit

Fields = Mapping[str, np.ndarray]
# By stream, the `source` setting: a name, an instance, or None for the usual choice.
Choices = Mapping[str, str | int | None]
AIDS = ("magnetometer", "barometer", "odometer", "heading")
_PRESSURES = {"Pa": 1.0, "hPa": 100.0, "kPa": 1000.0}
_THINNEST = 15_000.0  # Pa
_DENSEST = 110_000.0


def unit_factor(unit: str) -> float:
    """The size in SI of a unit such as "mm", or of a multiple such as "1e-7 deg"."""
    multiple = re.fullmatch(r"(-?\d[\d.e-]*) (.+)", unit)
    return float(multiple[1]) * unit_factor(multiple[2]) if multiple else parse_unit(unit).factor


def vector(pattern: str, axes: Sequence[str], roles: Sequence[str], unit: str) -> dict[str, str]:
    """The entries of `Message.fields` for the parts of a vector."""
    return {pattern.format(a): f"{role} {unit}" for a, role in zip(axes, roles, strict=True)}


def _plain(name: str) -> str:
    return re.sub(r"^field|[\W_]", "", name.lower())


@dataclasses.dataclass(frozen=True)
class Message:
    """One kind of message.

    Attributes:
        stream: what it gives: "imu", "gnss", one of `AIDS`, or a part of an estimate.
        marks: names of fields that tell it from any other table. Each may offer several, by "|".
        fields: from a field's name to its role and, after a blank, its unit. Where several have
            one role, the first that is present counts.
        finish: does what the format needs beyond that.
        axes: where x, y and z point, if not forward-right-down.
    """

    stream: str
    marks: tuple[str, ...]
    fields: Mapping[str, str]
    finish: Callable[[Rows], None] | None = None
    axes: str | None = None

    def describes(self, names: Sequence[str]) -> bool:
        present = set(map(_plain, names))
        return all(present & set(map(_plain, mark.split("|"))) for mark in self.marks)

    def columns(self, names: Sequence[str]) -> dict[str, Column]:
        places = {_plain(name): place for place, name in reversed(list(enumerate(names)))}
        columns: dict[str, Column] = {}
        for field, meaning in self.fields.items():
            role, _, unit = meaning.partition(" ")
            place = places.get(_plain(field))
            if place is not None:
                columns.setdefault(role, Column(place, names[place], unit or None))
        return columns

    def rows(self, source: str, fields: Fields) -> Rows:
        """The rows of decoded messages, which warnings will call `source`."""
        with np.errstate(invalid="ignore", over="ignore"):
            columns = {
                role: np.asarray(fields[c.heading], float) * unit_factor(c.unit or "1")
                for role, c in self.columns(list(fields)).items()
            }
        if "time" not in columns:
            raise InputError(f"{source}: the messages have no time stamp.")
        require_row_limit(source, len(columns["time"]))
        columns = {role: np.where(np.isfinite(c), c, np.nan) for role, c in columns.items()}
        rows = Rows(source, np.arange(1, len(columns["time"]) + 1), columns, line_word="message")
        self.complete(rows)
        return rows

    def complete(self, rows: Rows) -> None:
        rows.axes = self.axes
        rows.has_own_units = True
        if self.finish is not None:
            self.finish(rows)


@dataclasses.dataclass
class Streams:
    """What one log holds.

    Attributes:
        kind: the name of its format.
        rows: by stream: "imu" (or "gyro" and "accel"), "gnss", any of `AIDS`, and "onboard" for
            the vehicle's own estimate.
    """

    path: Path
    kind: str
    choices: Choices
    rows: dict[str, Rows] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def warn(self, message: str) -> None:
        self.warnings.append(f"{self.path}: {message}")

    def choose(self, stream: str, names: Sequence[str], usual: str | None = None) -> str | None:
        """The one of `names` that the settings ask for, or else the `usual` or the first."""
        if stream not in self.choices:
            return None
        return choose(stream, names, self.choices[stream], usual, self.path, self.warnings)

    def add(self, message: Message, name: str, fields: Fields) -> None:
        self.rows[message.stream] = message.rows(f"{self.path} ({name})", fields)


def choose(
    stream: str,
    names: Sequence[str],
    wanted: str | int | None,
    usual: str | None,
    path: Path | str,
    warnings: list[str],
) -> str | None:
    """As `Streams.choose`. An unasked choice among several is noted in `warnings`."""
    if wanted == "none" or (not names and wanted is None):
        return None
    listed = ", ".join(f'"{name}"' for name in names) or "none"
    if wanted is None:
        taken = usual or names[0]
        if len(names) > 1:
            warnings.append(
                f'{path}: took "{taken}" of {listed}. Set {stream}.source to choose another.'
            )
        return taken
    if isinstance(wanted, int) and wanted < len(names):
        return names[wanted]
    for name in names:
        if name.strip("/").lower() == str(wanted).strip("/").lower():
            return name
    raise InputError(f"{path}: {stream}.source is {wanted!r}, but the log has {listed}.")


def library(module: str, path: Path, kind: str) -> ModuleType:
    """Import one of the libraries of the `formats` extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        name = module.partition(".")[0]
        raise InputError(
            f"{path}: reading {kind} needs {name}. Get it with `pip install {name}`, or get every "
            "format with `pip install 'gekf_jax[formats]'`."
        ) from None


@contextlib.contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Other people's decoders meet damage with errors of any type."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = f"{type(error).__name__}: {str(error)[:80]}"
        raise InputError(f"{path}: damaged {kind} ({reason}). Copy it again.") from None


def onboard_estimate(attitude: Rows, position: Rows | None) -> Rows:
    """An autopilot's roll, pitch and yaw, with its position at the same times if it logs one."""
    time = attitude.columns["time"]
    attitude.columns = {role: attitude.columns[role] for role in ("time", *ATTITUDE)}
    for role in POSITION:
        values = np.full(len(time), np.nan)
        if position is not None and role in position.columns:
            known = np.isfinite(position.columns[role]) & (position.columns["lat"] != 0)
            stamps = position.columns["time"][known]
            column = position.columns[role][known]
            if known.any():
                column = np.unwrap(column) if role == "lon" else column
                values = np.interp(time, stamps, column, left=np.nan, right=np.nan)
        attitude.columns[role] = values
    return attitude


def pressure_height(rows: Rows) -> None:
    """Turn a "pressure" column (Pa) into a height in the standard atmosphere."""
    pressure = rows.columns.pop("pressure")
    usual = np.median(pressure[pressure > 0]) if (pressure > 0).any() else np.nan
    # Air, from the height of an airliner to a deep valley, tells the units apart.
    units = [unit for unit, size in _PRESSURES.items() if _THINNEST < size * usual < _DENSEST]
    if not units:
        rows.warn(f"a pressure of {usual:.5g} Pa is not that of the air, so it gives no height.")
    elif units != ["Pa"]:
        rows.warn(f"the pressure of {usual:.5g} is taken to be in {units[0]}, not in Pa.")
    pressure = pressure * (_PRESSURES[units[0]] if units else np.nan)
    ratio = np.where(pressure > 1000, pressure, np.nan) / 101_325
    rows.columns["height"] = 44_330.8 * (1 - ratio**0.190263)
