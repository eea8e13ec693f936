"""Time series that simulators and file readers produce and that filters consume.

Units are SI, with angles in radians. Body axes are forward-right-down. NaN marks a missing value.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from gekf_jax import checks
from gekf_jax.checks import InputError, as_floats, optional_floats, require_shape

_SCALARS = ("odometer", "barometer", "heading")


class TimedWarning(str):
    """A warning's text, which also knows when it applies, so that a report can mark it.

    Attributes:
        spans: each start and end (s) in the log's time base, shape (n, 2). A moment has no length.
    """

    spans: np.ndarray

    def __new__(cls, text: str, start: Any = (), end: Any = None) -> "TimedWarning":
        warning = super().__new__(cls, text)
        warning.spans = np.column_stack([start, start if end is None else end])
        return warning


def _require_rows(record: eqx.Module, **row_shapes: tuple[int, ...]) -> None:
    kind = type(record).__name__
    columns = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    if np.ndim(columns["time"]) != 1:
        raise InputError(f"{kind}.time must have shape (n,), not {np.shape(columns['time'])}.")
    for name, row_shape in row_shapes.items():
        if columns[name] is not None:
            require_shape(f"{kind}.{name}", columns[name], (len(columns["time"]), *row_shape))


class ImuLog(eqx.Module):
    """An IMU's samples. For an IMU that gives increments, use `from_increments`.

    Attributes:
        time: the stamps (s), shape (n,).
        gyro: the angular rate at each stamp (rad/s), in body axes, shape (n, 3).
        accel: the specific force at each stamp (m/s²), in body axes, shape (n, 3).
        clipped: 1 where the sensor says that it saturated, gyro first, shape (n, 6); or None.
        excess: what keeps increments exact: the mean over the interval that ends at each stamp,
            minus the mean of the rates at its two ends. Gyro first, shape (n, 6); None for zero.
        vibration: the white noise density that the raw samples showed (rad/s/√Hz, m/s²/√Hz),
            shape (n, 6), for a log that has since been averaged. With None it is measured here.

    Raises:
        InputError: if an array has the wrong shape or does not hold numbers.
    """

    time: Float[Any, " n"] = eqx.field(converter=as_floats)
    gyro: Float[Any, "n 3"] = eqx.field(converter=as_floats)
    accel: Float[Any, "n 3"] = eqx.field(converter=as_floats)
    _: dataclasses.KW_ONLY
    clipped: Float[Any, "n 6"] | None = eqx.field(default=None, converter=optional_floats)
    excess: Float[Any, "n 6"] | None = eqx.field(default=None, converter=optional_floats)
    vibration: Float[Any, "n 6"] | None = eqx.field(default=None, converter=optional_floats)

    def __post_init__(self) -> None:
        # `dataclasses.replace` with other rows of the first three leaves these out of step.
        for name in ("excess", "vibration"):
            if np.shape(getattr(self, name))[:1] != np.shape(self.time):
                object.__setattr__(self, name, None)

    def __check_init__(self) -> None:
        _require_rows(self, gyro=(3,), accel=(3,), clipped=(6,), excess=(6,), vibration=(6,))

    @classmethod
    def from_increments(
        cls, time: ArrayLike, delta_angle: ArrayLike, delta_velocity: ArrayLike
    ) -> "ImuLog":
        """A log whose every interval integrates to exactly the increment that is given for it.

        Args:
            time: increasing stamps (s), at least three, shape (n,).
            delta_angle: over the interval that ends at each stamp (rad), shape (n, 3). The first
                row's interval has no known start, and is not used.
            delta_velocity: the same in m/s.

        Returns:
            The log, with the rates at the stamps interpolated to fourth order.

        Raises:
            InputError: for shapes that do not match, or stamps that do not increase.
        """
        given = cls(time, delta_angle, delta_velocity)
        spans = np.diff(given.time)[:, None]
        if len(spans) < 2 or not (spans > 0).all():
            raise InputError("Increments need at least three stamps, each later than the last.")
        means = np.hstack([given.gyro, given.accel])[1:] / spans
        rates = rates_at_ends(spans, means)
        excess = np.pad(means - (rates[:-1] + rates[1:]) / 2, ((1, 0), (0, 0)))
        return cls(given.time, rates[:, :3], rates[:, 3:], excess=excess)


def rates_at_ends(spans: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Values at the n + 1 ends of n intervals from the means over them.

    Fourth order for even spans. For any spans, the trapezoidal integral of the result keeps the
    sum of the increments, apart from a term at each end.
    """
    pairs = spans[:-1] + spans[1:]
    inner = (means[:-1] * spans[:-1] + means[1:] * spans[1:]) / pairs
    rates = np.vstack([2 * means[0] - inner[0], inner, 2 * means[-1] - inner[-1]])
    rates[1:-1] -= np.diff(spans * np.diff(rates, axis=0), axis=0) / (3 * pairs)
    return rates


