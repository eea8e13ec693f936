"""Spans of time whose fixes are withheld from the filter."""

import math
from collections.abc import Sequence

import numpy as np

from gekf_jax.checks import InputError, as_floats
from gekf_jax.records import GnssLog

# Seconds from the first fix, and a length.
Outage = tuple[float, float]

_SLACK = 1e-6


def require_outages(outages: Sequence[Outage]) -> None:
    if len(outages) and np.shape(as_floats(outages))[1:] != (2,):
        raise InputError("outages must be a list of (start, seconds) pairs, such as [(60, 15)].")
    for start, seconds in outages:
        if not (0 <= start < math.inf and 0 < seconds < math.inf):
            raise InputError(
                f"An outage needs a start of zero or more and a positive length, not {start:g} "
                f"and {seconds:g} s."
            )


def withheld(
    gnss: GnssLog, outages: Sequence[Outage], time: np.ndarray | None = None
) -> np.ndarray:
    """For each outage, which fixes it covers, or which of the stamps `time`."""
    require_outages(outages)
    if not len(gnss.time):
        if len(outages):
            raise InputError("An outage withholds GNSS fixes, and this log has none.")
        return np.zeros((0, 0 if time is None else len(time)), bool)
    since = (gnss.time if time is None else time) - gnss.time[0] + _SLACK
    masks = [(since >= start) & (since < start + seconds) for start, seconds in outages]
    return np.array(masks, bool).reshape(len(masks), len(since))
