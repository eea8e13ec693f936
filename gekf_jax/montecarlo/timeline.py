"""A scenario's truth, cut into the fixed-size windows that every run goes through."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gekf_jax.ins.dynamics import ImuSample
from gekf_jax.ins.state import require_latitude
from gekf_jax.montecarlo.trial import Window
from gekf_jax.simulation import Scenario
from gekf_jax.simulation.truth import TruthWindow, truth_windows

_MOST_POINTS = 180
_LONGEST_COVARIANCE_STEP = 0.1
# A longer truth is integrated again for each chunk of runs, so that memory stays bounded.
_MOST_STEPS_KEPT = 400_000
_STEPS_INTEGRATED_AT_ONCE = 2000


class Timeline:
    """The windows of a scenario, and the ones after which statistics are taken.

    Attributes:
        steps: per run.
        size: steps per window.
        stride: steps per step of the covariance, which lasts at most 0.1 s.
        time: when statistics are taken (s); the last is the end.
        first: a window of the sample at time zero.
    """

    def __init__(self, scenario: Scenario, frame: str) -> None:
        self._scenario, self._frame = scenario, frame
        self.steps = scenario.samples - 1
        self.size = 100 if self.steps >= 3000 else 20
        longest = _LONGEST_COVARIANCE_STEP * scenario.imu_rate + 1e-9
        self.stride = max(n for n in (1, 2, 4, 5, 10, 20) if n == 1 or n <= longest)
        self.count = math.ceil(self.steps / self.size)
        self._spacing = math.ceil(self.count / _MOST_POINTS)
        ends = [(i + 1) * self.size for i in range(self.count) if self.is_scored(i)]
        self.time: NDArray = np.minimum(ends, self.steps) / scenario.imu_rate
        self.first = self._window(next(truth_windows(scenario, 1, frame)), slice(1), 0)
        self._kept: list[Window] = []
        self._rest = self._integrate()  # spent by an error, as the study then is

    def is_scored(self, index: int) -> bool:
        return (index + 1) % self._spacing == 0 or index == self.count - 1

    def windows(self) -> Iterator[Window]:
        """Each is integrated when first asked for, so that devices work in the meantime."""
        if self.steps > _MOST_STEPS_KEPT:
            yield from self._integrate()
            return
        for index in range(self.count):
            if index == len(self._kept):
                self._kept.append(next(self._rest))
            yield self._kept[index]

    def _integrate(self) -> Iterator[Window]:
        parts = truth_windows(self._scenario, _STEPS_INTEGRATED_AT_ONCE, self._frame, first=1)
        for number, part in enumerate(parts):
            for row in range(0, int(part.valid.sum()), self.size):
                sample = 1 + number * _STEPS_INTEGRATED_AT_ONCE + row
                yield self._window(part, slice(row, row + self.size), sample)

    def _window(self, part: TruthWindow, rows: slice, first_sample: int) -> Window:
        path, gnss = part.trajectory, part.gnss
        assert path.velocity is not None and path.attitude is not None
        require_latitude(self._frame, path.geodetic[rows, 0])
        size, scenario = len(part.valid[rows]), self._scenario
        most_fixes = min(size, math.ceil(size * scenario.gnss.rate / scenario.imu_rate) + 1)
        fix_rows = np.flatnonzero(part.has_fix[rows])
        fix_rows = np.pad(fix_rows, (0, most_fixes - len(fix_rows)))
        columns = (
            np.uint32(first_sample),
            part.valid[rows] / scenario.imu_rate,
            ImuSample(part.imu.gyro[rows], part.imu.accel[rows]),
            part.has_fix[rows],
            fix_rows,
            gnss.geodetic[rows][fix_rows],
            None if gnss.velocity is None else gnss.velocity[rows][fix_rows],
            path.geodetic[rows],
            path.velocity[rows],
            path.attitude[rows],
        )
        return Window(*columns)  # type: ignore[arg-type]


def motion_of(scenario: Scenario) -> tuple:
    """What a timeline depends on. Scenarios that differ only in their noise share one."""
    s, gnss = scenario, scenario.gnss
    receiver = gnss.rate, gnss.outages, gnss.lever_arm, gnss.velocity_sigma is None
    return s.start, s.segments, s.duration, s.imu_rate, s.gravity, s.level_axes, receiver
