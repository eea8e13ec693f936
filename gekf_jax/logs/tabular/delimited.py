"""The rows of delimited text as numbers. A few damaged lines are skipped; many are an error."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import polars as pl

from gekf_jax.checks import InputError
from gekf_jax.logs.rows import Rows, require_row_limit
from gekf_jax.logs.tabular import cells
from gekf_jax.logs.tabular.columns import HINTS, Column
from gekf_jax.logs.tabular.layout import (
    BLANKS,
    COMMENT,
    DATE_THEN_TIME,
    Layout,
    first_lines,
    split_line,
)
from gekf_jax.scratch import empty_rows, release_pages

_CHUNK_BYTES = 8_000_000
# Past this share, damage is no accident: the format is wrong, and the other rows are suspect too.
_MOST_DAMAGED = 0.05


def has_clock_times(
    path: Path | str, text: bytes, layout: Layout, columns: Mapping[str, Column]
) -> bool:
    """Whether the time column holds times of day, which need no unit, rather than numbers."""
    column = [cell for cell in _sample_of(layout, columns["time"]) if cell]
    if column and not any(map(cells.is_value, column)):
        lines = enumerate(first_lines(text), 1)
        number = next((n for n, line in lines if n > layout.start and column[0] in line), 1)
        raise InputError(
            f"{path}, line {number}: cannot read {column[0][:40]!r} in column "
            f"{columns['time'].heading!r} as a time. "
            "Write a plain number, or a date with the year first, as in 2025-07-08 19:34:18.5."
        )
    return bool(_example_stamp(layout, columns))


def read_rows(path: Path | str, text: bytes, layout: Layout, columns: Mapping[str, Column]) -> Rows:
    """The numbers in `columns`, still in the file's units."""
    line_ends = text.count(b"\n")
    require_row_limit(path, line_ends - layout.start)
    stamp = _example_stamp(layout, columns)
    dated, zoned = cells.describe_stamp(stamp)
    values = {role: empty_rows(line_ends + 1) for role in columns}
    frames = []
    count = 0
    for lines in _chunks(text, layout):
        fields = _split(lines["text"], layout)
        texts = {
            role: fields.list.get(column.position, null_on_oob=True)
            for role, column in columns.items()
        }
        if lines["text"].str.contains('"', literal=True).any():
            texts = {role: column.str.strip_chars('" ') for role, column in texts.items()}
        numbers = {
            role: cells.parse_stamps(column, dated=dated)
            if stamp and role == "time"
            else (cells.parse_hints if role in HINTS else cells.parse_numbers)(
                column, layout.decimal
            )
            for role, column in texts.items()
        }
        for role, parsed in numbers.items():
            values[role][count : count + len(lines)] = parsed.to_numpy()
        count += len(lines)
        release_pages()
        unread = {role: parsed.is_null() for role, parsed in numbers.items()}
        ragged = _is_ragged(fields, layout, columns)
        frames.append(pl.DataFrame({"line": lines["line"], "ragged": ragged, **unread}))
    table = pl.concat(frames)
    rows = Rows(path, table["line"].to_numpy(), {role: values[role][:count] for role in columns})
    rows.epoch = 0.0 if dated else None
    rows.clock = "utc" if zoned else None

    cut = table["ragged"].to_numpy().copy()
    cut[0] |= _starts_inside_a_number(layout)
    cut[-1] |= _ends_inside_a_number(text, layout)
    garbled = table.select(pl.any_horizontal(*columns)).to_series().to_numpy()
    garbled = garbled & ~cut
    if garbled.any():
        row = int(garbled.argmax())
        column = next(columns[role] for role in columns if table[role][row])
        cell = _fields_of(text, rows.lines[row], layout)[column.position][:40]
        if garbled.sum() > max(2, _MOST_DAMAGED * len(cut)):
            raise InputError(
                f"{rows.place(row)}: cannot read {cell!r} in column {column.heading!r}. Write "
                f"plain numbers such as -1234{layout.decimal}5 (`decimal` sets the mark), and "
                "dates as 2025-07-08 19:34:18.5."
            )
        rows.drop(garbled, f"with an unreadable cell ({cell!r} in column {column.heading!r})")
        cut = cut[~garbled]
    if cut.sum() > max(2, _MOST_DAMAGED * len(cut)):
        row = int(cut[1:].argmax()) + 1
        raise InputError(
            f"{rows.place(row)}: {len(_fields_of(text, rows.lines[row], layout))} fields where "
            f"{len(layout.headings)} are expected. Give every row a field for each column, and "
            "keep the delimiter out of numbers and headings."
        )
    rows.drop(cut, "cut short or run together")
    return rows


