"""The true path and the readings of a study, at the steps that a covariance takes."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree
from numpy.typing import NDArray

from gekf_jax.montecarlo.plan import Plan
from gekf_jax.montecarlo.timeline import Window
from gekf_jax.sensors.capabilities import BLOCK

# Reverse mode keeps the covariances at the start of each group of so many rows, and no others.
GROUP = 64


class Pose(NamedTuple):
    geodetic: Float[Any, "3"]
    velocity: Float[Any, "3"]
    attitude: Float[Any, "4"]


class AidRow(NamedTuple):
    """One aid at the end of a step.

    Attributes:
        elapsed: since its reading before, s; zero for the first.
        sigma: as an assumption states it; None for a sensor.
    """

    due: Bool[Any, ""]
    elapsed: Float[Any, ""]
    context: PyTree
    sigma: Float[Any, " m"] | None


class Row(NamedTuple):
    """One step.

    Attributes:
        mean_imu: the gyro's and then the accelerometer's true mean over the step.
        imu: their true readings at its end.
        ends_block: whether it ends one of the blocks over which the aids average the gyro.
    """

    dt: Float[Any, ""]
    before: Pose
    after: Pose
    mean_imu: Float[Any, "6"]
    imu: Float[Any, "6"]
    ends_block: Bool[Any, ""]
    aids: dict[str, AidRow]


class Track(NamedTuple):
    """A step ends at each reading, at each time that a study scores, and after a quarter second.

    Attributes:
        samples: the IMU sample at which each step ends. The first takes no time, and ends at 0.
        rows: stacked, and padded to whole groups with steps that take no time.
    """

    samples: NDArray
    rows: Row

    @classmethod
    def of(cls, plan: Plan) -> "Track":
        first = plan.first
        samples = [np.zeros(1, int)]
        parts = [_kept(first, np.zeros(1, int), np.zeros((1, 6)), np.zeros(1, bool))]
        integral = np.zeros(6)
        latest = first.truth.imu[:1]
        rate = plan.scenario.imu_rate
        for part, window in plan.windows():
            imu = np.vstack([latest, window.truth.imu[: part.length]])
            integrals = integral + np.cumsum(imu[1:] + imu[:-1], axis=0) / (2 * rate)
            integral = integrals[-1]
            latest = imu[-1:]

            index = part.first + np.arange(part.length)
            blocks = np.floor((index[:, None] + [-0.5, 0.5]) / (BLOCK * rate))
            ends_block = blocks[:, 0] != blocks[:, 1]
            ends = ends_block | np.isin(index, plan.timeline.scored)
            for aid in window.aids.values():
                ends |= aid.due[: part.length]
            rows = np.flatnonzero(ends)
            samples.append(index[rows])
            parts.append(_kept(window, rows, integrals[rows], ends_block[rows]))
        steps = np.concatenate(samples)
        joined = jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
        return cls(steps, _padded(_as_steps(joined, steps / rate)))


def _kept(window: Window, rows: NDArray, integrals: NDArray, ends_block: NDArray) -> tuple:
    pose = Pose(window.geodetic, window.velocity, window.attitude)
    aids = {name: (aid.due, aid.context, aid.sigma) for name, aid in window.aids.items()}
    chosen = jax.tree.map(lambda column: column[rows], (pose, window.truth.imu, aids))
    return *chosen, integrals, ends_block


def _as_steps(kept: tuple, time: NDArray) -> Row:
    pose, imu, given, integrals, ends_block = kept
    earlier = np.maximum(np.arange(len(time)) - 1, 0)
    dt = time - time[earlier]
    mean_imu = np.vstack([imu[:1], np.diff(integrals, axis=0) / dt[1:, None]])
    aids = {}
    for name, (flags, context, sigma) in given.items():
        due = flags & (time > 0)  # as in a study
        elapsed = np.zeros(len(time))
        elapsed[due] = np.diff(time[due], prepend=time[due][:1])
        aids[name] = AidRow(due, elapsed, context, sigma)
    before = Pose(*(column[earlier] for column in pose))
    return Row(dt, before, pose, mean_imu, imu, ends_block, aids)


def _padded(rows: Row) -> Row:
    count = len(rows.dt)
    index = np.arange(count + -count % GROUP)
    rows = jax.tree.map(lambda column: column[np.minimum(index, count - 1)], rows)
    counts = index < count
    aids = {name: aid._replace(due=aid.due & counts) for name, aid in rows.aids.items()}
    return rows._replace(dt=rows.dt * counts, aids=aids)
