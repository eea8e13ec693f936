"""The text of a column's cells as numbers or times."""

import re

import polars as pl

from gekf_jax.logs.rows import DAY

DATE = r"\d{4}[-/.]\d\d?[-/.]\d\d?"
_STAMP = (
    rf"^(?:(?P<date>{DATE})[Tt ]+)?(?P<hour>\d\d?):(?P<minute>\d\d):(?P<second>\d\d(?:[.,]\d+)?)"
    r" ?(?P<zone>[Zz]|UTC|(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?$"
)
_NUMBER = re.compile(r"[-+−]?(\d+([.,]\d+|\.)?|\.\d+)([eEdD][-+]?\d+)?")
_MISSING = ["", "-", "na", "n/a", "#n/a", "null", "none", "nan", "-nan", "-nan(ind)"]
_NO_FIX = r"^(no.?(fix|gps)|none|invalid|void|v|false|no)$"


def is_stamp(cell: str) -> bool:
    return re.match(_STAMP, cell) is not None


def is_value(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None or is_stamp(cell)


def parse_numbers(cells: pl.Series, decimal: str = ".") -> pl.Series:
    """Floats, with NaN for a cell that says it is missing and null for one that makes no sense."""
    if decimal == ",":
        # A point could then only group thousands or be a slip, so it must not parse.
        cells = cells.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
    numbers = cells.cast(pl.Float64, strict=False)
    if numbers.has_nulls():
        numbers = cells.str.strip_chars().cast(pl.Float64, strict=False)
    if numbers.has_nulls():
        odd = numbers.is_null().arg_true()
        text = cells.gather(odd).fill_null("").str.normalize("NFKC").str.strip_chars()
        text = text.str.to_lowercase().str.replace_all("−", "-", literal=True)
        text = text.str.replace(r"(\d)d([-+]?\d+)$", "${1}e${2}")  # Fortran's exponent
        repaired = text.set(text.is_in(_MISSING), "nan").cast(pl.Float64, strict=False)
        numbers = numbers.scatter(odd, repaired)
    return numbers


def parse_hints(cells: pl.Series, decimal: str) -> pl.Series:
    """Like `parse_numbers`, but words that deny a fix are -1, and other words are missing."""
    denied = cells.str.strip_chars().str.to_lowercase().str.contains(_NO_FIX).fill_null(False)
    return parse_numbers(cells, decimal).set(denied, -1.0).fill_null(float("nan"))


def parse_stamps(cells: pl.Series, *, dated: bool) -> pl.Series:
    """Seconds since 1970 from year-first dates with times, or else seconds of the day."""
    parts = cells.str.strip_chars().str.extract_groups(_STAMP).struct.unnest()
    hour, minute, zone_hour, zone_minute = (
        pl.col(name).cast(pl.Float64, strict=False)
        for name in ("hour", "minute", "zone_hour", "zone_minute")
    )
    second = pl.col("second").str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    zone = (3600 * zone_hour + 60 * zone_minute.fill_null(0)).fill_null(0)
    whole = 3600 * hour + 60 * minute - pl.when(pl.col("sign") == "-").then(-zone).otherwise(zone)
    if dated:
        date = pl.col("date").str.replace_all("[/.]", "-").str.to_date("%Y-%m-%d", strict=False)
        whole += date.cast(pl.Int64) * DAY
    valid = (hour < 24) & (minute < 60) & (second < 61)
    return parts.select(pl.when(valid).then(whole + second)).to_series()


def describe_stamp(cell: str) -> tuple[bool, bool]:
    """Whether a stamp has a date, and whether it has a time zone."""
    match = re.match(_STAMP, cell)
    return bool(match and match["date"]), bool(match and match["zone"])
