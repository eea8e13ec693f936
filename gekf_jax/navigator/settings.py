"""Everything that a run can be told. Tables and names are those of the TOML file; units are SI."""

import dataclasses
import functools
from typing import Any, Literal

import equinox as eqx

from gekf_jax import checks
from gekf_jax.checks import InputError
from gekf_jax.compat.tables import sensor_as_attribute
from gekf_jax.fields import (
    Printed,
    SettingsTable,
    numeric_settings,
    optional_setting,
    setting,
    switch,
)
from gekf_jax.filtering.gate import Gate
from gekf_jax.geometry.gravity import gravity_model
from gekf_jax.sensors import BUILT_IN, Barometer, Heading, Odometer
from gekf_jax.sensors.gnss import AIDS, Gnss
from gekf_jax.sensors.imu import Vibration
from gekf_jax.sensors.noise import NoiseModel, arrays_only
from gekf_jax.sensors.reading import installed
from gekf_jax.sensors.sensor import Sensor, Source
from gekf_jax.sensors.site import Site
from gekf_jax.sensors.standstill import Standstill
from gekf_jax.sensors.vehicle import Vehicle
from gekf_jax.specs import ImuSpec, Number, PerAxis, Triple

# Aids, tables of files and rows of a fit that no further sensor may be named after.
_RESERVED = (*AIDS, "no_slip", "estimate", "reference", "segments")
_BY_NAME = ("sensors", "noise_models")


