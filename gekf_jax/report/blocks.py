"""How each block of the navigation state is named and scaled for a reader."""

import math
from typing import NamedTuple

from gekf_jax.units import STANDARD_GRAVITY


class Display(NamedTuple):
    """`scale` turns SI into `unit`."""

    title: str
    unit: str
    scale: float

    @property
    def label(self) -> str:
        return f"{self.title} ({self.unit})"


DISPLAYS = {
    "attitude": Display("Attitude", "deg", math.degrees(1)),
    "position": Display("Position", "m", 1.0),
    "velocity": Display("Velocity", "m/s", 1.0),
    "gyro_bias": Display("Gyro bias", "deg/h", math.degrees(3600)),
    "accel_bias": Display("Accel bias", "mg", 1e3 / STANDARD_GRAVITY),
    "gyro_scale": Display("Gyro scale", "ppm", 1e6),
    "accel_scale": Display("Accel scale", "ppm", 1e6),
}
NAVIGATION_BLOCKS = ("attitude", "position", "velocity")


def physical_axes(block: str) -> tuple[str, str, str]:
    return ("north", "east", "down") if block in NAVIGATION_BLOCKS else ("x", "y", "z")
