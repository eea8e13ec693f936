"""A prepared log as the fixed-shape arrays that a filter scans over."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Float

from gekf_jax.filtering.models import Measurement
from gekf_jax.sensors.aiding import AidRows
from gekf_jax.sensors.sensor import Sensor

GNSS_AIDS = ("gnss_position", "gnss_velocity", "satellites")


def positioning(aids: Mapping[str, Sensor]) -> str:
    """The aid that gives the position: the fixes, or the ranges that replace them."""
    return next((k for k, s in aids.items() if "gnss_position" in s.replaces), "gnss_position")


class Steps(eqx.Module):
    """A row for each step. A step of no length with nothing due is padding.

    Attributes:
        time: the end of the step, in seconds from the first IMU sample.
        dt: its length, s.
        before: the gyro's and then the accelerometer's reading at its start.
        after: the same at its end.
        added_noise: the process noise density to add to each, as in a gap; None if there never is.
        still: 1 where the fixes confirm rest, else 0.
        readings: by aid, under the names of `Solution.aids`.
        sensors: the models that came with the log, which alone have no rows.
        vibration: the white noise density that each channel's samples show; None if not measured.
    """

    time: Float[Any, " steps"]
    dt: Float[Any, " steps"]
    before: Float[Any, "steps 6"]
    after: Float[Any, "steps 6"]
    added_noise: Float[Any, "steps 6"] | None
    still: Float[Any, " steps"]
    readings: dict[str, AidRows]
    sensors: dict[str, Measurement]
    vibration: Float[Any, "steps 6"] | None = None
