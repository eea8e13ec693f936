"""What every parser hands over: columns by role, the line of each row, and what was amiss."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.scratch import side_by_side, take_rows

MAX_BYTES = 2_000_000_000
MAX_ROWS = 20_000_000
WEEK = 604_800.0
DAY = 86_400.0
GPS_EPOCH = 315_964_800.0  # 6 January 1980, in seconds since 1970

Clock = Literal["gps", "utc"]


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def require_row_limit(path: Path | str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{path}: {rows:,} rows are past the limit of {MAX_ROWS:,}. Split it.")


@dataclasses.dataclass
class Rows:
    """A log on its way from a file to a record.

    Attributes:
        path: the file, as messages name it.
        lines: where each row stands in the file, counted from 1.
        columns: by role; in SI once the parser returns.
        increments: the roles that hold a change over each interval, not a rate.
        epoch: when the time column is zero, in seconds since 1970, if the file tells.
        clock: the time system, if the file tells.
        never_given: roles that this kind of file has no place for, and that nobody need miss.
        height_doubt: why the heights may be above sea level rather than the ellipsoid.
        velocity_doubt: what the velocity comes from, if that may not be the receiver's.
        shared: whether the file holds other sensors' rows too.
        axes: where x, y and z point, if the format says and it is not forward-right-down.
        has_own_units: whether the format prescribes the units.
        to_utc: added to a clean stamp, it gives UTC in seconds since 1970; None if undated.
        lever_arm: the antenna minus the IMU (m), in the IMU's axes, if the log states it.
    """

    path: Path | str
    lines: np.ndarray
    columns: dict[str, np.ndarray]
    warnings: list[str] = dataclasses.field(default_factory=list)
    increments: set[str] = dataclasses.field(default_factory=set)
    epoch: float | None = None
    clock: Clock | None = None
    never_given: tuple[str, ...] = ()
    height_doubt: str = ""
    velocity_doubt: str = ""
    line_word: str = "line"
    axes: str | None = None
    shared: bool = False
    has_own_units: bool = False
    to_utc: float | None = None
    lever_arm: np.ndarray | None = None

    def place(self, row: int) -> str:
        return f"{self.path}, {self.line_word} {self.lines[row]}"

    def warn(self, message: str) -> None:
        self.warnings.append(f"{self.path}: {message}")

    def warn_rows(self, affected: np.ndarray, message: str) -> None:
        """Warn of the rows in a mask, if any. Their count takes the place of {} in `message`."""
        if affected.any():
            total = int(affected.sum())
            first = int(np.flatnonzero(affected)[self.lines[affected].argmin()])
            text = message.replace("{}", count(total, "row"), 1)
            later = " and later" if total > 1 else ""
            self.warnings.append(f"{self.place(first)}{later}: {text}")

    def select(self, rows: np.ndarray) -> None:
        self.lines = self.lines[rows]
        self.columns = {role: take_rows(values, rows) for role, values in self.columns.items()}

    def part(self, roles: Sequence[str]) -> "Rows":
        """A copy with only the time and these roles, and no warnings yet."""
        columns = {role: self.columns[role] for role in ("time", *roles)}
        return dataclasses.replace(self, columns=columns, warnings=[], shared=True)

    def drop(self, unwanted: np.ndarray, reason: str) -> None:
        """Skip the rows in a mask, with a warning; `reason` follows the words "3 rows"."""
        if len(unwanted) and unwanted.all():
            raise InputError(f"{self.place(0)}: nothing is left after skipping the rows {reason}.")
        if unwanted.any():
            self.warn_rows(unwanted, f"skipped {{}} {reason}.")
            self.select(~unwanted)

    def stack(self, roles: Sequence[str]) -> np.ndarray:
        """Several roles side by side, with NaN for one that the file lacks."""
        absent = np.broadcast_to(np.nan, len(self.lines))
        return side_by_side(*(self.columns.get(role, absent) for role in roles))

    def count_from_first_week(self) -> None:
        """Fold a column of GPS weeks into the time column, which holds seconds of week."""
        week = self.columns.pop("week")
        time = self.columns["time"]
        known = np.isfinite(week + time)
        if known.any() and np.median(time[known]) < 2 * WEEK and self.epoch is None:
            first = float(np.quantile(week[known][:5], 0.5, method="lower"))
            self.columns["time"] = time + (week - first) * WEEK
            self.epoch = GPS_EPOCH + first * WEEK
            self.clock = self.clock or "gps"
