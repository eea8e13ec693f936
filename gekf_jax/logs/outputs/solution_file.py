"""A solution as solution.csv: the columns of a truth file, then every estimate and sigma."""

import operator
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import polars as pl

from gekf_jax.logs.outputs.folder import atomic
from gekf_jax.logs.outputs.writers import (
    ANGLES,
    Columns,
    axis_columns,
    motion_columns,
    position_columns,
    state_columns,
)
from gekf_jax.navigation.solution import Solution
from gekf_jax.scratch import row_blocks


def write_solution(path: str | Path, solution: Solution) -> None:
    """Time and position read back exactly; the other columns have about seven digits."""
    with atomic(path) as partial, partial.open("wb") as file:
        for rows in row_blocks(len(solution.trajectory.time)):
            part = jax.tree.map(operator.itemgetter(rows), solution.trajectory)
            columns = position_columns(part)
            for more in (motion_columns(part), *_estimates(solution, rows)):
                columns |= {name: values.astype(np.float32) for name, values in more.items()}
            pl.DataFrame(columns).fill_nan(None).write_csv(file, include_header=rows.start == 0)


def _estimates(solution: Solution, rows: slice) -> Iterator[Columns]:
    sigma = {name: values[rows] for name, values in solution.sigma.items()}
    yield state_columns("position", sigma["position"], "sigma_")
    yield state_columns("velocity", sigma["velocity"], "sigma_")
    yield axis_columns("sigma_{}_deg", np.degrees(sigma["attitude"]), ANGLES)
    for name, display in solution.displays.items():
        yield state_columns(display, solution.estimates[name][rows])
        yield state_columns(display, sigma[name], "sigma_")