class GnssLog(eqx.Module):
    """A receiver's fixes. Velocity and the sigmas are optional.

    Attributes:
        time: the time stamps (s), shape (n,).
        geodetic: the antenna's latitude, longitude (rad) and ellipsoidal height (m), shape (n, 3).
        position_sigma: the stated 1σ north, east and down (m), shape (n, 3).
        velocity: north, east and down (m/s), shape (n, 3).
        velocity_sigma: its stated 1σ (m/s), shape (n, 3).

    Raises:
        InputError: if an array has the wrong shape or does not hold numbers.
    """

    time: Float[Any, " n"] = eqx.field(converter=as_floats)
    geodetic: Float[Any, "n 3"] = eqx.field(converter=as_floats)
    position_sigma: Float[Any, "n 3"] | None = eqx.field(default=None, converter=optional_floats)
    velocity: Float[Any, "n 3"] | None = eqx.field(default=None, converter=optional_floats)
    velocity_sigma: Float[Any, "n 3"] | None = eqx.field(default=None, converter=optional_floats)

    def __check_init__(self) -> None:
        _require_rows(self, geodetic=(3,), position_sigma=(3,), velocity=(3,), velocity_sigma=(3,))


class ScalarLog(eqx.Module):
    """One value at each time stamp.

    Attributes:
        time: the time stamps (s), shape (n,).
        value: a speed (m/s), a height (m) or a heading (rad), shape (n,).

    Raises:
        InputError: if an array has the wrong shape or does not hold numbers.
    """

    time: Float[Any, " n"] = eqx.field(converter=as_floats)
    value: Float[Any, " n"] = eqx.field(converter=as_floats)

    def __check_init__(self) -> None:
        _require_rows(self, value=())


class Readings(eqx.Module):
    """The readings of a sensor that the settings describe under the same name.

    Attributes:
        time: the stamps (s), shape (n,). Readings of one moment share a row.
        value: in SI, shape (n, m), or (n,) for one component. NaN means missing.
        sigma: the 1σ that the sensor states, in the shape of `value`; NaN where it states none.
        context: a pytree of arrays with a row for each reading, handed to the sensor.
    """

    time: Float[Any, " n"] = eqx.field(converter=as_floats)
    value: Float[Any, " n *m"] = eqx.field(converter=as_floats)
    sigma: Float[Any, " n *m"] | None = eqx.field(default=None, converter=optional_floats)
    context: PyTree = None

    def __check_init__(self) -> None:
        _require_rows(self, value=self.value.shape[1:2], sigma=self.value.shape[1:2])
        _require_context(self)


class SensorLog(eqx.Module):
    """Readings that bring their own model, so that the settings need not describe it.

    Attributes:
        sensor: a `Measurement`, or a `Sensor`.
        time: when each reading was true (s), shape (n,). Readings of one moment share a row.
        value: shape (n, m), or (n,) for one component. NaN means missing.
        sigma: 1σ: one value, one for each component, or the shape of `value`. NaN means missing.
        context: a pytree of arrays with a row for each reading, handed to the sensor. With None
            the sensor is handed the gyro's reading.
    """

    sensor: Any
    time: Float[Any, " n"] = eqx.field(converter=as_floats)
    value: Float[Any, " n *m"] = eqx.field(converter=as_floats)
    sigma: Float[Any, "..."] = eqx.field(converter=as_floats)
    context: PyTree = None

    def __check_init__(self) -> None:
        _require_rows(self, value=self.value.shape[1:2])
        shapes = dict.fromkeys([(), self.value.shape[1:] or (1,), self.value.shape])
        require_shape("SensorLog.sigma", self.sigma, *shapes)
        checks.require_positive_or_missing("SensorLog.sigma", self.sigma)
        _require_context(self)


