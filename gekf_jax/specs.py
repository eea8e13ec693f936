"""What is known before a run: the IMU's data sheet and the uncertainty of the start."""

import dataclasses
import math
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike, Float

from gekf_jax.checks import InputError, as_floats, require_shape, require_sigma

STANDARD_GRAVITY = 9.80665

PerAxis = Float[Any, "*#axes"]


class _Sigmas(eqx.Module):
    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            require_sigma(field.name, getattr(self, field.name))


class ImuSpec(_Sigmas):
    """The error model of Eqs. 14-16. Each entry is one value, or one per body axis.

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

    gyro_noise: PerAxis = eqx.field(converter=as_floats)
    accel_noise: PerAxis = eqx.field(converter=as_floats)
    gyro_bias_walk: PerAxis = eqx.field(converter=as_floats)
    accel_bias_walk: PerAxis = eqx.field(converter=as_floats)
    gyro_bias_sigma: PerAxis = eqx.field(converter=as_floats)
    accel_bias_sigma: PerAxis = eqx.field(converter=as_floats)
    gyro_scale_sigma: PerAxis = eqx.field(converter=as_floats)
    accel_scale_sigma: PerAxis = eqx.field(converter=as_floats)

    @classmethod
    def preset(cls, grade: str, **changes: ArrayLike) -> "ImuSpec":
        """A typical "consumer", "industrial", "tactical" or "navigation" IMU, with `changes`."""
        if grade not in IMU_GRADES:
            raise InputError(f"Unknown IMU grade {grade!r}: choose from {', '.join(IMU_GRADES)}.")
        columns = zip(dataclasses.fields(cls), IMU_GRADES[grade], _GRADE_UNITS, strict=True)
        return cls(**{field.name: value * unit for field, value, unit in columns} | changes)


_DEGREE = math.pi / 180
_DEG_H, _MILLI_G, _MICRO_G = _DEGREE / 3600, 1e-3 * STANDARD_GRAVITY, 1e-6 * STANDARD_GRAVITY
# In ImuSpec's order: deg/√h, µg/√Hz, deg/h/√h, µg/√h, deg/h, mg, ppm, ppm.
_GRADE_UNITS = (_DEGREE / 60, _MICRO_G, _DEG_H / 60, _MICRO_G / 60, _DEG_H, _MILLI_G, 1e-6, 1e-6)
IMU_GRADES = {
    "consumer": (0.6, 200, 100, 1000, 1800, 20, 10_000, 10_000),
    "industrial": (0.2, 70, 15, 200, 200, 2, 2000, 1000),
    "tactical": (0.05, 40, 1, 50, 1, 0.5, 150, 300),
    "navigation": (0.002, 10, 0.003, 10, 0.01, 0.025, 5, 50),
}


class StartSpec(_Sigmas):
    """1σ of the starting estimate. Each entry is one value, or one each for north, east and down.

    Attributes:
        attitude_sigma: rad; the third is the heading's.
        position_sigma: m.
        velocity_sigma: m/s.
    """

    attitude_sigma: PerAxis = eqx.field(default=_DEGREE, converter=as_floats)
    position_sigma: PerAxis = eqx.field(default=10.0, converter=as_floats)
    velocity_sigma: PerAxis = eqx.field(default=1.0, converter=as_floats)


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
