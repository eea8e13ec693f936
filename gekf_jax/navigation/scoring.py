"""A solution against withheld fixes, and against a reference."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from gekf_jax.checks import InputError
from gekf_jax.devices import on_cpu_unless_chosen
from gekf_jax.geometry.host import euler_angles, offsets, wrapped
from gekf_jax.navigation.outages import Outage, withheld
from gekf_jax.navigation.prepared import LONGEST_GAP
from gekf_jax.navigation.solution import OutageScore, Solution
from gekf_jax.records import GnssLog, Trajectory
from gekf_jax.sensors.gnss import Gnss


class Comparison(NamedTuple):
    """A solution's errors against a reference.

    Attributes:
        time: the reference's stamps that the solution covers (s), shape (n,).
        error: the reference minus the solution, each of shape (n, 3). It holds "position" (m) and,
            if the reference has them, "velocity" (m/s), both north, east and down, and "attitude":
            roll, pitch and yaw (rad).
        sigma: the solution's 1σ at those times, under the same names.
    """

    time: np.ndarray
    error: dict[str, np.ndarray]
    sigma: dict[str, np.ndarray]


@on_cpu_unless_chosen()
def compare(solution: Solution, reference: Trajectory) -> Comparison:
    """Compare a solution with a reference, wherever it covers the reference.

    Args:
        solution: what `navigate` returned. It is interpolated to the reference's times.
        reference: the IMU's path from a better source, in the same time base.

    Returns:
        The errors, and the solution's 1σ beside them.

    Raises:
        InputError: if the two share no time.
    """
    rows = np.flatnonzero(_covers(solution, reference.time))
    if not len(rows):
        raise InputError("The reference has no row within the solution: check its time base.")
    time = reference.time[rows]
    between = _Between(solution, time)
    error = {"position": -between.offset_from(reference.geodetic[rows])}
    if reference.velocity is not None:
        error["velocity"] = reference.velocity[rows] - between.mix(solution.trajectory.velocity)
    if reference.attitude is not None:
        difference = euler_angles(reference.attitude[rows]) - euler_angles(between.attitude())
        error["attitude"] = wrapped(difference)
    return Comparison(time, error, {name: between.mix(solution.sigma[name]) for name in error})


def score_outages(
    solution: Solution, gnss: GnssLog, settings: Gnss, outages: Sequence[Outage]
) -> tuple[OutageScore, ...]:
    scores = []
    taken = gnss.time - settings.position_delay
    usable = _covers(solution, taken) & np.isfinite(gnss.geodetic[:, :2]).all(axis=1)
    for (start, seconds), hidden in zip(outages, withheld(gnss, outages), strict=True):
        rows = np.flatnonzero(hidden & usable)
        if len(rows):
            between = _Between(solution, taken[rows])
            antenna = Rotation.from_quat(between.attitude()).apply(np.array(settings.lever_arm))
            error = between.offset_from(gnss.geodetic[rows]) + antenna
            level = np.hypot(error[:, 0], error[:, 1])
            sigma = np.hypot(*between.mix(solution.sigma["position"])[-1, :2])
            figures = (gnss.time[rows[-1]], level[-1], -error[-1, 2], sigma, level.max())
            scores.append(OutageScore(start, seconds, *map(float, figures)))
    return tuple(scores)


def _neighbours(solution: Solution, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    own = solution.trajectory.time
    after = np.clip(np.searchsorted(own, time), 1, len(own) - 1)
    return after - 1, after


def _covers(solution: Solution, time: np.ndarray) -> np.ndarray:
    before, after = _neighbours(solution, time)
    path = solution.trajectory
    solved = np.isfinite(path.geodetic[before, 0] + path.geodetic[after, 0])
    bridged = path.time[after] - path.time[before] <= LONGEST_GAP
    return (time >= path.time[0]) & (time <= path.time[-1]) & solved & bridged


class _Between:
    """A solution at times between its rows."""

    def __init__(self, solution: Solution, time: np.ndarray) -> None:
        self._path = solution.trajectory
        self._before, self._after = _neighbours(solution, time)
        start = self._path.time[self._before]
        end = self._path.time[self._after]
        self._fraction = ((time - start) / (end - start))[:, None]

    def _blend(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return before + self._fraction * (after - before)

    def mix(self, rows: np.ndarray | None) -> np.ndarray:
        assert rows is not None
        return self._blend(rows[self._before], rows[self._after])

    def offset_from(self, geodetic: np.ndarray) -> np.ndarray:
        ends = (self._path.geodetic[rows] for rows in (self._before, self._after))
        return self._blend(*(offsets(end, geodetic) for end in ends))

    def attitude(self) -> np.ndarray:
        """Quaternions, a little short of unit length."""
        assert self._path.attitude is not None
        before = self._path.attitude[self._before]
        after = self._path.attitude[self._after]
        same_sign = np.copysign(1.0, np.sum(before * after, axis=1, keepdims=True))
        return self._blend(before, same_sign * after)
