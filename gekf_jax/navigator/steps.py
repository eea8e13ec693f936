"""A prepared log as the fixed-shape arrays that a filter scans over."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Float

from gekf_jax.filtering.models import Measurement
from gekf_jax.sensors.aiding import AidRows
from gekf_jax.sensors.capabilities import Assumption
from gekf_jax.sensors.sensor import Sensor


def main_aid(aids: Mapping[str, Sensor]) -> str:
    """The aid that says most of the position: fixes, or else ranges, a velocity, a height, rest."""

    def rank(name: str) -> tuple[bool, ...]:
        sensor = aids[name]
        return (
            isinstance(sensor, Assumption),
            not sensor.gives_position,
            not sensor.replaces,
            sensor.gives_heading,
            len(sensor.columns) == 1,
            "position" in sensor.ignored_blocks,
        )

    return min(aids, key=rank)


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
        vibration: the white noise density that each channel's samples show; None if not measured.
        own_models: those that came with a `SensorLog`, which only `forward` reads.
    """

    time: Float[Any, " steps"]
    dt: Float[Any, " steps"]
    before: Float[Any, "steps 6"]
    after: Float[Any, "steps 6"]
    added_noise: Float[Any, "steps 6"] | None
    still: Float[Any, " steps"]
    readings: dict[str, AidRows]
    vibration: Float[Any, "steps 6"] | None = None
    own_models: dict[str, Measurement] = eqx.field(default_factory=dict)
