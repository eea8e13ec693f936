"""The one description of a sensor, from which it is simulated, filtered, fitted, read and drawn."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from gekf_jax.checks import InputError
from gekf_jax.fields import Table, numeric_settings, setting
from gekf_jax.filtering.gate import Gate
from gekf_jax.filtering.models import Measurement
from gekf_jax.filtering.state import Belief
from gekf_jax.ins.state import NavState
from gekf_jax.records import Readings
from gekf_jax.sensors.noise import Features, NoiseModel, arrays_only, factors, motion_features
from gekf_jax.sensors.states import StateBlock
from gekf_jax.specs import ImuSpec, Number

# The length of the blocks in which rest is judged, and assumptions are applied, s.
BLOCK = 0.25


class Blocks(NamedTuple):
    """A log in quarter seconds.

    Attributes:
        end: of each block, s.
        gyro: its mean reading, rad/s.
        gyro_scatter: the standard deviation of the means around it, rad/s.
        still: the IMU is quiet, and no fix says otherwise. So is a steady cruise in a tunnel.
        confirmed: and the fixes rule out a walking pace.
    """

    end: np.ndarray
    gyro: np.ndarray
    gyro_scatter: np.ndarray
    still: np.ndarray
    confirmed: np.ndarray


class Restart(NamedTuple):
    """Where `now`, a block forgets what it knew: it moves by `shift`, and has this 1σ afresh."""

    now: Array
    shift: Array
    sigma: Any


class Source(Table):
    """A table of settings that aids the filter: a sensor, a receiver, or what is known of a car."""

    # Settings of errors that the track wanders with. Only a fit to a reference may shrink them.
    _lasting: ClassVar[tuple[str, ...]] = ()

    def aids(self, name: str, imu: ImuSpec) -> dict[str, "Sensor"]:
        """The measurements that the table called `name` gives, by their names in a solution."""
        raise NotImplementedError

    def assumptions(self, blocks: Blocks) -> dict[str, Readings]:
        """Pseudo-measurements by aid, each at the end of a block."""
        return {}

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

    The other methods have defaults. Any field that is not a `setting` must be static.

    Attributes:
        delay: how long after it was true a reading is stamped, s.
        noise_model: an Equinox module from its `features` to factors on its sigmas, or None.
            `Settings.noise_models` sets it.
        columns: the name of each component of a reading, in files and figures.
        jumps: the state block that takes up a lasting jump in the readings, once the gate has
            timed out; then, optionally, the block that is its rate.
        gives_heading: whether it shows the heading at rest, so that start-up need not await motion.
        groups: if given, each component is gated by itself. A reading then consists of equal
            parts, such as ranges and rates. By each part's name, this holds the blocks that take
            up a lasting error in most of that part.
        replaces: aids that come from the same signals, and so are not applied beside it.
        file_columns: the unit of each column of its file, where they are not `columns`.
    """

    _: dataclasses.KW_ONLY
    delay: Number = setting("0 s", "How late a reading is stamped.", fit=True)
    noise_model: NoiseModel | None = eqx.field(default=None, converter=arrays_only)

    columns: ClassVar[tuple[str, ...]] = ()
    jumps: ClassVar[tuple[str, ...]] = ()
    gives_heading: ClassVar[bool] = False
    groups: ClassVar[dict[str, tuple[str, ...]]] = {}
    replaces: ClassVar[tuple[str, ...]] = ()
    file_columns: ClassVar[dict[str, str]] = {}
    # An assumption is no reading: it has no delay, its gate never gives way, and a fit does not
    # score it, since its likelihood would reward believing it blindly.
    _assumed: ClassVar[bool] = False
    # Blocks that H leaves out, such as the position for a velocity, whose axes turn by only
    # 10⁻⁷ rad a metre unless a pole is near. That saves most of the time to compile.
    _ignored: ClassVar[tuple[str, ...]] = ()
    # The IMU's rates are averaged over this long around a reading, against vibration, s.
    _smoothing: ClassVar[float] = 0.1
    # Whether the size of a reading may bear on its noise. That of a place or an angle does not.
    _sized: ClassVar[bool] = True
    # What its linearisation leaves out, as `ins.second_order` takes it.
    _second_order: ClassVar[tuple] = ()
    _label: ClassVar[str] = ""
    _noise_key: ClassVar[str] = ""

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
        return self._filled(stated)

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
        found["log_stated_sigma"] = jnp.nan_to_num(jnp.nanmean(jnp.log(self._filled(stated))))
        if self._sized:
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

    def _filled(self, stated: Array) -> Array:
        """The stated sigmas, with the setting's in place of any that are missing."""
        return jnp.where(jnp.isnan(stated), getattr(self, "sigma", jnp.nan), stated)

    def _sigma(self, state: NavState, stated: Array, imu: Array, context: PyTree) -> Array:
        """`noise`, times the factors of the noise model."""
        sigma = self.noise(stated, context)
        if self.noise_model is None:
            return sigma
        expected = jnp.atleast_1d(self.expected(jax.lax.stop_gradient(state), context))
        features = jax.lax.stop_gradient(self.features(expected, stated, imu, context))
        return sigma * self._factors(features, len(stated))

    def _factors(self, features: Features, count: int) -> Array:
        assert self.noise_model is not None
        return factors(self.noise_model, features, count)

    def _unreferenced(self) -> "Sensor":
        """The sensor, with its `_lasting` errors out of a noise model's reach."""
        return self

    def _noise_outputs(self, count: int) -> tuple[str, ...]:
        """The names of a noise model's factors, for readings of so many components."""
        return self.columns or tuple(str(index + 1) for index in range(count))

    def _rank(self, stated: Array, context: PyTree) -> Array:
        """With `groups`, the lowest is applied first. It must not depend on what a fit moves."""
        return jnp.arange(len(stated))

    def _restarts(
        self, belief: Belief, residual: Array, sigma: Array, context: PyTree
    ) -> dict[str, Restart]:
        """The blocks that start afresh before a reading. Only a sensor with `groups` is asked.

        Args:
            belief: before the reading.
            residual: the reading minus its prediction, shape (m,); NaN where missing.
            sigma: its 1σ, shape (m,).
            context: as for `expected`.
        """
        return {}

    def _with_turn(self, context: PyTree, gyro: Array) -> Any:
        """What `expected` is handed, given the readings' own context and the gyro's readings."""
        return gyro if context is None else context

    def _at_antenna(self, lever_arm: Any) -> "Sensor":
        """The sensor, if it shares the receiver's antenna."""
        return self

    def _mounted(self, mounting: Array, known: Array) -> "Sensor":
        """The sensor once start-up has looked for the rotation from the vehicle to the IMU."""
        return self

    def _lag_error(self, stated: Array, acceleration: Array) -> Array | None:
        """A further 1σ for a sensor that lags while the vehicle accelerates (m/s²), or None."""
        return None

    def _processes(self, stated: Array) -> dict[str, tuple[Array, Any]]:
        """Blocks that are Gauss-Markov errors of its readings, of a size that each reading states.

        For each, its 1σ at a reading with these `stated` sigmas, and its correlation time (s).
        `states` declares them as constants: they take their step as each reading arrives.
        """
        return {}

    def _with_gyro(self, value: Array, gyro_error: Array) -> Array:
        """An assumption's rows of values, for a gyro whose mean readings are off by so much."""
        return value

    def _applies(self, belief: Belief, context: PyTree) -> Array | None:
        """Whether a reading holds, if that depends on the estimate."""
        return None

    def _reported(self, state: NavState) -> dict[str, Array]:
        """Those of its blocks that a solution shows in other terms; NaN where unknown."""
        return {}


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
    return sensor._label or name


class Plain(Sensor):
    """A bare `Measurement`, whose readings state their own sigmas."""

    model: Measurement

    def expected(self, state: NavState, context: PyTree) -> Float[Array, " m"]:
        return self.model.expected(state, context)

    def residual(self, state: NavState, value: Array, context: PyTree) -> Float[Array, " m"]:
        return self.model.residual(state, value, context)