def _sample_of(layout: Layout, column: Column) -> list[str]:
    return [row[column.position] for row in layout.sample if column.position < len(row)]


def _example_stamp(layout: Layout, columns: Mapping[str, Column]) -> str:
    """An example from the time column, if that holds times of day rather than numbers."""
    column = _sample_of(layout, columns["time"])
    stamps = [cell for cell in column if cells.is_stamp(cell)]
    return stamps[len(stamps) // 2] if 2 * len(stamps) > len(column) else ""


def _chunks(text: bytes, layout: Layout) -> Iterator[pl.DataFrame]:
    """The lines that hold data, with their numbers, a few megabytes at a time to bound memory."""
    blank = rf'^[\s"{re.escape(layout.delimiter.strip())}]*$'
    start = 0
    number = 1
    while start < len(text):
        end = text.find(b"\n", start + _CHUNK_BYTES)
        end = len(text) if end < 0 else end
        chunk = text[start:end].decode().replace("\0", "").split("\n")
        lines = pl.DataFrame({"text": chunk}).with_row_index("line", offset=number)
        line = pl.col("text")
        is_data = ~line.str.contains(COMMENT) & ~line.str.contains(blank)
        yield lines.filter(pl.col("line") > layout.start, is_data)
        start = end + 1
        number = number + len(chunk)


def _split(lines: pl.Series, layout: Layout) -> pl.Series:
    """The fields of each line, as `split_line` finds them."""
    quoted = lines.str.contains('"', literal=True).any()
    if layout.delimiter == BLANKS:
        if any(map(cells.is_stamp, layout.sample[-1])):
            lines = lines.str.replace_all(DATE_THEN_TIME, "${1}T${2}")
        if quoted or lines.str.contains(r"[^\S ]").any():
            return lines.str.extract_all(r'(?:"[^"]*"|\S)+')
        return lines.str.split(" ").list.filter(pl.element() != "")
    if not quoted:
        return lines.str.split(layout.delimiter)
    mark = re.escape(layout.delimiter)
    fields = (lines + layout.delimiter).str.extract_all(rf'( *"([^"]|"")*" *|[^{mark}]*){mark}')
    return fields.list.eval(pl.element().str.strip_suffix(layout.delimiter))


def _is_ragged(fields: pl.Series, layout: Layout, columns: Mapping[str, Column]) -> pl.Series:
    """Whether a line has too few or too many fields for those we read to be trusted."""
    width = len(layout.headings)
    found = fields.list.len()
    # Some programs leave out the empty cells at the end of a row, but then they do it often.
    short = sum(len(row) < width for row in layout.sample)
    habit = layout.delimiter != BLANKS and short > min(10, len(layout.sample) / 2)
    needed = max(column.position for role, column in columns.items() if role not in HINTS) + 1
    ragged = found < (needed if habit else width)
    if (found > width).any():
        ragged |= fields.list.slice(width).list.join("").str.contains(r'[^\s"]')
    return ragged


def _decimals(cell: str) -> int:
    """The characters after the decimal mark; -1 if there is none."""
    mark = re.search(r"[.,]", cell)
    return len(cell) - mark.end() if mark else -1


def _starts_inside_a_number(layout: Layout) -> bool:
    """A capture that began mid-line has lost the decimal mark that its column always has."""
    first, *others = (row[0] for row in layout.sample[:50])
    usual = {_decimals(cell) for cell in others}
    fixed = len(others) >= 10 and len(usual) == 1 and min(usual) > 0
    return layout.start == 0 and fixed and first.isdigit() and first != "0"


def _ends_inside_a_number(text: bytes, layout: Layout) -> bool:
    """A last line with no line end is whole unless it has fewer decimals than those before it."""
    lines = text[-20_000:].decode(errors="replace").split("\n")[1:]
    ends = [split_line(line, layout.delimiter)[-1:] for line in lines[-50:]]
    before = [_decimals(end[0]) for end in ends[:-1] if end and cells.is_value(end[0])]
    if len(before) < 10 or not ends[-1] or not re.fullmatch(r"[-+\d.,eE]+", ends[-1][0]):
        return False
    leeway = 0 if min(before) == max(before) else 3
    return _decimals(ends[-1][0]) < min(before) - leeway


def _fields_of(text: bytes, number: int, layout: Layout) -> list[str]:
    start = 0
    for _ in range(number - 1):
        start = text.index(b"\n", start) + 1
    end = text.find(b"\n", start)
    return split_line(text[start : None if end < 0 else end].decode(), layout.delimiter)
