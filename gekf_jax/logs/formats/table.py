"""Delimited text and Parquet to columns in SI. A unit comes from the file or the settings."""

import contextlib
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from gekf_jax.checks import InputError
from gekf_jax.logs.formats import exports, robotics
from gekf_jax.logs.formats.messages import Message, unit_factor
from gekf_jax.logs.rows import Rows, require_row_limit
from gekf_jax.logs.settings.reading import SensorFormat, TableFormat
from gekf_jax.logs.tabular import cells, delimited
from gekf_jax.logs.tabular.columns import (
    ACCEL,
    GYRO,
    HINTS,
    LOCAL,
    TIME,
    UNIT_KEYS,
    UNIT_KINDS,
    Column,
    MissingColumns,
    assign,
)
from gekf_jax.logs.tabular.layout import find_layout, unquote_lines
from gekf_jax.scratch import empty_rows, row_blocks
from gekf_jax.sensors.sensor import unit_of_readings
from gekf_jax.sensors.states import column_suffix
from gekf_jax.units import Unit, column_unit, parse_unit


def read_text_table(
    path: Path | str,
    text: bytes,
    format: TableFormat,
    roles: Sequence[str],
    required: Sequence[str],
    message: Message | None = None,
) -> Rows:
    """The rows of a table, which holds `message` if that is given."""
    text = unquote_lines(text)
    with _naming(path):
        layout = find_layout(text, format, roles)
    with _naming(f"{path}, line {max(layout.start, 1)}"):
        columns, message = _find_columns(layout.headings, format, roles, required, message)
    clock_times = delimited.has_clock_times(path, text, layout, columns)
    with _naming(f"{path}, line {max(layout.start, 1)}"):
        units = _find_units(columns, format, clock_times)
    rows = delimited.read_rows(path, text, layout, columns)
    return _finish(_to_si(rows, columns, units), columns, message, format)


def read_parquet(
    path: Path | str,
    data: bytes,
    format: TableFormat,
    roles: Sequence[str],
    required: Sequence[str],
) -> Rows:
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        require_row_limit(path, scan.select(pl.len()).collect().item())
        names = scan.collect_schema().names()
        with _naming(path):
            columns, message = _find_columns(names, format, roles, required)
        table = scan.select(
            pl.nth(column.position).alias(role) for role, column in columns.items()
        ).collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"{path}: damaged Parquet ({reason}). Export it again.") from None
    if table.is_empty():
        raise InputError(f"{path}: the table has no rows. Export it again.")
    rows = Rows(path, np.arange(1, len(table) + 1), {}, line_word="row")
    time = table["time"]
    stamp = time.drop_nulls().first() if time.dtype == pl.String else None
    clock_times = time.dtype.is_temporal() or cells.is_stamp(str(stamp))
    with _naming(path):
        units = _find_units(columns, format, clock_times)
    for role, column in columns.items():
        values = table[role]
        if role == "time" and clock_times:
            values = _parquet_stamps(values, rows)
        elif role in HINTS:
            values = cells.parse_hints(values.cast(pl.String, strict=False), format.decimal or ".")
        elif values.dtype == pl.String:
            values = cells.parse_numbers(values, format.decimal or ".")
        elif values.dtype.is_numeric() or values.dtype == pl.Null:
            if values.dtype == pl.Float32 and role in ("time", "lat", "lon"):
                rows.warn(f"{column.heading!r} is float32, only 7 digits. Export it as float64.")
            values = values.cast(pl.Float64)
        else:
            raise InputError(f"{path}: {column.heading!r} holds {values.dtype}. Export numbers.")
        unread = values.is_null() & table[role].is_not_null()
        if unread.any():
            row = unread.arg_true()[0]
            raise InputError(
                f"{rows.place(row)}: cannot read {table[role][row]!r} in column "
                f"{column.heading!r}. Export it as numbers."
            )
        rows.columns[role] = values.to_numpy()
    return _finish(_to_si(rows, columns, units), columns, message, format)


