"""What is known before a run: the IMU's data sheet and the uncertainty of the start."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
from jaxtyping import ArrayLike, Float

from gekf_jax.checks import InputError, as_floats, is_traced, require_shape, require_sigma
from gekf_jax.units import parse_quantity

PerAxis = Float[Any, "*#axes"]

# As data sheets give them.
IMU_UNITS = {
    "gyro_noise": "deg/sqrt(h)",
    "accel_noise": "ug/sqrt(Hz)",
    "gyro_bias_walk": "deg/h/sqrt(h)",
    "accel_bias_walk": "ug/sqrt(h)",
    "gyro_bias_sigma": "deg/h",
    "accel_bias_sigma": "mg",
    "gyro_scale_sigma": "ppm",
    "accel_scale_sigma": "ppm",
}
IMU_GRADES = {
    "consumer": (0.6, 200, 100, 1000, 1800, 20, 10_000, 10_000),
    "industrial": (0.2, 70, 15, 200, 200, 2, 2000, 1000),
    "tactical": (0.05, 40, 1, 50, 1, 0.5, 150, 300),
    "navigation": (0.002, 10, 0.003, 10, 0.01, 0.025, 5, 50),
}


def _quantity(like: str, **options: Any) -> Any:
    """A field that holds SI, and also takes text in any unit of the same kind as `like`."""

    def in_si(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [in_si(part) for part in value]
        return parse_quantity(value, like) if isinstance(value, str) else value

    return eqx.field(converter=lambda value: as_floats(in_si(value)), **options)


class Printed(eqx.Module):
    """Prints its numbers, where Equinox would print their shapes."""

    def __repr__(self) -> str:
        def shown(leaf: Any) -> Any:
            return leaf.tolist() if hasattr(leaf, "tolist") and not is_traced(leaf) else leaf

        return eqx.tree_pformat(jax.tree.map(shown, self))


class _Sigmas(Printed):
    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            require_sigma(field.name, getattr(self, field.name))


class ImuSpec(_Sigmas):
    """The error model of Eqs. 14-16. Each entry is one value, or one per body axis.

    A number is in the SI unit below. Text carries its own, as in "0.2 deg/sqrt(h)".

    Attributes:
        gyro_noise: white noise density, rad/s/√Hz.
        accel_noise: white noise density, m/s²/√Hz.
        gyro_bias_walk: density that drives the bias's random walk, rad/s²/√Hz.
        accel_bias_walk: the same for the accelerometer, m/s³/√Hz.
        gyro_bias_sigma: 1σ of the bias at the start, rad/s.
        accel_bias_sigma: 1σ of the bias at the start, m/s².
        gyro_scale_sigma: 1σ of the scale factor error, as a fraction.
        accel_scale_sigma: the same for the accelerometer.
    """

    gyro_noise: PerAxis = _quantity(IMU_UNITS["gyro_noise"])
    accel_noise: PerAxis = _quantity(IMU_UNITS["accel_noise"])
    gyro_bias_walk: PerAxis = _quantity(IMU_UNITS["gyro_bias_walk"])
    accel_bias_walk: PerAxis = _quantity(IMU_UNITS["accel_bias_walk"])
    gyro_bias_sigma: PerAxis = _quantity(IMU_UNITS["gyro_bias_sigma"])
    accel_bias_sigma: PerAxis = _quantity(IMU_UNITS["accel_bias_sigma"])
    gyro_scale_sigma: PerAxis = _quantity(IMU_UNITS["gyro_scale_sigma"])
    accel_scale_sigma: PerAxis = _quantity(IMU_UNITS["accel_scale_sigma"])

    @classmethod
    def preset(cls, name: str, **changes: ArrayLike | str) -> "ImuSpec":
        """A typical "consumer", "industrial", "tactical" or "navigation" IMU, with `changes`."""
        if name not in IMU_GRADES:
            raise InputError(f"Unknown IMU preset {name!r}: choose from {', '.join(IMU_GRADES)}.")
        for key in changes.keys() - IMU_UNITS.keys():
            raise InputError(f"{key!r} is no key of an IMU: choose from {', '.join(IMU_UNITS)}.")
        columns = zip(IMU_UNITS.items(), IMU_GRADES[name], strict=True)
        return cls(**{key: f"{value} {unit}" for (key, unit), value in columns} | changes)


class StartSpec(_Sigmas):
    """1σ of the starting estimate. Each entry is one value, or one each for north, east and down.

    A number is in the SI unit below. Text carries its own, as in "10 deg".

    Attributes:
        attitude_sigma: rad; the third is the heading's.
        position_sigma: m.
        velocity_sigma: m/s.
    """

    attitude_sigma: PerAxis = _quantity("deg", default="1 deg")
    position_sigma: PerAxis = _quantity("m", default=10.0)
    velocity_sigma: PerAxis = _quantity("m/s", default=1.0)


class ClockSpec(_Sigmas):
    """A GNSS receiver's clock, times the speed of light. The defaults suit a compensated crystal.

    Attributes:
        bias_walk: density that drives the bias's random walk, m/s/√Hz.
        drift_walk: the same for the drift, m/s²/√Hz.
        bias_sigma: 1σ of the bias at the start, m.
        drift_sigma: 1σ of the drift at the start, m/s.
    """

    bias_walk: Float[Any, ""] = eqx.field(default=0.1, converter=as_floats)
    drift_walk: Float[Any, ""] = eqx.field(default=0.2, converter=as_floats)
    bias_sigma: Float[Any, ""] = eqx.field(default=100.0, converter=as_floats)
    drift_sigma: Float[Any, ""] = eqx.field(default=10.0, converter=as_floats)

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            require_shape(field.name, getattr(self, field.name), ())
