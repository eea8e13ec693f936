"""Percentiles of a sample, with confidence intervals that assume no distribution."""

import bisect
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from gekf_jax.checks import InputError

# The chance that the true percentile lies beyond either end of its interval is at most this.
_TAIL = 0.025
_MOST_RUNS = 2**32 - 1


class Percentile(NamedTuple):
    """A percentile of some errors, and an interval that holds the true one in 95% of samples.

    Attributes:
        value: the smallest of the errors that the given share of them do not exceed.
        lower: the interval's lower end; zero if there are too few errors to give one.
        upper: its upper end; infinite if there are too few. A 95th percentile needs 72.
    """

    value: float
    lower: float
    upper: float


def percentile(errors: ArrayLike, percent: float) -> Percentile:
    """A percentile of the sizes of errors, with its interval from their order statistics.

    Args:
        errors: independent sizes, shape (n,). NaN, as of a failed run, counts as infinite.
        percent: above 0 and below 100. The 50th percentile of horizontal errors is the CEP.

    Returns:
        The percentile and its interval. With no errors the value is NaN.

    Raises:
        InputError: for a negative size, or a percentage that is out of range.
    """
    if not 0 < percent < 100:
        raise InputError(f"percent must lie between 0 and 100, not {percent}.")
    sizes = np.asarray(errors, float)
    if sizes.ndim != 1 or np.any(sizes < 0):
        raise InputError("errors must be a row of sizes, none of them negative.")
    if not len(sizes):
        return Percentile(math.nan, 0.0, math.inf)
    ordered = np.concatenate([[0.0], np.sort(np.where(np.isnan(sizes), np.inf, sizes)), [np.inf]])
    middle = max(math.ceil(len(sizes) * percent / 100 - 1e-9), 1)
    return Percentile(*ordered[[middle, *ranks(len(sizes), percent)]].tolist())


def ranks(count: int, percent: float) -> tuple[int, int]:
    """Those of the interval's ends among `count` errors, from 1. An open end is beyond them."""
    # How many errors lie below the true percentile is binomial.
    return _binomial(_TAIL, count, percent), _binomial(1 - _TAIL, count, percent) + 1


def _binomial(probability: float, count: int, percent: float) -> int:
    """The least number of successes whose cumulative probability is at least `probability`."""
    from scipy.special import betainc  # slow to import

    def reaches(successes: int) -> bool:
        return betainc(count - successes, successes + 1, 1 - percent / 100) >= probability

    return bisect.bisect_left(range(count), True, key=reaches)


def runs_to_decide(below: int, count: int, percent: float) -> int | None:
    """About how many runs would put the whole interval on one side of a limit.

    That is if the limit holds in as large a share of them as it has in `below` of `count`. None if
    that share is the percentile's own, which no number of runs tells from the limit.
    """

    def decides(runs: int) -> bool:
        lower, upper = ranks(runs, percent)
        return not lower <= runs * below / count < upper

    if not count or math.isclose(100 * below / count, percent):
        return None
    runs = count + 1
    while not decides(runs):
        runs += 1 + runs // 200
        if runs > _MOST_RUNS:
            return None
    return runs
