"""The one description of a sensor, from which it is simulated, filtered, fitted, read and drawn."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from gekf_jax.checks import InputError
from gekf_jax.fields import SettingsTable, numeric_settings, setting
from gekf_jax.filtering.gate import Gate
from gekf_jax.filtering.models import Measurement
from gekf_jax.ins.state import NavState
from gekf_jax.records import Readings
from gekf_jax.sensors.noise import Features, NoiseModel, arrays_only, motion_features
from gekf_jax.sensors.states import StateBlock
from gekf_jax.specs import ImuSpec, Number


class Source(SettingsTable):
    """A table of settings that aids the filter: a sensor, a receiver, or what is known of a car."""

    def aids(self, name: str, imu: ImuSpec) -> dict[str, "Sensor"]:
        """The measurements that the table called `name` gives, by their names in a solution."""
        raise NotImplementedError

    def fitted(self, stated: Mapping[str, bool]) -> list[str]:
        """The keys that `tune` fits by default, given whether each aid present states sigmas."""
        return [
            key
            for key, declared in numeric_settings(self).items()
            if declared.fit is True
            or (declared.fit is None and key == "sigma" and not all(stated.values()))
        ]


class Sensor(Source, Measurement[NavState]):
    """A sensor for the navigator. Subclass it, declare a `sigma` by `setting`, write `expected`.

    The other methods have defaults. Any field that is not a `setting` must be static. What only
    some sensors need is in the capabilities of `gekf_jax.sensors`, such as `Channels`.

    Attributes:
        delay: how long after it was true a reading is stamped, s.
        noise_model: an Equinox module from its `features` to factors on its sigmas, or None.
            `Settings.noise_models` sets it.
        columns: the name of each component of a reading, in files and figures.
        jumps: the state block that takes up a lasting jump in the readings, once the gate has
            timed out; then, optionally, the block that is its rate.
        gives_heading: whether it shows the heading at rest, so that start-up need not await motion.
        gives_position: whether a reading is a position, with residuals (m) north, east and down, or
            in a site's axes.
        gives_velocity: whether it is a velocity over the ground, north, east and down (m/s).
        groups: if given, each component is gated by itself. A reading then consists of equal
            parts, such as ranges and rates. By each part's name, this holds the blocks that take
            up a lasting error in most of that part.
        replaces: aids that come from the same signals, and so are not applied beside it.
        file_columns: the unit of each column of its file, where they are not `columns`.
        ignored_blocks: blocks that H leaves out, such as the position for a velocity, whose axes
            turn by only 10⁻⁷ rad a metre unless a pole is near. That saves time to compile.
        display_name: what messages and reports call it, if not by the name of its readings.
        noise_setting: the key that warnings advise changing, if that is not its `sigma`.
    """

    _: dataclasses.KW_ONLY
    delay: Number = setting("0 s", "How late a reading is stamped.", fit=True)
    noise_model: NoiseModel | None = eqx.field(default=None, converter=arrays_only)

    columns: ClassVar[tuple[str, ...]] = ()
    jumps: ClassVar[tuple[str, ...]] = ()
    gives_heading: ClassVar[bool] = False
    gives_position: ClassVar[bool] = False
    gives_velocity: ClassVar[bool] = False
    groups: ClassVar[dict[str, tuple[str, ...]]] = {}
    replaces: ClassVar[tuple[str, ...]] = ()
    file_columns: ClassVar[dict[str, str]] = {}
    ignored_blocks: ClassVar[tuple[str, ...]] = ()
    display_name: ClassVar[str] = ""
    noise_setting: ClassVar[str] = ""

    def states(self) -> dict[str, StateBlock]:
        """The blocks that it adds to the state, by the names under which `expected` reads them."""
        return {}

    def noise(self, stated: Float[Array, " m"], context: PyTree) -> Float[Array, " m"]:
        """One reading's 1σ. By default it is the stated one, or else the setting `sigma`.

        Args:
            stated: the 1σ that came with the reading, shape (m,); NaN where there is none.
            context: this reading's row of the context, or None.

        Returns:
            The 1σ in SI, shape (m,).
        """
        return filled(self, stated)

    def features(self, expected: Array, stated: Array, imu: Array, context: PyTree) -> Features:
        """What a noise model may know of one reading, as single numbers by name.

        They are the IMU's "turn_rate" and "specific_force", the "log_stated_sigma", the "size" of
        the reading, and each single number in a context that is a dict.

        Args:
            expected: the reading as predicted. A sigma must not depend on the reading's own error.
            stated: as for `noise`.
            imu: the gyro's and then the accelerometer's reading, shape (6,).
            context: as for `expected`.
        """
        found = motion_features(imu)
        found["log_stated_sigma"] = jnp.nan_to_num(jnp.nanmean(jnp.log(filled(self, stated))))
        found["size"] = jnp.linalg.norm(jnp.nan_to_num(expected))
        own = context.items() if isinstance(context, dict) else ()
        return found | {name: jnp.nan_to_num(x) for name, x in own if jnp.shape(x) == ()}

    def covariance(self, sigma: Float[Array, " m"], context: PyTree) -> Float[Array, "m m"] | None:
        """A reading's R, (m, m), from its `sigma` and `context`; None for independent errors."""
        return None

    def gate(self, usual: Gate) -> Gate:
        """Its outlier gate, given the `usual` one of the settings."""
        return usual

    def context(self, time: np.ndarray, geodetic: np.ndarray) -> PyTree:
        """What `expected` is handed for readings that bring no context, computed in NumPy.

        Args:
            time: the readings' stamps (s), shape (n,).
            geodetic: about where each was taken (rad, rad, m), shape (n, 3).

        Returns:
            Arrays with a row for each reading, or None for the gyro's reading (rad/s).
        """
        return None

    def initial(self, readings: Readings, geodetic: np.ndarray) -> dict[str, np.ndarray]:
        """Starting values for its states. Return the same names when there are no readings.

        Args:
            readings: its first few readings.
            geodetic: the starting latitude, longitude (rad) and ellipsoidal height (m).

        Returns:
            Values in SI, by block. A block that is left out starts at zero.
        """
        return {}

    def simulated(self, state: NavState, context: PyTree, noise: Array) -> Float[Array, " m"]:
        """A simulated reading from the true `state`, its `context` and a draw of its `noise`."""
        return jnp.atleast_1d(self.expected(state, context)) + noise

    def aids(self, name: str, imu: ImuSpec) -> dict[str, "Sensor"]:
        return {name: self}


def filled(sensor: Sensor, stated: Array) -> Array:
    """The stated sigmas, with the sensor's own `sigma` in place of any that are missing."""
    return jnp.where(jnp.isnan(stated), getattr(sensor, "sigma", jnp.nan), stated)


def without_size(features: Features) -> Features:
    """The size of a place or an angle has no bearing on its noise."""
    return {name: value for name, value in features.items() if name != "size"}


def unit_of_readings(sensor: Sensor | type[Sensor]) -> str:
    """The unit in which files hold a sensor's readings, which is that of its `sigma`."""
    declared = numeric_settings(sensor)
    return declared["sigma"].unit if "sigma" in declared else "1"


def sensor_types(sensors: Mapping[str, Any]) -> dict[str, type[Sensor]]:
    """The class of each of these sensors or classes."""
    kinds = {name: s if isinstance(s, type) else type(s) for name, s in sensors.items()}
    for name, kind in kinds.items():
        if not issubclass(kind, Sensor):
            raise InputError(f"The sensor {name!r} must be a Sensor, not a {kind.__name__}.")
    return kinds


def label_of(name: str, sensor: Sensor) -> str:
    """What messages and reports call an aid."""
    return sensor.display_name or name
