"""Stops that may be a slow swing or a creep, which an IMU cannot tell from its own biases."""

import math
from collections.abc import Iterator

import numpy as np

from gekf_jax.navigation.evidence.examiner import Examiner
from gekf_jax.navigation.evidence.explanation import Explanation
from gekf_jax.navigation.evidence.outcome import MARGIN, MEMORY, Outcome, gain
from gekf_jax.navigation.spans import SWING, Span, inside
from gekf_jax.sensors.capabilities import BLOCK
from gekf_jax.sensors.standstill import STANDSTILL


def swinging(examiner: Examiner, old: Outcome, until: float) -> Iterator[Explanation]:
    """To allow for a swing gives up little, so odds of two to one are enough. A car has none."""
    if old.account.settings.vehicle.kind != "car":
        yield from _doubted(examiner, old, SWING, math.log(2), until)


def creeping(examiner: Examiner, old: Outcome, until: float) -> Iterator[Explanation]:
    """Real fixes wander at rest, so a creep needs the odds of any other fault."""
    yield from _doubted(examiner, old, STANDSTILL, MARGIN, until)


def _doubted(
    examiner: Examiner, old: Outcome, update: str, log_odds: float, until: float
) -> Iterator[Explanation]:
    """The stop, or all of them, at which the log does best without an `update`."""
    if STANDSTILL not in old.residuals:
        return
    time = old.kept(STANDSTILL).time
    time = time[(time <= until) & ~inside(old.log.left_out, update, time)]
    if not len(time):
        return

    def without(stamps: np.ndarray) -> Outcome:
        span = Span(update, stamps[0] - BLOCK, stamps[-1] + BLOCK)
        return examiner.again(old, old.account.without(span), span.start, until)

    stops = np.split(time, np.flatnonzero(np.diff(time) > MEMORY) + 1)
    outcomes = [without(time)]
    # The longest stop gathers the largest error, which the true ones may outweigh.
    if len(stops) > 1:
        outcomes.append(without(max(stops, key=len)))
    best = max(outcomes, key=lambda outcome: gain(outcome, old))
    yield Explanation(best, STANDSTILL, None, "", "", choice=log_odds)
