"""Time series that simulators and file readers produce and that filters consume.

Units are SI, with angles in radians. Body axes are forward-right-down. NaN marks a missing value.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from gekf_jax import checks
from gekf_jax.checks import InputError, as_floats, optional_floats
from gekf_jax.compat.logs import SCALARS, ScalarLog, SensorLog, columns_of

__all__ = [
    "GnssLog",
    "ImuLog",
    "Readings",
    "Recording",
    "ScalarLog",
    "SensorLog",
    "TimedWarning",
    "Trajectory",
    "rates_at_ends",
]


class TimedWarning(str):
    """A warning's text, which also knows when it applies, so that a report can mark it.

    Attributes:
        spans: each start and end (s) in the log's time base, shape (n, 2). A moment has no length.
        about: the table of the sensor at fault, if it tells of a fault that has been allowed for.
        setting: the key that would cure that, or None.
    """

    spans: np.ndarray
    about: str | None
    setting: str | None

    def __new__(
        cls,
        text: str,
        start: Any = (),
        end: Any = None,
        *,
        about: str | None = None,
        setting: str | None = None,
    ) -> "TimedWarning":
        warning = super().__new__(cls, text)
        warning.spans = np.column_stack([start, start if end is None else end])
        warning.about = about
        warning.setting = setting
        return warning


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
        checks.require_rows(self, gyro=(3,), accel=(3,), clipped=(6,), excess=(6,), vibration=(6,))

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
        checks.require_rows(
            self, geodetic=(3,), position_sigma=(3,), velocity=(3,), velocity_sigma=(3,)
        )


def no_fixes() -> GnssLog:
    return GnssLog(np.zeros(0), np.zeros((0, 3)))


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
        checks.require_rows(self, value=self.value.shape[1:2], sigma=self.value.shape[1:2])
        checks.require_context(self)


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
        checks.require_rows(self, geodetic=(3,), velocity=(3,), attitude=(4,))


@dataclasses.dataclass(frozen=True)
class Recording:
    """The logs of one trip, in one time base.

    Attributes:
        imu: the IMU's samples.
        gnss: the fixes. None stands for a log that has no row, and is held as one.
        odometer: speeds over the ground (m/s).
        barometer: heights (m) above any datum.
        heading: yaw angles from true north (rad).
        sensors: any others by name: "magnetometer" (T, in body axes), or your own.
        reference: the IMU's path from a better source.
        warnings: what reading the files found wrong with them.
        logged_settings: by table and key, what the log itself states, such as the antenna's lever
            arm. `navigate` and `tune` take each in place of a setting that has its default.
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
    logged_settings: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.gnss is None:
            object.__setattr__(self, "gnss", no_fixes())
        hint = "(a reader returns one with its warnings)"
        checks.require_type("imu", self.imu, ImuLog, f"an ImuLog {hint}")
        checks.require_type("gnss", self.gnss, GnssLog, f"a GnssLog {hint}")
        checks.require_type("reference", self.reference, Trajectory | None, f"a Trajectory {hint}")
        checks.require_type("sensors", self.sensors, Mapping, "a dict of Readings by name")
        others = dict(self.sensors)
        for name, own in others.items():
            checks.require_type(name, own, Readings | SensorLog, "Readings or a SensorLog")
        # These three have fields of their own, which hold them however they were given.
        for name in SCALARS:
            checks.require_type(name, getattr(self, name), ScalarLog | None, f"a ScalarLog {hint}")
            log = others.get(name)
            if isinstance(log, Readings):
                if getattr(self, name) is not None:
                    raise InputError(f"The {name} is given twice: leave it out of sensors.")
                if log.sigma is None and log.value.size == len(log.time):
                    object.__setattr__(self, name, ScalarLog(log.time, log.value.reshape(-1)))
                    del others[name]
        object.__setattr__(self, "sensors", others)

    @property
    def readings(self) -> dict[str, Readings]:
        """Of every aid but the fixes, by name, with values and sigmas of shape (n, m)."""
        logs = {name: getattr(self, name) for name in SCALARS} | dict(self.sensors)
        return {name: Readings(*columns_of(log)) for name, log in logs.items() if log is not None}