def _require_context(log: Readings | SensorLog) -> None:
    kind = type(log).__name__
    if not checks.is_traced(log.value) and np.isinf(log.value).any():
        raise InputError(f"{kind}.value holds an infinity: NaN marks a missing reading.")
    for leaf in jax.tree.leaves(log.context):
        checks.require_type("Each leaf of a context", leaf, np.ndarray | jax.Array, "an array")
        require_shape(f"{kind}.context", leaf, (len(log.time), *leaf.shape[1:]))
        checks.require_float64(f"{kind}.context", leaf)


class Trajectory(eqx.Module):
    """A path over time. Velocity and attitude are optional.

    Attributes:
        time: the time stamps (s), shape (n,).
        geodetic: latitude, longitude (rad) and ellipsoidal height (m), shape (n, 3).
        velocity: north, east and down (m/s), shape (n, 3).
        attitude: the quaternion from NED to the body, with the scalar last, shape (n, 4).

    Raises:
        InputError: if an array has the wrong shape or does not hold numbers.
    """

    time: Float[Any, " n"] = eqx.field(converter=as_floats)
    geodetic: Float[Any, "n 3"] = eqx.field(converter=as_floats)
    velocity: Float[Any, "n 3"] | None = eqx.field(default=None, converter=optional_floats)
    attitude: Float[Any, "n 4"] | None = eqx.field(default=None, converter=optional_floats)

    def __check_init__(self) -> None:
        _require_rows(self, geodetic=(3,), velocity=(3,), attitude=(4,))


@dataclasses.dataclass(frozen=True)
class Recording:
    """The logs of one trip, in one time base.

    Attributes:
        imu: the IMU's samples.
        gnss: the fixes.
        odometer: speeds over the ground (m/s).
        barometer: heights (m) above any datum.
        heading: yaw angles from true north (rad).
        sensors: any others by name: "magnetometer" (T, in body axes), or your own.
        reference: the IMU's path from a better source.
        warnings: what reading the files found wrong with them.
    """

    imu: ImuLog
    gnss: GnssLog
    _: dataclasses.KW_ONLY
    odometer: ScalarLog | None = None
    barometer: ScalarLog | None = None
    heading: ScalarLog | None = None
    sensors: Mapping[str, Readings | SensorLog] = dataclasses.field(default_factory=dict)
    reference: Trajectory | None = None
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        hint = "(a reader returns one with its warnings)"
        checks.require_type("imu", self.imu, ImuLog, f"an ImuLog {hint}")
        checks.require_type("gnss", self.gnss, GnssLog, f"a GnssLog {hint}")
        checks.require_type("reference", self.reference, Trajectory | None, f"a Trajectory {hint}")
        checks.require_type("sensors", self.sensors, Mapping, "a dict of Readings by name")
        others = dict(self.sensors)
        for name, own in others.items():
            checks.require_type(name, own, Readings | SensorLog, "Readings or a SensorLog")
        # These three have fields of their own, which hold them however they were given.
        for name in _SCALARS:
            checks.require_type(name, getattr(self, name), ScalarLog | None, f"a ScalarLog {hint}")
            if isinstance(log := others.get(name), Readings):
                if getattr(self, name) is not None:
                    raise InputError(f"The {name} is given twice: leave it out of sensors.")
                if log.sigma is None and log.value.size == len(log.time):
                    object.__setattr__(self, name, ScalarLog(log.time, log.value.reshape(-1)))
                    del others[name]
        object.__setattr__(self, "sensors", others)

    @property
    def readings(self) -> dict[str, Readings]:
        """Of every aid by name, with values and sigmas of shape (n, m)."""
        gnss = self.gnss
        found = {"gnss_position": Readings(gnss.time, gnss.geodetic, gnss.position_sigma)}
        if gnss.velocity is not None:
            found["gnss_velocity"] = Readings(gnss.time, gnss.velocity, gnss.velocity_sigma)
        scalars = {name: getattr(self, name) for name in _SCALARS}
        for name, log in (scalars | dict(self.sensors)).items():
            if log is not None:
                value, sigma = np.column_stack([log.value]), getattr(log, "sigma", None)
                if sigma is not None:
                    sigma = np.column_stack([np.broadcast_to(sigma, log.value.shape)])
                found[name] = Readings(log.time, value, sigma, getattr(log, "context", None))
        return found
