"""The sensors, one file each. Registering one here gives it a table in files and in `Settings`."""

from gekf_jax.sensors.barometer import Barometer
from gekf_jax.sensors.body_velocity import BodyVelocity
from gekf_jax.sensors.capabilities import (
    Assumption,
    Channels,
    CorrelatedErrors,
    Mounted,
    NoiseFactors,
    OnSite,
    SecondOrder,
    SharesAntenna,
)
from gekf_jax.sensors.heading import Heading
from gekf_jax.sensors.magnetometer import Magnetometer
from gekf_jax.sensors.noise import NoiseNetwork
from gekf_jax.sensors.odometer import Odometer
from gekf_jax.sensors.position import Position
from gekf_jax.sensors.ranges import Ranges
from gekf_jax.sensors.satellites import Satellites
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.sensors.site import Site

__all__ = [
    "Assumption",
    "Barometer",
    "BodyVelocity",
    "Channels",
    "CorrelatedErrors",
    "Heading",
    "Magnetometer",
    "Mounted",
    "NoiseFactors",
    "NoiseNetwork",
    "Odometer",
    "OnSite",
    "Position",
    "Ranges",
    "Satellites",
    "SecondOrder",
    "SharesAntenna",
    "Site",
]

BUILT_IN: dict[str, type[Sensor]] = {
    "odometer": Odometer,
    "barometer": Barometer,
    "heading": Heading,
    "magnetometer": Magnetometer,
    "satellites": Satellites,
    "position": Position,
    "ranges": Ranges,
    "body_velocity": BodyVelocity,
}
