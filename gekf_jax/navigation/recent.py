"""The last seconds of a live navigator's data, kept in order of time, and checked as they come."""

import bisect
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from gekf_jax.checks import InputError, as_floats, require_shape
from gekf_jax.navigation.stamped import Stamped
from gekf_jax.records import ImuLog


class LiveReading(NamedTuple):
    """One row of `Readings`."""

    time: float
    value: np.ndarray
    sigma: np.ndarray
    context: PyTree = None

    @property
    def is_missing(self) -> bool:
        return all(map(math.isnan, self.value.tolist()))


def checked_sample(time: float, gyro: Any, accel: Any) -> np.ndarray:
    """Its time, and then its six channels."""
    sample = np.empty(7)
    try:
        sample[0] = time
        sample[1:4] = gyro
        sample[4:] = accel
        is_sound = len(gyro) == len(accel) == 3 and math.isfinite(sum(sample.tolist()))
    except (TypeError, ValueError):
        is_sound = False
    if not is_sound:
        raise InputError(
            f"An IMU sample is a time and two finite triples: {time}, {gyro}, {accel}."
        )
    return sample


def checked(
    name: str, size: int, time: float, value: Any, sigma: Any, context: PyTree
) -> LiveReading:
    """A reading of `size` components, with NaN for a sigma that is not stated."""
    value = np.array(as_floats(value), ndmin=1)
    sigma = as_floats(np.nan if sigma is None else sigma)
    require_shape(f"A reading of {name}", value, (size,))
    require_shape(f"The sigma of {name}", sigma, (), (size,))
    # Plain Python is several times faster than NumPy for so few numbers.
    is_finite = math.isfinite(time) and not any(map(math.isinf, value.tolist()))
    if not is_finite or any(part <= 0 for part in sigma.ravel().tolist()):
        raise InputError(
            f"A reading of {name} needs a finite stamp and value (NaN if missing) and a positive "
            f"sigma, not {time}, {value} and {sigma}."
        )
    context = None if context is None else jax.tree.map(np.array, context)
    return LiveReading(float(time), value, sigma + np.zeros(size), context)


class Recent:
    """Samples and readings by aid, with stamps in the caller's time base."""

    def __init__(self, sizes: dict[str, int]) -> None:
        self.sizes = sizes
        self._samples = np.zeros((0, 7))
        self._newer = list[np.ndarray]()
        self._readings: dict[str, list[LiveReading]] = {name: [] for name in sizes}

    def add_sample(self, row: np.ndarray) -> None:
        """Its time, and then its six channels."""
        self._newer.append(row)

    def add(self, name: str, reading: LiveReading) -> bool:
        """False if the aid already has a reading with that stamp."""
        rows = self._readings[name]
        place = bisect.bisect_left(rows, reading.time, key=lambda row: row.time)
        is_new = place == len(rows) or rows[place].time != reading.time
        if is_new:
            rows.insert(place, reading)
        return is_new

    def forget(self, before: float) -> None:
        """Each aid keeps its last reading, which tells where the vehicle is and what it is like."""
        self._samples = self._samples[np.searchsorted(self._samples[:, 0], before) :]
        for rows in self._readings.values():
            older = bisect.bisect_left(rows, before, key=lambda row: row.time)
            del rows[: min(older, len(rows) - 1)]

    def imu(self) -> ImuLog:
        if self._newer:
            self._samples = np.vstack([self._samples, np.array(self._newer)])
            self._newer = []
        return ImuLog(self._samples[:, 0], self._samples[:, 1:4], self._samples[:, 4:])

    def readings(self) -> dict[str, Stamped]:
        found = {}
        for name, rows in self._readings.items():
            contexts = [row.context for row in rows if row.context is not None]
            if 0 < len(contexts) < len(rows):
                raise InputError(f"Give every reading of {name} a context, or none of them.")
            time = np.array([row.time for row in rows])
            value = np.array([row.value for row in rows])
            sigma = np.array([row.sigma for row in rows])
            context = jax.tree.map(lambda *x: np.array(x), *contexts) if contexts else None
            shape = len(rows), self.sizes[name]
            found[name] = Stamped(time, value.reshape(shape), sigma.reshape(shape), context)
        return found
