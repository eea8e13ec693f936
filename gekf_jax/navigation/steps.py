"""A prepared log as the fixed-shape arrays that a filter scans over."""

from typing import Any

import equinox as eqx
from jaxtyping import Bool, Float, PyTree

from gekf_jax.filtering.models import Measurement

AID_LABELS = {
    "gnss_position": "GNSS position",
    "gnss_velocity": "GNSS velocity",
    "standstill": "standstill",
    "no_slip": "no-slip",
    "odometer": "odometer",
    "barometer": "barometer",
    "heading": "heading",
}
GNSS_AIDS = ("gnss_position", "gnss_velocity")
# These are assumptions, not readings: their likelihood would reward believing them blindly.
ASSUMED_AIDS = ("standstill", "no_slip")


class Readings(eqx.Module):
    """One aid's readings.

    Attributes:
        time: the stamp, in seconds from the first IMU sample.
        ahead: the stamp minus the end of its step, s. The aid's delay is yet to come off.
        value: NaN where there is none.
        sigma: as the sensor states it; NaN where it does not.
        imu: the gyro's and then the accelerometer's mean reading around the step.
        due: whether the row holds a reading.
        context: what a user's own sensor is handed.
    """

    time: Float[Any, " rows"]
    ahead: Float[Any, " rows"]
    value: Float[Any, "rows m"]
    sigma: Float[Any, "rows m"]
    imu: Float[Any, "rows 6"]
    due: Bool[Any, " rows"]
    context: PyTree = None


class Steps(eqx.Module):
    """A row for each step. A step of no length with nothing due is padding.

    Attributes:
        time: the end of the step, in seconds from the first IMU sample.
        dt: its length, s.
        before: the gyro's and then the accelerometer's reading at its start.
        after: the same at its end.
        doubt: the noise density to add to each, in a hole.
        still: 1 where the fixes confirm rest, else 0.
        readings: by aid, under the names of `Solution.aids`.
        sensors: the models of the user's own aids, which alone have no rows.
    """

    time: Float[Any, " steps"]
    dt: Float[Any, " steps"]
    before: Float[Any, "steps 6"]
    after: Float[Any, "steps 6"]
    doubt: Float[Any, "steps 6"]
    still: Float[Any, " steps"]
    readings: dict[str, Readings]
    sensors: dict[str, Measurement]
