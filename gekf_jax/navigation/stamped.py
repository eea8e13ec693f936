"""Readings as the front end holds them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree


class Stamped(NamedTuple):
    """`Readings` with a column for each component, and without the checks that take time."""

    time: np.ndarray
    value: np.ndarray
    sigma: np.ndarray | None
    context: PyTree


def nearest(stamps: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The index of the rising stamp that is nearest to each time."""
    if len(stamps) == 1:
        return np.zeros(len(time), int)
    after = stamps[1:-1].searchsorted(time) + 1
    return after - (time - stamps[after - 1] < stamps[after] - time)
