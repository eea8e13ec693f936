"""A scenario's truth, cut into the fixed-size windows that every run goes through."""

import math
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree
from numpy.typing import NDArray

from gekf_jax.checks import InputError
from gekf_jax.ins.state import require_latitude
from gekf_jax.simulation import Scenario
from gekf_jax.simulation.hardware import TrueSpan
from gekf_jax.simulation.requirements import OUTAGES, Requirement
from gekf_jax.simulation.truth import TruthWindow, truth_windows

_MOST_POINTS = 180
_LONGEST_COVARIANCE_STEP = 0.1
# A longer truth is integrated again for each chunk of runs, so that memory stays bounded.
MOST_STEPS_KEPT = 400_000
_STEPS_INTEGRATED_AT_ONCE = 2000


class Due(NamedTuple):
    """What all runs share of one aid, at each step.

    Attributes:
        value: only an assumption has it here.
        delay: the true one (s); None to take each reading on time, whatever the settings say.
    """

    due: Bool[Any, " steps"]
    context: PyTree = None
    value: Any = None
    sigma: Float[Any, "steps m"] | None = None
    delay: Float[Any, ""] | None = None


class Window(NamedTuple):
    """What all runs share, at the end of each of some consecutive steps.

    Attributes:
        truth: what perfect sensors would read. Rows for readings are padded to one length.
        still: 1 where the fixes confirm rest, else 0.
        aids: those that the filters use.
        taken: by table, how many of its readings this window has had.
    """

    first_sample: Int[Any, ""]
    time: Float[Any, " steps"]
    geodetic: Float[Any, "steps 3"]
    velocity: Float[Any, "steps 3"]
    attitude: Float[Any, "steps 4"]
    truth: TrueSpan
    still: Float[Any, " steps"]
    aids: dict[str, Due]
    taken: dict[str, Int[Any, " steps"]]


class Part(NamedTuple):
    """The truth at `length` samples from `first` on, padded to a window's size."""

    first: int
    length: int
    truth: TruthWindow


class Timeline:
    """The truth of a scenario, and the steps after which statistics are taken.

    Attributes:
        steps: per run.
        size: steps per window.
        stride: steps per step of the covariance, which lasts at most 0.1 s.
        regular: the evenly spread steps that are scored, the last one among them.
        outage_ends: for each outage, (start, seconds), the last step before a fix.
        required: for each requirement, the steps at which its error is taken. For a span they are
            its ends and those of the outages in it; the steps between are `watched`.
        scored: all three kinds of step, in order.
        time: when those end (s).
        first: the sample at time zero.
    """

    def __init__(self, scenario: Scenario, frame: str) -> None:
        self._scenario = scenario
        self._frame = frame
        self.steps = scenario.samples - 1
        self.size = 100 if self.steps >= 3000 else 20
        longest = _LONGEST_COVARIANCE_STEP * scenario.imu_rate + 1e-9
        self.stride = max(n for n in (1, 2, 4, 5, 10, 20) if n == 1 or n <= longest)
        self.count = math.ceil(self.steps / self.size)
        spacing = self.size * math.ceil(self.count / _MOST_POINTS)
        self.regular = np.append(np.arange(spacing, self.steps, spacing), self.steps)
        self.outage_ends = dict(_outage_ends(scenario))
        ends = np.array([*self.outage_ends.values()], int)
        self.required = [_required(one, scenario, ends) for one in scenario.requirements]
        self.scored = np.unique(np.concatenate([self.regular, ends, *self.required]))
        self.time: NDArray = self.scored / scenario.imu_rate
        self.first = Part(0, 1, next(truth_windows(scenario, 1, frame)))
        require_latitude(frame, self.first.truth.trajectory.geodetic[:, 0])
        self._kept: list[Part] = []
        self._rest = self._integrate()  # spent by an error, as the study then is

    def parts(self) -> Iterator[Part]:
        """Each is integrated when first asked for, so that devices work in the meantime."""
        if self.steps > MOST_STEPS_KEPT:
            yield from self._integrate()
            return
        for index in range(self.count):
            if index == len(self._kept):
                self._kept.append(next(self._rest))
            yield self._kept[index]

    def watched(self, steps: NDArray) -> Bool[NDArray, "requirements steps"]:
        """Which of some steps lie within the span of each requirement that has one."""
        flags = np.zeros((len(self.required), len(steps)), bool)
        for index, requirement in enumerate(self._scenario.requirements):
            if isinstance(requirement.when, tuple):
                first, last = self.required[index][[0, -1]]
                flags[index] = (steps >= first) & (steps <= last)
        return flags

    def _integrate(self) -> Iterator[Part]:
        wholes = truth_windows(self._scenario, _STEPS_INTEGRATED_AT_ONCE, self._frame, first=1)
        for number, whole in enumerate(wholes):
            require_latitude(self._frame, whole.trajectory.geodetic[:, 0])
            for row in range(0, int(whole.valid.sum()), self.size):
                part = jax.tree.map(operator.itemgetter(slice(row, row + self.size)), whole)
                yield Part(
                    1 + number * _STEPS_INTEGRATED_AT_ONCE + row, int(part.valid.sum()), part
                )


def _required(requirement: Requirement, scenario: Scenario, outage_ends: NDArray) -> NDArray:
    last = scenario.samples - 1
    if requirement.when is None:
        return np.array([last])
    if requirement.when == OUTAGES:
        if not len(outage_ends):
            raise InputError(
                f"The requirement of a {requirement} has no outage within the run's "
                f"{scenario.end_time:g} s. Add one to the receiver's outages, or give a time."
            )
        return np.unique(outage_ends)
    times = np.atleast_1d(requirement.when)
    if times[-1] > scenario.end_time + 1 / scenario.imu_rate:
        raise InputError(
            f"The motion is too short for the requirement of a {requirement}: it ends at "
            f"{scenario.end_time:g} s."
        )
    steps = np.clip(np.round(times * scenario.imu_rate).astype(int), 1, last)
    return np.union1d(steps, outage_ends[(outage_ends > steps[0]) & (outage_ends < steps[-1])])


def _outage_ends(scenario: Scenario) -> Iterator[tuple[tuple[float, float], int]]:
    gnss = scenario.gnss
    last = scenario.samples - 1
    # The first fix after an outage follows its own end, or that of one that it runs into.
    fixes = np.ceil(np.array([sum(outage) for outage in gnss.outages]) * gnss.rate - 1e-6)
    fixes = fixes[gnss.available(fixes / gnss.rate)]
    for start, seconds in gnss.outages:
        fix = fixes[fixes >= (start + seconds) * gnss.rate - 1e-6].min(initial=np.inf)
        step = min(np.round(fix * (scenario.imu_rate / gnss.rate)) - 1, last)
        if start < scenario.end_time and step > 0:
            yield (start, seconds), int(step)


def motion_of(scenario: Scenario) -> tuple:
    """What a timeline depends on. Scenarios that differ only in their noise share one."""
    s = scenario
    gnss = scenario.gnss
    receiver = gnss.rate, gnss.outages, gnss.lever_arm, gnss.velocity_sigma is None, gnss.enabled
    path = s.start, s.segments, s.motion, s.level_axes
    return path, s.duration, s.imu_rate, s.gravity, receiver, s.requirements
