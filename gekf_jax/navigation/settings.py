"""Everything that a run can be told. Tables and names are those of the TOML file; units are SI."""

import dataclasses
import math
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from gekf_jax import checks
from gekf_jax.checks import InputError, as_floats, optional_floats
from gekf_jax.filtering.gate import Gate
from gekf_jax.geometry.gravity import gravity_model
from gekf_jax.specs import ImuSpec, PerAxis, Printed

_DEGREE = math.pi / 180
Number = Float[Any, ""]
Triple = Float[Any, "3"]
VehicleKind = Literal["free", "car"]


def _leaf(default: Any, sign: str = "any", *, per_axis: bool = False) -> Any:
    shapes = [(), (3,)] if per_axis else [(3,) if default is None else np.shape(default)]
    converter = optional_floats if default is None else as_floats
    return eqx.field(
        default=default, converter=converter, metadata={"sign": sign, "shapes": shapes}
    )


class _Table(Printed):
    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "sign" not in field.metadata or value is None:
                continue
            checks.require_shape(field.name, value, *field.metadata["shapes"])
            if checks.is_traced(value):
                continue
            sign = field.metadata["sign"]
            allowed = {"any": True, "non-negative": value >= 0, "positive": value > 0}[sign]
            if not np.all(np.isfinite(value) & allowed):
                wanted = "finite" if sign == "any" else f"finite and {sign}"
                raise InputError(f"{field.name} must be {wanted}, but is {value}.")


class GnssSettings(_Table):
    """The receiver.

    Attributes:
        lever_arm: antenna minus IMU, body axes, m.
        position_sigma: for fixes that state none, m; one value, or north, east and down.
        velocity_sigma: the same in m/s.
        position_sigma_factor: multiplies every position sigma, stated or not.
        velocity_sigma_factor: the same for velocity.
        position_delay: how long after it was true a position is stamped, s.
        velocity_delay: the same for velocity.
        use_velocity: False ignores the receiver's velocity.
    """

    lever_arm: Triple = _leaf((0.0, 0.0, 0.0))
    position_sigma: PerAxis = _leaf((2.0, 2.0, 4.0), "positive", per_axis=True)
    velocity_sigma: PerAxis = _leaf(0.3, "positive", per_axis=True)
    position_sigma_factor: PerAxis = _leaf(1.0, "positive", per_axis=True)
    velocity_sigma_factor: PerAxis = _leaf(1.0, "positive", per_axis=True)
    position_delay: Number = _leaf(0.0)
    velocity_delay: Number = _leaf(0.0)
    use_velocity: bool = eqx.field(static=True, default=True)


class StartSettings(_Table):
    """The start. Position and velocity come from the first fixes.

    Attributes:
        roll_pitch_yaw: at the first IMU sample (rad); None finds them from the data.
        attitude_sigma: about north, east and down, rad.
        position_sigma: m.
        velocity_sigma: m/s.
    """

    roll_pitch_yaw: Triple | None = _leaf(None)
    attitude_sigma: PerAxis = _leaf(
        (3 * _DEGREE, 3 * _DEGREE, 10 * _DEGREE), "non-negative", per_axis=True
    )
    position_sigma: PerAxis = _leaf(10.0, "non-negative", per_axis=True)
    velocity_sigma: PerAxis = _leaf(1.0, "non-negative", per_axis=True)


class VehicleSettings(_Table):
    """What carries the IMU. The other keys apply to a car.

    Attributes:
        kind: "free", or "car" for one that slips neither sideways nor vertically.
        sideways_sigma: of the sideways velocity that it has nonetheless, m/s.
        vertical_sigma: the same for the vertical velocity.
        mounting: the IMU's roll, pitch and yaw against the car (rad); None finds them.
        mounting_sigma: of that pitch and yaw, which the filter goes on to estimate, rad.
        axle_sigma: of how far the fixed axle is ahead of the IMU, which is estimated too, m.
    """

    kind: VehicleKind = eqx.field(static=True, default="free")
    sideways_sigma: Number = _leaf(0.1, "positive")
    vertical_sigma: Number = _leaf(0.2, "positive")
    mounting: Triple | None = _leaf(None)
    mounting_sigma: Number = _leaf(5 * _DEGREE, "non-negative")
    axle_sigma: Number = _leaf(1.5, "non-negative")

    def __check_init__(self) -> None:
        if self.kind not in ("free", "car"):
            raise InputError(f"Unknown kind of vehicle {self.kind!r}: choose from free, car.")