class StartSettings(SettingsTable):
    """What is not stated comes from the first readings, whose uncertainty adds to these sigmas."""

    roll_pitch_yaw: Triple | None = setting(
        None,
        "The attitude at the first IMU sample. By default it is found from the data.",
        unit="deg",
        fit="never",
    )
    attitude_sigma: PerAxis = setting(
        ("3 deg", "3 deg", "10 deg"), "1σ of the attitude.", sign="non-negative", axes="ned"
    )
    position_sigma: PerAxis = setting(
        "10 m", "1σ of the position.", sign="non-negative", axes="ned"
    )
    velocity_sigma: PerAxis = setting(
        "1 m/s", "1σ of the velocity.", sign="non-negative", axes="ned"
    )
    _: dataclasses.KW_ONLY
    position: Triple | None = setting(
        None, "At the first IMU sample, in the site's coordinates.", unit="m", fit="never"
    )
    velocity: Triple | None = setting(
        None,
        "At the first IMU sample, in the site's axes; with no site, north, east and down.",
        unit="m/s",
        fit="never",
    )
    at_rest: Number | None = optional_setting(
        "For how long from the first IMU sample the vehicle stays in its place. It may rock.",
        sign="positive",
        unit="s",
        fit="never",
    )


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
    """The navigator's settings: a pytree whose numbers are array leaves, in SI.

    It has a table for each table of a configuration file, and `replace` changes their keys. The
    defaults suit a MEMS IMU on any vehicle.

    Attributes:
        imu: the IMU's error model.
        gnss: the receiver's noise, delays and lever arm.
        start: what is known of the start, and how well.
        site: the origin and the axes of local coordinates, if there are any.
        vehicle: whether it is a car, and its non-holonomic constraint.
        standstill: how rest is detected, for zero-velocity and zero-rate updates.
        gate: when a reading counts as an outlier.
        odometer: used if the recording has speeds.
        barometer: used if it has heights.
        heading: used if it has headings.
        vibration: how the process noise follows the vibration in the log.
        sensors: further `Sensor`s, by the names of their readings. Each is a table like the
            others: `settings.magnetometer` reads one, and `replace` changes it.
        noise_models: by aid, or "imu" for the process noise, an Equinox module that turns one
            reading's features (a dict of single numbers) into factors on its sigmas.
    """

    imu: ImuSpec = eqx.field(default_factory=_vibrating_mems)
    gnss: Gnss = eqx.field(default_factory=Gnss)
    start: StartSettings = eqx.field(default_factory=StartSettings)
    vehicle: Vehicle = eqx.field(default_factory=Vehicle)
    standstill: Standstill = eqx.field(default_factory=Standstill)
    gate: Gate = eqx.field(default_factory=Gate)
    odometer: Odometer = eqx.field(default_factory=Odometer)
    barometer: Barometer = eqx.field(default_factory=Barometer)
    heading: Heading = eqx.field(default_factory=Heading)
    gravity: Literal["normal", "point-mass", "series"] = switch(
        "normal", 'WGS-84 normal gravity; or the paper\'s `"point-mass"` or `"series"`.'
    )
    observability_constraint: bool = switch(
        True,
        "Keeps the heading's and the tilt's sigmas from shrinking on noise while the motion "
        "cannot show them, and adds process noise for the second-order terms of the "
        "accelerometer's model. `false` gives the textbook filter.",
        kw_only=True,
    )
    faults: Literal["repair", "report", "ignore"] = switch(
        "repair",
        'What `navigate` does with the faults that it finds. `"report"` names them, but filters '
        'the log with the settings as they are. `"ignore"` does not look for any.',
        kw_only=True,
    )
    vibration: Vibration = eqx.field(default_factory=Vibration, kw_only=True)
    site: Site = eqx.field(default_factory=Site, kw_only=True)
    sensors: dict[str, Sensor] = eqx.field(default_factory=dict, kw_only=True)
    noise_models: dict[str, NoiseModel] = eqx.field(
        default_factory=dict, converter=arrays_only, kw_only=True
    )

    def __check_init__(self) -> None:
        gravity_model(self.gravity, "ecef")
        if self.gravity == "paper":
            raise InputError('Name the gravity itself: the paper has "point-mass" and "series".')
        if self.faults not in ("repair", "report", "ignore"):
            raise InputError(f"faults must be repair, report or ignore, not {self.faults!r}.")
        for name, kind in TABLES.items():
            how = f"changed as in Settings().replace({name}={{key: value}})"
            checks.require_type(name, getattr(self, name), kind, how)
        checks.require_type("sensors", self.sensors, dict, "a dict of Sensors by name")
        for name, sensor in self.sensors.items():
            require_free_name(name)
            checks.require_type(f"The sensor {name!r}", sensor, Sensor, "a Sensor")
        checks.require_type("noise_models", self.noise_models, dict, "a dict of modules by aid")
        for name, model in self.noise_models.items():
            if not callable(model):
                raise InputError(f"The noise model of {name} must be a function of the features.")

    def __getattr__(self, name: str) -> Any:
        return sensor_as_attribute(self, name)

    @property
    def tables(self) -> dict[str, Any]:
        """By name, every built-in sensor's included."""
        tables = {name: getattr(self, name) for name in TABLES}
        for name in (*BUILT_IN, *sorted(self.sensors)):
            if name not in tables:
                tables[name] = self.sensors[name] if name in self.sensors else _default(name)
        return tables

    def replace(self, **tables: Any) -> "Settings":
        """With some keys changed, as in `settings.replace(vehicle={"kind": "car"})`.

        Args:
            tables: by table, a dict of keys to change or a whole new table. A `Sensor` under a new
                name is added. The keys of `imu` may include a `preset`, as in a file.

        Raises:
            InputError: for an unknown table or key, or a value that it cannot have.
        """
        fields = [field.name for field in dataclasses.fields(self)]
        changed: dict[str, Any] = {key: tables.pop(key, getattr(self, key)) for key in _BY_NAME}
        for name, new in tables.items():
            if name not in fields and not isinstance(new, Sensor):
                _require_known(name, [*self.tables, "gravity"], "table")
            if name == "imu" and isinstance(new, dict) and "preset" in new:
                keys = dict(new)
                changed[name] = ImuSpec.preset(keys.pop("preset"))
                new = keys
            if isinstance(new, dict):
                old = self.tables[name] if name in self.tables else getattr(self, name)
                old = changed.get(name, old)
                for key in new:
                    _require_known(key, [f.name for f in dataclasses.fields(old)], f"key of {name}")
                new = dataclasses.replace(old, **new)
            if name in fields:
                changed[name] = new
            else:
                changed["sensors"] = changed["sensors"] | {name: new}
        return dataclasses.replace(self, **changed)

    def per_axis(self) -> "Settings":
        """With three values wherever there may be one or three."""
        names = (*TABLES, *self.sensors)
        tables = self.tables
        return self.replace(**{name: tables[name].per_axis() for name in names})

    def aids(self) -> dict[str, Sensor]:
        """The sensor behind every aid that it describes, with its noise model."""
        found = self._described()
        for name, model in self.noise_models.items():
            if name != "imu":
                _require_known(name, ["imu", *found], "aid that may have a noise model")
                found[name] = dataclasses.replace(found[name], noise_model=model)
        return found

    def _described(self) -> dict[str, Sensor]:
        found: dict[str, Sensor] = {}
        for name, table in self.tables.items():
            if isinstance(table, Source):
                found |= table.aids(name, self.imu)
        antenna = self.gnss.lever_arm
        return {name: installed(sensor, antenna, self.site) for name, sensor in found.items()}

    def unit_of(self, name: str) -> str:
        """The unit in which a setting such as "imu.gyro_noise.x" is written; "1" for none."""
        table, key, *_ = name.split(".")
        return numeric_settings(self.tables[table])[key].unit


TABLES = {
    field.name: field.type
    for field in dataclasses.fields(Settings)
    if isinstance(field.type, type) and issubclass(field.type, SettingsTable)
}


@functools.cache
def _default(name: str) -> Sensor:
    """A built-in sensor with its defaults, which take a while to parse."""
    return BUILT_IN[name]()


def require_free_name(name: str) -> None:
    """Refuse a name for a further sensor that something else has."""
    if name in (*_RESERVED, *TABLES, "gravity", *_BY_NAME) or hasattr(Settings, str(name)):
        raise InputError(f"The name {name!r} is taken: choose another for your sensor.")


def _require_known(name: str, names: list[str], what: str) -> None:
    if name not in names:
        raise InputError(f"{name!r} is no {what}: choose from {', '.join(names)}.")