def _parquet_stamps(values: pl.Series, rows: Rows) -> pl.Series:
    if isinstance(values.dtype, pl.Duration):
        return values.dt.total_nanoseconds() / 1e9
    if isinstance(values.dtype, pl.Datetime):
        rows.epoch = 0.0
        rows.clock = "utc" if values.dtype.time_zone else None
        return values.dt.epoch("us") / 1e6
    text = values.dt.to_string("%H:%M:%S%.f") if values.dtype == pl.Time else values.cast(pl.String)
    dated, zoned = cells.describe_stamp(str(text.drop_nulls().first()))
    rows.epoch = 0.0 if dated else None
    rows.clock = "utc" if zoned else None
    return cells.parse_stamps(text, dated=dated)


@contextlib.contextmanager
def _naming(place: Path | str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None


def _find_columns(
    headings: Sequence[str],
    format: TableFormat,
    roles: Sequence[str],
    required: Sequence[str],
    message: Message | None = None,
) -> tuple[dict[str, Column], Message | None]:
    if message is not None and not message.describes(headings):
        raise InputError(f"the header lacks one of {', '.join(message.marks)}. Export it again.")
    is_bare = not any(headings) and format.columns is None
    if is_bare and len(headings) == len(robotics.TUM) and tuple(required[1:]) == LOCAL:
        headings = robotics.TUM
    if message is None and not isinstance(format.columns, tuple):
        message = exports.recognise(headings, required)
    columns = assign(
        headings, roles, format.columns, message.columns(headings) if message else None
    )
    if "depth" in roles:
        columns = _with_depth_as_height(columns)
    missing = [role for role in required if role not in columns]
    if not missing:
        return columns, message
    raise MissingColumns(_about_missing(missing, headings, format, required))


def _with_depth_as_height(columns: dict[str, Column]) -> dict[str, Column]:
    """The altitude beside a depth is an echo sounder's, from the sea bed."""
    depth = columns.pop("depth", None)
    return columns if depth is None else columns | {"height": depth._replace(sign=-1.0)}


def _about_missing(
    missing: list[str], headings: Sequence[str], format: TableFormat, required: Sequence[str]
) -> str:
    if isinstance(format.columns, tuple):
        return f"`columns` lacks {', '.join(missing)}. Add what is missing."
    if missing in (list(GYRO), list(ACCEL)):
        return (
            f"no column for {', '.join(missing)}. If the gyro and the accelerometer have a file "
            "each, give their folder, or give the gyro's file and name the other in imu.accel_file."
        )
    if any(headings):
        shown = ", ".join(repr(name[:30]) for name in headings[:20])
        return (
            f"no column for {', '.join(missing)} among {shown}. Check that it is the right file, "
            f'or name the column in the configuration: columns = {{{missing[0]} = "its header"}}.'
        )
    listed = ", ".join(f'"{role}"' for role in required)
    preset = "" if isinstance(format, SensorFormat) else '; or set format = "kf-gins" if it is that'
    return (
        f"no header names the {len(headings)} columns. List them in the configuration, in the "
        f"file's order, as in columns = [{listed}]{preset}."
    )


def _find_units(
    columns: dict[str, Column], format: TableFormat, clock_times: bool
) -> dict[str, Unit]:
    units = {}
    unknown: dict[str, str] = {}
    for role, column in columns.items():
        if role == "time" and clock_times:
            continue
        is_reading = isinstance(format, SensorFormat) and role in format.roles_read[len(TIME) :]
        if not is_reading and (role in HINTS or role not in UNIT_KEYS):
            unit = _optional_unit(role, column, format)
            if unit:
                units[role] = unit
            continue
        key = "unit" if is_reading else UNIT_KEYS[role]
        like = _units_like(role, format)
        text = getattr(format, key, None) or column.unit or (like == ("1",) and "1")
        if text:
            with _naming(f"column {column.heading!r} ({key})"):
                units[role] = column_unit(text, *like)
        elif is_reading and role in _own_units(format):
            raise InputError(
                f"nothing gives the unit of {column.heading!r}. End its name in the unit, as in "
                f"{role}_{column_suffix(like[0])}, in the header or in the list `columns`."
            )
        else:
            unknown.setdefault(f'{key} = "{like[0]}"', column.heading)
    if unknown:
        raise InputError(
            f"nothing gives the unit of {', '.join(map(repr, unknown.values()))}. Put the true "
            f"units in the configuration, in the form {', '.join(unknown)}."
        )
    return units


def _units_like(role: str, format: TableFormat) -> tuple[str, ...]:
    """Examples of the kinds of unit that a column may have."""
    sensor = getattr(format, "sensor_type", None)
    if not sensor or role not in format.roles_read[len(TIME) :]:
        return UNIT_KINDS[UNIT_KEYS[role]]
    return (_own_units(format).get(role) or unit_of_readings(sensor),)


def _own_units(format: TableFormat) -> dict[str, str]:
    return getattr(getattr(format, "sensor_type", None), "file_columns", {})


def _optional_unit(role: str, column: Column, format: TableFormat) -> Unit | None:
    if role not in UNIT_KEYS:
        return Unit(unit_factor(column.unit), ()) if column.unit else None
    key = UNIT_KEYS[role]
    # These names come from programs that all give metres, where "hAcc" may be millimetres.
    in_metres = re.search(r"^ep[hv]$|^(horizontal|vertical|)[\W_]?accuracy$", column.heading, re.I)
    text = column.unit or ("m" if in_metres else getattr(format, key, None) or HINTS[role])
    with contextlib.suppress(InputError):
        return column_unit(text, *UNIT_KINDS[key]) if text else None
    return None


def _to_si(rows: Rows, columns: dict[str, Column], units: dict[str, Unit]) -> Rows:
    overruled = []
    for role, unit in units.items():
        column = columns[role]
        given = rows.columns[role]
        rows.columns[role] = empty_rows(len(rows.lines))
        for block in row_blocks(len(given)):
            with np.errstate(over="ignore"):
                values = given[block] * (column.sign * unit.factor)
            rows.columns[role][block] = np.where(np.isfinite(values), values, np.nan)
        if role in GYRO + ACCEL and unit.dimension != _rate_dimension(role):
            rows.increments.add(role)
        if column.unit and not np.isclose(unit_factor(column.unit), unit.factor, atol=0):
            overruled.append(repr(column.heading))
    for role in sorted((columns.keys() - units.keys()) & HINTS.keys() & UNIT_KEYS.keys()):
        del rows.columns[role]
        rows.warn(f"{columns[role].heading!r} is not used, as its heading gives no fitting unit.")
    if overruled:
        rows.warn(f"the configured unit replaces the one in {', '.join(overruled)}.")
    return rows


def _rate_dimension(role: str) -> tuple[float, ...]:
    return parse_unit(UNIT_KINDS[UNIT_KEYS[role]][0]).dimension


def _finish(
    rows: Rows, columns: dict[str, Column], message: Message | None, format: TableFormat
) -> Rows:
    if message is not None:
        message.complete(rows)
        if "gyro_x" in (format.columns or ()):  # whoever names the columns names the axes too
            rows.axes = None
        return rows
    if "lat" in columns and "height" in columns and "alt" in columns["height"].heading.lower():
        rows.height_doubt = f"a column called {columns['height'].heading!r} often holds"
    if rows.epoch is not None and not rows.clock:
        clock = re.search("gps|utc", columns["time"].heading.lower())
        if clock:
            rows.clock = "gps" if clock[0] == "gps" else "utc"
    if "course" in rows.columns and not isinstance(format.columns, tuple):
        rows.velocity_doubt = f"{columns['course'].heading!r} and the speed"
    if "week" in columns:
        rows.count_from_first_week()
    return rows