class StandstillSettings(_Table):
    """Rest is where the IMU is quiet and the fixes show no motion.

    Attributes:
        detect: False never assumes rest.
        gyro_threshold: the most that quarter-second means may scatter within 2 s, rad/s.
        accel_threshold: the same in m/s².
        velocity_sigma: of the velocity at rest, m/s.
    """

    detect: bool = eqx.field(static=True, default=True)
    gyro_threshold: Number = _leaf(0.3 * _DEGREE, "positive")
    accel_threshold: Number = _leaf(0.04, "positive")
    velocity_sigma: Number = _leaf(0.02, "positive")


class OdometerSettings(_Table):
    """A speed's 1σ (m/s), its scale error's 1σ, where it is taken (body axes, m), its delay (s)."""

    sigma: Number = _leaf(0.2, "positive")
    scale_sigma: Number = _leaf(0.03, "non-negative")
    lever_arm: Triple = _leaf((0.0, 0.0, 0.0))
    delay: Number = _leaf(0.0)


class BarometerSettings(_Table):
    """A height's 1σ (m), the random walk of its offset (m/√s), and its delay (s)."""

    sigma: Number = _leaf(1.0, "positive")
    offset_walk: Number = _leaf(0.05, "non-negative")
    delay: Number = _leaf(0.0)


class HeadingSettings(_Table):
    """A heading's 1σ (rad), what to add to it to get the IMU's true yaw (rad), its delay (s)."""

    sigma: Number = _leaf(3 * _DEGREE, "positive")
    offset: Number = _leaf(0.0)
    delay: Number = _leaf(0.0)


def _vibrating_mems() -> ImuSpec:
    """A consumer IMU on a vehicle, where vibration counts for more than the data sheet's noise."""
    return ImuSpec(
        gyro_noise="3 deg/sqrt(h)",
        accel_noise="2000 ug/sqrt(Hz)",
        gyro_bias_walk="100 deg/h/sqrt(h)",
        accel_bias_walk="3000 ug/sqrt(h)",
        gyro_bias_sigma="1 deg/s",
        accel_bias_sigma="20 mg",
        gyro_scale_sigma="1 %",
        accel_scale_sigma="1 %",
    )


class Settings(Printed):
    """A pytree whose numbers are array leaves. The defaults suit a MEMS IMU on any vehicle."""

    imu: ImuSpec = eqx.field(default_factory=_vibrating_mems)
    gnss: GnssSettings = eqx.field(default_factory=GnssSettings)
    start: StartSettings = eqx.field(default_factory=StartSettings)
    vehicle: VehicleSettings = eqx.field(default_factory=VehicleSettings)
    standstill: StandstillSettings = eqx.field(default_factory=StandstillSettings)
    gate: Gate = eqx.field(default_factory=Gate)
    odometer: OdometerSettings = eqx.field(default_factory=OdometerSettings)
    barometer: BarometerSettings = eqx.field(default_factory=BarometerSettings)
    heading: HeadingSettings = eqx.field(default_factory=HeadingSettings)
    gravity: str = eqx.field(static=True, default="normal")

    def __check_init__(self) -> None:
        gravity_model(self.gravity, "ecef")
        if self.gravity == "paper":
            raise InputError('Name the gravity itself: the paper has "point-mass" and "series".')
        for field in dataclasses.fields(self):
            if not field.metadata.get("static"):
                how = f"changed as in Settings().replace({field.name}={{key: value}})"
                checks.require_type(field.name, getattr(self, field.name), field.type, how)

    def replace(self, **tables: Any) -> "Settings":
        """With some keys changed, as in `settings.replace(vehicle={"kind": "car"})`."""
        changed: dict[str, Any] = {}
        for name, changes in tables.items():
            _require_known(name, self, "table")
            if not isinstance(changes, dict):
                changed[name] = changes
                continue
            for key in changes:
                _require_known(key, getattr(self, name), f"key of {name}")
            changed[name] = dataclasses.replace(getattr(self, name), **changes)
        return dataclasses.replace(self, **changed)

    def per_axis(self) -> "Settings":
        """With three values wherever there may be one or three."""

        def spread(table: Any) -> dict[str, Any]:
            return {
                field.name: getattr(table, field.name) * np.ones(3)
                for field in dataclasses.fields(table)
                if table is self.imu or len(field.metadata.get("shapes", ())) == 2
            }

        return self.replace(imu=spread(self.imu), gnss=spread(self.gnss), start=spread(self.start))

    @property
    def delays(self) -> dict[str, jax.Array]:
        """By aid, s."""
        return {
            "gnss_position": self.gnss.position_delay,
            "gnss_velocity": self.gnss.velocity_delay,
            "odometer": self.odometer.delay,
            "barometer": self.barometer.delay,
            "heading": self.heading.delay,
        }


def _require_known(name: str, table: Any, what: str) -> None:
    names = [field.name for field in dataclasses.fields(table)]
    if name not in names:
        raise InputError(f"{name!r} is no {what}: choose from {', '.join(names)}.")
