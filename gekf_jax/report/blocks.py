"""How each block of the navigation state is named and scaled for a reader."""

import math
from typing import NamedTuple

from gekf_jax.specs import STANDARD_GRAVITY


class Display(NamedTuple):
    """`scale` turns SI into `unit`. `column` is a CSV heading, in SI, with {} for the axis."""

    title: str
    unit: str
    scale: float
    column: str

    @property
    def label(self) -> str:
        return f"{self.title} ({self.unit})"


DISPLAYS = {
    "attitude": Display("Attitude", "deg", math.degrees(1), "attitude_{}_rad"),
    "position": Display("Position", "m", 1.0, "position_{}_m"),
    "velocity": Display("Velocity", "m/s", 1.0, "velocity_{}_m_s"),
    "gyro_bias": Display("Gyro bias", "deg/h", math.degrees(3600), "gyro_bias_{}_rad_s"),
    "accel_bias": Display("Accel bias", "mg", 1e3 / STANDARD_GRAVITY, "accel_bias_{}_m_s2"),
    "gyro_scale": Display("Gyro scale", "ppm", 1e6, "gyro_scale_{}"),
    "accel_scale": Display("Accel scale", "ppm", 1e6, "accel_scale_{}"),
}
NAVIGATION_BLOCKS = ("attitude", "position", "velocity")


def physical_axes(block: str) -> tuple[str, str, str]:
    return ("north", "east", "down") if block in NAVIGATION_BLOCKS else ("x", "y", "z")
