"""The last seconds of a live navigator's data, kept in order of time, and checked as they come."""

import bisect
from typing import Any, NamedTuple

import jax
import numpy as np

from gekf_jax.checks import InputError, as_floats, require_shape
from gekf_jax.records import GnssLog, ImuLog, Readings


class Reading(NamedTuple):
    """One row of `Readings`."""

    time: float
    value: np.ndarray
    sigma: np.ndarray
    context: Any = None


def checked(name: str, size: int, time: float, value: Any, sigma: Any, context: Any) -> Reading:
    """A reading of `size` components, with NaN for a sigma that is not stated."""
    value = np.atleast_1d(np.array(as_floats(value)))
    sigma = as_floats(np.nan if sigma is None else sigma)
    require_shape(f"A reading of {name}", value, (size,))
    require_shape(f"The sigma of {name}", sigma, (), (size,))
    if not np.isfinite(time) or np.isinf(value).any() or (sigma <= 0).any():
        raise InputError(
            f"A reading of {name} needs a finite stamp and value (NaN if missing) and a positive "
            f"sigma, not {time}, {value} and {sigma}."
        )
    context = None if context is None else jax.tree.map(np.array, context)
    return Reading(float(time), value, sigma + np.zeros(size), context)


class Recent:
    """Samples and readings by aid, with stamps in the caller's time base."""

    def __init__(self, sizes: dict[str, int]) -> None:
        self.sizes = sizes
        self._samples, self._newer = np.zeros((0, 7)), list[np.ndarray]()
        self._readings: dict[str, list[Reading]] = {name: [] for name in sizes}

    def add_sample(self, row: np.ndarray) -> None:
        """Its time, and then its six channels."""
        self._newer.append(row)

    def add(self, name: str, reading: Reading) -> bool:
        """False if the aid already has a reading with that stamp."""
        rows = self._readings[name]
        place = bisect.bisect_left(rows, reading.time, key=lambda row: row.time)
        if is_new := place == len(rows) or rows[place].time != reading.time:
            rows.insert(place, reading)
        return is_new

    def forget(self, before: float) -> None:
        """Each aid keeps its last reading, which tells where the vehicle is and what it is like."""
        self._samples = self._samples[np.searchsorted(self._samples[:, 0], before) :]
        for rows in self._readings.values():
            del rows[
                : min(bisect.bisect_left(rows, before, key=lambda row: row.time), len(rows) - 1)
            ]

    def imu(self) -> ImuLog:
        self._samples, self._newer = np.vstack([self._samples, *self._newer]), []
        return ImuLog(self._samples[:, 0], self._samples[:, 1:4], self._samples[:, 4:])

    def readings(self) -> dict[str, Readings]:
        found = {}
        for name, rows in self._readings.items():
            if len({row.context is None for row in rows}) > 1:
                raise InputError(f"Give every reading of {name} a context, or none of them.")
            time, value, sigma = (np.array([row[k] for row in rows]) for k in range(3))
            contexts = [row.context for row in rows if row.context is not None]
            context = jax.tree.map(lambda *x: np.array(x), *contexts) if contexts else None
            shape = len(rows), self.sizes[name]
            found[name] = Readings(time, value.reshape(shape), sigma.reshape(shape), context)
        return found


def as_fixes(readings: dict[str, Readings]) -> GnssLog:
    """Positions and velocities as one log. They came together, and so share their stamps."""
    position, velocity = readings["gnss_position"], readings.get("gnss_velocity")
    moving = (None, None) if velocity is None else (velocity.value, velocity.sigma)
    return GnssLog(position.time, position.value, position.sigma, *moving)
