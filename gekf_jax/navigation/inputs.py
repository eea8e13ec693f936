"""What a recording must be like to be navigated."""

from collections.abc import Iterable

import jax
import numpy as np

from gekf_jax import checks
from gekf_jax.checks import InputError
from gekf_jax.compat.models import own_models
from gekf_jax.navigator.settings import Settings
from gekf_jax.records import Recording
from gekf_jax.screening.stray_samples import without_stray_samples
from gekf_jax.sensors.capabilities import OnSite
from gekf_jax.sensors.gnss import as_readings
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.sensors.site import NEEDS_SITE

MAX_SECONDS = 7 * 86400.0


def require_described(name: str, settings: Settings) -> Sensor:
    """The sensor that the settings have for readings of this name."""
    known = {key: table for key, table in settings.tables.items() if isinstance(table, Sensor)}
    if name not in known:
        raise InputError(
            f"The settings describe no sensor {name!r}, only {', '.join(known)}. Add yours as in "
            f"settings.replace(sensors={{{name!r}: YourSensor()}})."
        )
    return known[name]


def columns_of_sensor(sensor: Sensor) -> tuple[str, ...]:
    """Its `columns`, or the error of one that lacks a setting, such as anchors, to give them."""
    if isinstance(sensor, OnSite):
        jax.eval_shape(lambda: sensor.states())
    return sensor.columns


def require_site(sensors: Iterable[str], settings: Settings) -> None:
    """If the start, or one of these sensors, is in local coordinates."""
    if settings.site.latitude is not None:
        return
    local = [name for name in sorted(sensors) if isinstance(settings.tables[name], OnSite)]
    if settings.start.position is not None:
        local.append("start.position")
    if local:
        raise InputError(f"{local[0]} is in local coordinates, which need a place. {NEEDS_SITE}")


def with_logged_settings(settings: Settings, recording: Recording) -> Settings:
    """With what the log itself states in place of the defaults."""
    for name, keys in recording.logged_settings.items():
        table = settings.tables[name]
        usual = type(table)()
        taken = {}
        for key, value in keys.items():
            if np.array_equal(getattr(table, key), getattr(usual, key)):
                taken[key] = value
        settings = settings.replace(**{name: taken})
    return settings


def screened(recording: Recording, settings: Settings) -> Recording:
    """A navigable recording, without the stray samples that the readers would have skipped."""
    require_navigable(recording, settings)
    return recording if settings.faults == "ignore" else without_stray_samples(recording)


def require_navigable(recording: Recording, settings: Settings) -> None:
    checks.require_float64()
    checks.require_type("recording", recording, Recording, "a Recording(imu, gnss)")
    checks.require_type("settings", settings, Settings, "a Settings, such as config.settings()")
    imu = recording.imu
    gnss = recording.gnss
    models = own_models(recording)
    for name, log in recording.sensors.items():
        count = 0 if name in models else len(columns_of_sensor(require_described(name, settings)))
        if count and log.value.size != count * len(log.time):
            raise InputError(f"{name}.value needs {count} column(s), not shape {log.value.shape}.")
    if len(imu.time) < 2:
        raise InputError("Navigation needs at least two IMU samples.")
    require_site(recording.sensors.keys() - models.keys(), settings)
    readings = as_readings(gnss) | recording.readings
    stamps = {"imu": imu.time, "gnss": gnss.time} | {k: log.time for k, log in readings.items()}
    for name, time in stamps.items():
        if not (np.isfinite(time).all() and (np.diff(time) > 0).all()):
            is_own = name in recording.sensors
            cure = "put readings of one moment in one row" if is_own else "drop repeats"
            raise InputError(f"{name}.time must be finite and increasing: sort it, and {cure}.")
    bad = np.flatnonzero(~np.isfinite(imu.gyro + imu.accel).all(axis=1))
    if len(bad):
        raise InputError(f"IMU sample {bad[0]} is not finite: drop such rows, and leave a gap.")
    seconds = imu.time[-1] - imu.time[0]
    if seconds > MAX_SECONDS:
        raise InputError(
            f"The IMU's log spans {seconds:,.0f} s, and the most is {MAX_SECONDS:,.0f} (a week): "
            "check the unit of its time stamps, or cut it into parts."
        )
    for name, stated in readings.items():
        if stated.sigma is not None:
            checks.require_positive_or_missing(f"The sigma of {name}", stated.sigma)
