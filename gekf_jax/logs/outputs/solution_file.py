"""A solution as solution.csv: the columns of a truth file, then every estimate and sigma."""

from pathlib import Path

import polars as pl

from gekf_jax.logs.outputs.folder import atomic
from gekf_jax.navigation.solution import Solution
from gekf_jax.scratch import row_blocks

_EXACT = ("time_s", "lat_deg", "lon_deg", "height_m")


def write_solution(path: str | Path, solution: Solution) -> None:
    """Write a solution as CSV, with a row for each IMU sample and the unit in each heading.

    Time and position read back exactly. The other columns have about seven digits.

    Args:
        path: the file, which appears whole or not at all.
        solution: what `navigate` returned.

    Raises:
        OSError: if the file cannot be written.
    """
    with atomic(path) as partial, partial.open("wb") as file:
        for rows in row_blocks(len(solution.trajectory.time)):
            columns = solution._columns(rows)
            short = {k: v.astype("float32") for k, v in columns.items() if k not in _EXACT}
            table = pl.DataFrame(columns | short).fill_nan(None)
            table.write_csv(file, include_header=rows.start == 0)
