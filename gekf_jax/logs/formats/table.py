"""Delimited text and Parquet to columns in SI. A unit comes from the file or the settings."""

import contextlib
import io
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from gekf_jax.checks import InputError
from gekf_jax.logs.rows import Rows, require_row_limit
from gekf_jax.logs.settings.reading import SensorFormat, TableFormat
from gekf_jax.logs.tabular import cells, delimited
from gekf_jax.logs.tabular.columns import UNIT_KEYS, UNIT_KINDS, Column, assign
from gekf_jax.logs.tabular.layout import find_layout, unquote_lines
from gekf_jax.sensors.sensor import unit_of_readings
from gekf_jax.units import Unit, column_unit, parse_unit


def read_text_table(
    path: Path, text: bytes, format: TableFormat, roles: Sequence[str], required: Sequence[str]
) -> Rows:
    text = unquote_lines(text)
    with _naming(path):
        layout = find_layout(text, format, roles)
    with _naming(f"{path}, line {max(layout.start, 1)}"):
        columns = _find_columns(layout.headings, format, roles, required)
        units = _find_units(columns, format, delimited.has_clock_times(layout, columns))
    return _to_si(delimited.read_rows(path, text, layout, columns), columns, units, format)


def read_parquet(
    path: Path, data: bytes, format: TableFormat, roles: Sequence[str], required: Sequence[str]
) -> Rows:
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        require_row_limit(path, scan.select(pl.len()).collect().item())
        names = scan.collect_schema().names()
        with _naming(path):
            columns = _find_columns(names, format, roles, required)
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
        elif values.dtype == pl.String:
            values = cells.parse_numbers(values, format.decimal or ".")
        elif values.dtype.is_numeric() or values.dtype == pl.Null:
            if values.dtype == pl.Float32 and role in ("time", "lat", "lon"):
                rows.warn(f"{column.heading!r} is float32, only 7 digits. Export it as float64.")
            values = values.cast(pl.Float64)
        else:
            raise InputError(f"{path}: {column.heading!r} holds {values.dtype}. Export numbers.")
        if (unread := values.is_null() & table[role].is_not_null()).any():
            row = unread.arg_true()[0]
            raise InputError(
                f"{rows.place(row)}: cannot read {table[role][row]!r} in column "
                f"{column.heading!r}. Export it as numbers."
            )
        rows.columns[role] = values.to_numpy()
    return _to_si(rows, columns, units, format)


def _parquet_stamps(values: pl.Series, rows: Rows) -> pl.Series:
    if isinstance(values.dtype, pl.Duration):
        return values.dt.total_nanoseconds() / 1e9
    if isinstance(values.dtype, pl.Datetime):
        rows.epoch, rows.clock = 0.0, "utc" if values.dtype.time_zone else None
        return values.dt.epoch("us") / 1e6
    text = values.dt.to_string("%H:%M:%S%.f") if values.dtype == pl.Time else values.cast(pl.String)
    dated, zoned = cells.describe_stamp(str(text.drop_nulls().first()))
    rows.epoch, rows.clock = 0.0 if dated else None, "utc" if zoned else None
    return cells.parse_stamps(text, dated=dated)


@contextlib.contextmanager
def _naming(place: Path | str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _find_columns(
    headings: Sequence[str], format: TableFormat, roles: Sequence[str], required: Sequence[str]
) -> dict[str, Column]:
    columns = assign(headings, roles, format.columns)
    missing = [role for role in required if role not in columns]
    if not missing:
        return columns
    if isinstance(format.columns, tuple):
        raise InputError(f"`columns` lacks {', '.join(missing)}. Add what is missing.")
    if any(headings):
        shown = ", ".join(repr(name[:30]) for name in headings[:20])
        raise InputError(
            f"no column for {', '.join(missing)} among {shown}. Check that it is the right file, "
            f'or name the column in the configuration: columns = {{{missing[0]} = "its header"}}.'
        )
    listed = ", ".join(f'"{role}"' for role in required)
    preset = "" if isinstance(format, SensorFormat) else '; or set format = "kf-gins" if it is that'
    raise InputError(
        f"no header names the {len(headings)} columns. List them in the configuration, in the "
        f"file's order, as in columns = [{listed}]{preset}."
    )


def _find_units(
    columns: dict[str, Column], format: TableFormat, clock_times: bool
) -> dict[str, Unit]:
    units = {}
    unknown: dict[str, str] = {}
    for role, column in columns.items():
        if role == "week" or (role == "time" and clock_times):
            continue
        is_reading = isinstance(format, SensorFormat) and role != "time"
        key, like = "unit" if is_reading else UNIT_KEYS[role], _units_like(role, format)
        if text := getattr(format, key) or column.unit or (like == ("1",) and "1"):
            with _naming(f"column {column.heading!r} ({key})"):
                units[role] = column_unit(text, *like)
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
    return (unit_of_readings(sensor),) if sensor and role != "time" else UNIT_KINDS[UNIT_KEYS[role]]


def _to_si(
    rows: Rows, columns: dict[str, Column], units: dict[str, Unit], format: TableFormat
) -> Rows:
    overruled = []
    for role, unit in units.items():
        column, like = columns[role], _units_like(role, format)
        with np.errstate(over="ignore"):
            values = rows.columns[role] * unit.factor
        rows.columns[role] = np.where(np.isfinite(values), values, np.nan)
        if unit.dimension != parse_unit(like[0]).dimension:
            rows.increments.add(role)
        if column.unit and not np.isclose(parse_unit(column.unit).factor, unit.factor, atol=0):
            overruled.append(repr(column.heading))
    if overruled:
        rows.warn(f"the configured unit replaces the one in {', '.join(overruled)}.")
    if "height" in columns and "alt" in columns["height"].heading.lower():
        rows.height_doubt = f"a column called {columns['height'].heading!r} often holds"
    if "week" in columns:
        rows.count_from_first_week()
    return rows
