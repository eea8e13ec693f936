"""The simulated receiver and further sensors: when they read, and how well."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from gekf_jax.checks import InputError, as_floats, is_traced, require_shape, require_type
from gekf_jax.fields import optional_setting, setting
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.simulation import pytrees
from gekf_jax.simulation.declared import ZERO, Declared, Triple, as_tuple

# Keeps a time that is whole in decimal on the right side of a boundary, s.
SLACK = 1e-9


@dataclass(frozen=True)
class _Outage(Declared):
    start: float = setting(0.0, unit="s")
    length: float = setting(1.0, sign="positive", unit="s")


def _outages(value: object) -> tuple[tuple[float, float], ...]:
    items = as_tuple(value)
    pairs = [as_tuple(item) or () for item in items or ()]
    if items is None or any(len(pair) != 2 for pair in pairs):
        raise InputError(f"outages must be a list of (start, seconds) pairs, not {value!r}.")
    try:
        outages = [_Outage(*pair) for pair in pairs]
    except InputError as error:
        raise InputError(f"An outage's {error}") from None
    return tuple((outage.start, outage.length) for outage in outages)


@dataclass(frozen=True, kw_only=True)
class _Sampled(Declared):
    """When a simulated sensor reads, and how often it is far off."""

    outlier_rate: float = setting(0.0, sign="non-negative", unit="%", largest_bare=math.inf)
    outlier_size: float = setting(20.0, sign="positive")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._hold("outages", _outages(vars(self)["outages"]))
        if self.outlier_rate > 1:
            raise InputError(
                f"outlier_rate is a share of the readings, from 0 to 1, not {self.outlier_rate}."
            )

    @property
    def _is_on(self) -> bool:
        return True

    def available(self, time: NDArray) -> NDArray:
        """Whether each time (s) lies outside every outage."""
        clear = np.full(np.shape(time), self._is_on)
        for start, seconds in vars(self)["outages"]:
            clear &= (time + SLACK < start) | (time + SLACK >= start + seconds)
        return clear

    def times(self, end: float) -> NDArray:
        """When each reading up to `end` is taken (s). Its stamp is later by the delay."""
        rate = vars(self)["rate"]
        time = np.arange(math.floor((end + SLACK) * rate) + 1) / rate
        return time[self.available(time)]

    def due(self, samples: NDArray, imu_rate: float) -> NDArray:
        """Whether each of these IMU samples is the nearest one to a reading."""
        rate = vars(self)["rate"]
        reading = np.round(samples / (imu_rate / rate))
        return (np.round(reading * (imu_rate / rate)) == samples) & self.available(reading / rate)

    def last_due(self, sample: int, imu_rate: float) -> int:
        """The latest IMU sample before this one that is `due`; 0 if there is none."""
        reach = math.ceil(imu_rate / vars(self)["rate"]) + 1
        while self._is_on:
            samples = np.arange(max(sample - reach, 0), sample)
            found = samples[self.due(samples, imu_rate)]
            if len(found) or reach >= sample:
                return int(found.max(initial=0))
            reach *= 4
        return 0


@dataclass(frozen=True)
class SensorSpec(_Sampled):
    """A simulated sensor. It takes its first reading at time zero.

    Attributes:
        sensor: its true noise, delay and other settings.
        rate: readings a second.
        outages: (start, seconds) of each span without readings.
        errors: the true values of its state blocks at time zero, in SI, for `simulate` and for
            studies with `stated`. Any others are drawn from their sigmas.
        outlier_rate: the share of readings that are outliers.
        outlier_size: their 1σ, as a multiple of the usual one.
    """

    sensor: Sensor
    rate: float = setting(10.0, sign="positive", unit="Hz")
    outages: tuple[tuple[float, float], ...] = ()
    errors: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_type("sensor", self.sensor, Sensor, "a Sensor")
        require_type("errors", self.errors, Mapping, "a dict by state")
        blocks = self.sensor.states()
        errors = {}
        for name, value in self.errors.items():
            if name not in blocks:
                raise InputError(f"This sensor has no state {name!r}, only {list(blocks)}.")
            size = len(blocks[name].components)
            parts = as_floats(as_tuple(value) or [value] * size)
            require_shape(name, parts, (size,))
            if not np.isfinite(parts).all():
                raise InputError(f"{name} must be finite, but is {value}.")
            errors[name] = tuple(parts.tolist())
        self._hold("errors", errors)


@dataclass(frozen=True)
class GnssSpec(_Sampled):
    """A simulated receiver. It takes its first fix at time zero.

    Attributes:
        rate: fixes a second.
        position_sigma: of the white error, m; one value, or one each for north, east and down.
        velocity_sigma: the same in m/s. With None the receiver gives position only.
        outages: (start, seconds) of each span without fixes.
        lever_arm: antenna minus IMU, body axes, m.
        delay: how long after it was taken a fix is stamped, s.
        outlier_rate: the share of fixes that are outliers.
        outlier_size: their 1σ, as a multiple of the white one.
        slow_sigma: of a further, Gauss-Markov error in the position, m; None for none. The fixes
            then state the root sum of squares of both sigmas.
        slow_time: that error's correlation time, s.
        enabled: False for a vehicle that has no receiver.
    """

    rate: float = setting(1.0, sign="positive", unit="Hz")
    position_sigma: float | Triple = setting(5.0, sign="positive", unit="m", axes="ned")
    velocity_sigma: float | Triple | None = optional_setting(
        "", sign="positive", unit="m/s", axes="ned"
    )
    outages: tuple[tuple[float, float], ...] = ()
    lever_arm: Triple = setting(ZERO, unit="m")
    delay: float = setting(0.0, unit="s")
    _: KW_ONLY
    slow_sigma: float | Triple | None = optional_setting("", sign="positive", unit="m", axes="ned")
    slow_time: float = setting(60.0, sign="positive", unit="s")
    enabled: bool = True

    _figures = ("position_sigma", "velocity_sigma", "slow_sigma", "slow_time")

    @property
    def _is_on(self) -> bool:
        return self.enabled

    @property
    def _stated_sigma(self) -> Any:
        parts = as_floats(self.position_sigma), as_floats(self.slow_sigma or 0.0)
        return jnp.hypot(*parts) if is_traced(parts) else np.hypot(*parts)

    def _error_model(self) -> dict[str, Any]:
        """The keys of the navigator's `gnss` table that describe its position's errors."""
        if self.slow_sigma is None:
            return {"correlated": False}
        return {
            "position_sigma": self._stated_sigma,
            "position_white_fraction": as_floats(self.position_sigma) / self._stated_sigma,
            "position_slow_fraction": as_floats(self.slow_sigma) / self._stated_sigma,
            "position_slow_time": self.slow_time,
            "smoothing_time": 0.0,
        }


pytrees.register(SensorSpec, "sensor")
pytrees.register(GnssSpec, *GnssSpec._figures)
