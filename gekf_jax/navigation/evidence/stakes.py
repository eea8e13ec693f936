"""How far apart two outcomes lie, and bounds that hold both."""

import numpy as np
from scipy.special import ndtri

from gekf_jax.navigation.evidence.explanation import Allowance, Explanation
from gekf_jax.navigation.evidence.outcome import (
    FALSE_ALARM,
    Outcome,
    separation,
)
from gekf_jax.navigator.steps import main_aid

# Columns of a track's sigmas.
_POSITION = slice(0, 3)
_TILT = slice(6, 8)
# A MEMS IMU's sensing axes are true to its case to no better than this (rad), which no log shows.
_SKEW = np.radians(0.1)


def matters(new: Outcome, old: Outcome) -> bool:
    """Whether the `old` estimate is outside its 3σ bounds, if the `new` account is right.

    If not, it is an honest answer either way.
    """
    track, difference, _ = separation(new, old)
    return _exceeds(track.time, difference, 3 * track.sigma)


def contradicts(
    new: Outcome, old: Outcome, columns: slice = slice(None), seconds: float = 0.0
) -> bool:
    """Whether the two estimates are further apart than the errors of both can explain."""
    track, difference, sigma = separation(new, old)
    bound = -ndtri(FALSE_ALARM / 2) * np.hypot(track.sigma, sigma)
    return _exceeds(track.time, difference[:, columns], bound[:, columns], seconds)


def _exceeds(
    time: np.ndarray, difference: np.ndarray, bound: np.ndarray, seconds: float = 0.0
) -> bool:
    """For over `seconds`, and for over the second that a sound estimate may be outside."""
    outside = ~(np.abs(difference) <= bound).all(axis=1)
    return bool(np.diff(time) @ outside[1:] > max(seconds, 1.0))


def calls_for_repair(explanation: Explanation, old: Outcome) -> bool:
    """Otherwise wider bounds are enough, and they cannot harm a sound log."""
    if explanation.setting is not None and explanation.setting.endswith("position_delay"):
        # Nothing says whose clock is right, and a shift moves the track against every other log.
        return contradicts(explanation.outcome, old, _POSITION)
    if explanation.outcome.account.left_out == old.account.left_out:
        return True
    # Without positions the sigmas soon cover any difference. Any other sensor that is at odds for
    # under a twentieth of its span does more good than harm.
    start, end = np.clip(explanation.span, 0.0, old.log.time[-1])
    seconds = 0.0 if drops_fixes(explanation, old) else (end - start) / 20
    return contradicts(explanation.outcome, old, seconds=seconds)


def drops_fixes(explanation: Explanation, old: Outcome) -> bool:
    """If so, its track strays by its own drift, which says nothing against the `old` one."""
    spans = explanation.outcome.account.left_out[len(old.account.left_out) :]
    return any(span.sensor == main_aid(old.log.aids) for span in spans)


def covering(rival: Outcome, chosen: Outcome) -> Allowance:
    """What makes the 3σ bounds of the `chosen` outcome hold the rival's too."""
    track, difference, sigma = separation(rival, chosen)
    variance = (sigma + np.abs(difference) / 3) ** 2 - track.sigma**2
    return Allowance(track.time, np.fmax(variance, 0.0))


def tilt_of(loose: Outcome, chosen: Outcome) -> Allowance:
    """What gives the `chosen` outcome the tilt's sigmas of a `loose` one, and skewed axes."""
    track, _, sigma = separation(loose, chosen)
    variance = np.zeros_like(sigma)
    variance[:, _TILT] = np.fmax(sigma**2 - track.sigma**2, 0.0)[:, _TILT] + _SKEW**2
    return Allowance(track.time, variance)
