"""Fixes with every sigma filled in, for the host's decisions about rest and start-up."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from gekf_jax.geometry.host import moved_level, offsets
from gekf_jax.navigation.stamped import nearest
from gekf_jax.records import GnssLog
from gekf_jax.sensors.gnss import Gnss

# What a vehicle may be doing before any fix is seen, as 1σ: m, m/s, m/s², m/s³. The last is the
# jerk, vω², of a brisk turn: 0.2 rad/s at 25 m/s.
_PRIOR = np.array([1e4, 100.0, 2.0, 1.0])
# How far real motion departs from a steady jerk over a few seconds: m/s³.
_JERK = 0.3
# Other sensors' positions stand in for a receiver that has been silent for this long, s.
_SILENCE = 3.0


class Parabola(NamedTuple):
    """A position (geodetic), velocity and mean acceleration (north-east-down), with 1σ of each."""

    geodetic: np.ndarray
    velocity: np.ndarray
    acceleration: np.ndarray
    position_sigma: np.ndarray
    velocity_sigma: np.ndarray
    acceleration_sigma: np.ndarray


@dataclasses.dataclass(frozen=True)
class Fixes:
    """As a `GnssLog`, with NaN for a velocity that is missing or not to be used.

    `settings` are those that it was made for. `located` marks the rows that are no receiver's.
    """

    time: np.ndarray
    geodetic: np.ndarray
    position_sigma: np.ndarray
    velocity: np.ndarray
    velocity_sigma: np.ndarray
    settings: Gnss = dataclasses.field(default_factory=Gnss)
    located: np.ndarray | None = None

    @classmethod
    def of(cls, gnss: GnssLog, settings: Gnss, epoch: float) -> "Fixes":
        rows = np.isfinite(gnss.geodetic[:, :2]).all(axis=1)

        def column(stated: np.ndarray | None, fallback: np.ndarray | float) -> np.ndarray:
            values = np.full((rows.sum(), 3), np.nan) if stated is None else stated[rows]
            return np.where(np.isnan(values), fallback, values)

        return cls(
            gnss.time[rows] - epoch - settings.position_delay,
            gnss.geodetic[rows],
            column(gnss.position_sigma, settings.position_sigma) * settings.position_sigma_factor,
            column(gnss.velocity if settings.use_velocity else None, np.nan),
            column(gnss.velocity_sigma, settings.velocity_sigma) * settings.velocity_sigma_factor,
            settings,
        )

    def joined(self, time: np.ndarray, geodetic: np.ndarray, sigma: np.ndarray) -> "Fixes":
        """With other sensors' positions, wherever the receiver gives none, or worse ones."""
        new = np.ones(len(time), bool)
        if len(self.time):
            rows = nearest(self.time, time)
            new = np.abs(self.time[rows] - time) > _SILENCE
            new |= (sigma < self.position_sigma[rows]).all(axis=1)
        if not new.any():
            return self
        unknown = np.full((new.sum(), 3), np.nan)
        located = np.append(np.zeros(len(self.time), bool), np.ones(new.sum(), bool))
        added = time[new], geodetic[new], sigma[new], unknown, unknown
        columns = [np.concatenate(pair) for pair in zip(self._columns, added, strict=True)]
        order = np.argsort(columns[0])
        ordered: list[Any] = [column[order] for column in columns]
        joined = Fixes(*ordered)
        return dataclasses.replace(joined, settings=self.settings, located=located[order])

    def received(self) -> "Fixes":
        """The receiver's own."""
        if self.located is None:
            return self
        own: list[Any] = [column[~self.located] for column in self._columns]
        received = Fixes(*own)
        return dataclasses.replace(received, settings=self.settings)

    def located_sigma(self, time: float, seconds: float) -> np.ndarray | None:
        """The usual 1σ of other sensors' positions in the `seconds` from a time, or None."""
        if self.located is None:
            return None
        rows = self.located & (self.time >= time) & (self.time <= time + seconds)
        return np.median(self.position_sigma[rows], axis=0) if rows.any() else None

    @property
    def _columns(self) -> tuple[np.ndarray, ...]:
        return self.time, self.geodetic, self.position_sigma, self.velocity, self.velocity_sigma

    def near(self, time: np.ndarray, otherwise: np.ndarray | None) -> np.ndarray:
        """About where the vehicle was at each time: at the next fix, or else the last."""
        if not len(self.time):
            return np.zeros((len(time), 3)) + (0.0 if otherwise is None else otherwise)
        rows = np.minimum(np.searchsorted(self.time, time), len(self.time) - 1)
        return np.nan_to_num(self.geodetic[rows])

    def fit(self, time: float, seconds: float) -> Parabola:
        """The place and velocity at `time`, and the mean acceleration over the next `seconds`.

        They come from a cubic through the fixes, outliers aside. In a turn the acceleration swings
        round, and a parabola would put the velocity off by metres a second.
        """
        first = min(int(np.searchsorted(self.time, time)), len(self.time) - 1)
        stop = int(np.searchsorted(self.time, self.time[first] + seconds, "right"))
        rows = slice(first, max(stop, first + 3))
        t = self.time[rows] - time
        of_position = np.c_[t**0, t, t**2 / 2, t**2 * (t / 6 - seconds / 4)]
        of_velocity = np.c_[0 * t, t**0, t, t * (t - seconds) / 2]
        design = np.vstack([of_position, of_velocity])
        values = np.vstack(
            [offsets(self.geodetic[rows], self.geodetic[first]), self.velocity[rows]]
        )
        sigma = np.hypot(
            np.vstack([self.position_sigma[rows], self.velocity_sigma[rows]]),
            _JERK * np.abs(np.concatenate([t**3 / 24, t**2 / 8]))[:, None],
        )
        fits = [_robust_fit(design, values[:, axis], sigma[:, axis]) for axis in range(3)]
        (offset, velocity, acceleration), sigmas = np.transpose(fits, (1, 2, 0))[:, :3]
        origin = self.geodetic[first]
        heights = self.geodetic[first:, 2]
        # The first fixes may have no height; a log may have none at all.
        height = next(iter(heights[np.isfinite(heights)]), 0.0) - offset[2]
        geodetic = np.append(moved_level(origin, offset[:2]), height)
        return Parabola(geodetic, velocity, acceleration, *sigmas)


def unknown_motion(geodetic: np.ndarray) -> Parabola:
    """Of a vehicle at a place, with no fix near."""
    still = np.zeros(3)
    return Parabola(geodetic, still, still, still, *np.outer(_PRIOR[1:3], np.ones(3)))


def _robust_fit(design: np.ndarray, values: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Coefficients and their sigmas. The worst value goes while it is 5σ off, up to a quarter."""
    used = np.isfinite(values) & np.isfinite(sigma)
    for _ in range(used.sum() // 4 + 1):
        rows = design[used] / sigma[used, None]
        scaled = values[used] / sigma[used]
        covariance = np.linalg.inv(rows.T @ rows + np.diag(_PRIOR**-2))
        coefficients = covariance @ rows.T @ scaled
        leverage = np.einsum("ij,jk,ik->i", rows, covariance, rows)
        misfit = np.abs(scaled - rows @ coefficients) / np.sqrt(np.maximum(1 - leverage, 1e-6))
        if misfit.max(initial=0.0) < 5:
            break
        used[np.flatnonzero(used)[misfit.argmax()]] = False
    return np.array([coefficients, np.sqrt(np.diag(covariance))])
