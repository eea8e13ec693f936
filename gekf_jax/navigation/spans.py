"""Spans of time in which one sensor is wrong."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

IMU = "imu"
# The part of a standstill update that takes the vehicle not to turn.
SWING = "standstill rate"


class Span(NamedTuple):
    """From `start` to `end`, in seconds from the first IMU sample, of one sensor.

    That is an aid, a `channel_of` one, `IMU` or `SWING`.
    """

    sensor: str
    start: float
    end: float


def channel_of(aid: str, index: int) -> str:
    """What a span calls one component of an aid that is gated by component."""
    return f"{aid}[{index}]"


def inside(spans: Iterable[Span], sensor: str, time: np.ndarray) -> np.ndarray:
    """Whether each time is in one of the sensor's spans."""
    found = np.zeros(len(time), bool)
    for span in spans:
        if span.sensor == sensor:
            found |= (time >= span.start) & (time <= span.end)
    return found
