"""Time series that simulators and file readers produce and that filters consume.

Units are SI, with angles in radians. Body axes are forward-right-down. NaN marks a missing value.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from gekf_jax import checks
from gekf_jax.checks import InputError, as_floats, optional_floats, require_shape


def _require_rows(record: eqx.Module, **row_shapes: tuple[int, ...]) -> None:
    kind = type(record).__name__
    columns = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    if np.ndim(columns["time"]) != 1:
        raise InputError(f"{kind}.time must have shape (n,), not {np.shape(columns['time'])}.")
    for name, row_shape in row_shapes.items():
        if columns[name] is not None:
            require_shape(f"{kind}.{name}", columns[name], (len(columns["time"]), *row_shape))


class ImuLog(eqx.Module):
    """Angular rate (rad/s) and specific force (m/s²) in body axes at each time stamp (s)."""

    time: Float[Any, " n"] = eqx.field(converter=as_floats)
    gyro: Float[Any, "n 3"] = eqx.field(converter=as_floats)
    accel: Float[Any, "n 3"] = eqx.field(converter=as_floats)

    def __check_init__(self) -> None:
        _require_rows(self, gyro=(3,), accel=(3,))


class GnssLog(eqx.Module):
    """Fixes: latitude, longitude (rad) and ellipsoidal height (m) at each time stamp (s).

    Velocity (m/s) and the 1σ values (m, m/s) are north-east-down, and optional.
    """

    time: Float[Any, " n"] = eqx.field(converter=as_floats)
    geodetic: Float[Any, "n 3"] = eqx.field(converter=as_floats)
    position_sigma: Float[Any, "n 3"] | None = eqx.field(default=None, converter=optional_floats)
    velocity: Float[Any, "n 3"] | None = eqx.field(default=None, converter=optional_floats)
    velocity_sigma: Float[Any, "n 3"] | None = eqx.field(default=None, converter=optional_floats)

    def __check_init__(self) -> None:
        _require_rows(self, geodetic=(3,), position_sigma=(3,), velocity=(3,), velocity_sigma=(3,))


class ScalarLog(eqx.Module):
    """One value per time stamp (s): a speed (m/s), a height (m) or a heading (rad)."""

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
    value: Float[Any, "n *m"] = eqx.field(converter=as_floats)
    sigma: Float[Any, "n *m"] | None = eqx.field(default=None, converter=optional_floats)
    context: PyTree = None

    def __check_init__(self) -> None:
        _require_rows(self, value=self.value.shape[1:2], sigma=self.value.shape[1:2])


class SensorLog(eqx.Module):
    """The readings of a sensor of your own.

    Attributes:
        sensor: a `Measurement`.
        time: when each reading was true (s), shape (n,). Readings of one moment share a row.
        value: shape (n, m), or (n,) for one component. NaN means missing.
        sigma: 1σ: one value, one for each component, or the shape of `value`. NaN means missing.
        context: a pytree of arrays with a row for each reading, handed to the sensor. With None
            the sensor is handed the gyro's reading.
    """

    sensor: Any
    time: Float[Any, " n"] = eqx.field(converter=as_floats)
    value: Float[Any, "n *m"] = eqx.field(converter=as_floats)
    sigma: Float[Any, "..."] = eqx.field(converter=as_floats)
    context: PyTree = None

    def __check_init__(self) -> None:
        _require_rows(self, value=self.value.shape[1:2])
        shapes = dict.fromkeys([(), self.value.shape[1:] or (1,), self.value.shape])
        require_shape("SensorLog.sigma", self.sigma, *shapes)
        checks.require_positive_or_missing("SensorLog.sigma", self.sigma)
        if np.isinf(self.value).any():
            raise InputError("SensorLog.value holds an infinity: NaN marks a missing reading.")
        for leaf in jax.tree.leaves(self.context):
            checks.require_type("Each leaf of a context", leaf, np.ndarray | jax.Array, "an array")
            require_shape("SensorLog.context", leaf, (len(self.time), *leaf.shape[1:]))
            checks.require_float64("SensorLog.context", leaf)


class Trajectory(eqx.Module):
    """A path: latitude, longitude (rad) and ellipsoidal height (m) at each time stamp (s).

    Velocity is north-east-down (m/s); attitude is the quaternion from NED to the body.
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
        odometer: speeds over the ground (m/s).
        barometer: heights (m) above any datum.
        heading: yaw angles from true north (rad).
        sensors: any others, by names of your choice.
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
        for name, log in self.scalars.items():
            checks.require_type(name, log, ScalarLog, f"a ScalarLog {hint}")
        checks.require_type("sensors", self.sensors, Mapping, "a dict of SensorLogs by name")
        for name, own in self.sensors.items():
            checks.require_type(name, own, Readings | SensorLog, "Readings or a SensorLog")

    @property
    def scalars(self) -> dict[str, ScalarLog]:
        """Those of the odometer, the barometer and the heading that it has."""
        logs = {"odometer": self.odometer, "barometer": self.barometer, "heading": self.heading}
        return {name: log for name, log in logs.items() if log is not None}
