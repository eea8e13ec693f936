"""A barometric altimeter, or a depth gauge."""

import dataclasses

import numpy as np
from jaxtyping import Array, Float, PyTree

from gekf_jax.fields import optional_setting, setting
from gekf_jax.ins.state import NavState
from gekf_jax.records import Readings
from gekf_jax.sensors.noise import Features
from gekf_jax.sensors.sensor import Sensor, without_size
from gekf_jax.sensors.states import StateBlock
from gekf_jax.specs import Number

# How far the zero of its readings may be from where it is taken to be (m): anywhere near, or as
# far as a tide and the weather move a known one.
_UNKNOWN_DATUM = 100.0
_KNOWN_DATUM = 1.0


class Barometer(Sensor):
    """A height (m) above any datum. Its offset from the ellipsoidal height is estimated.

    A depth is a negative height.
    """

    sigma: Number = setting("1 m", "1σ of a reading.", sign="positive")
    offset_walk: Number = setting(
        "0.05 m/sqrt(s)", "Random walk of the offset.", sign="non-negative", fit=True
    )
    _: dataclasses.KW_ONLY
    datum: Number | None = optional_setting(
        "The ellipsoidal height at which it reads zero, such as the water's surface. By default "
        "the first readings give it.",
        unit="m",
        fit="never",
    )
    offset_sigma: Number | None = optional_setting(
        "1σ of the offset at the start. By default it is 100 m, or 1 m with a `datum`.",
        sign="non-negative",
        unit="m",
    )

    columns = ("height",)
    jumps = ("barometer_offset",)

    def states(self) -> dict[str, StateBlock]:
        sigma = self.offset_sigma
        if sigma is None:
            sigma = _UNKNOWN_DATUM if self.datum is None else _KNOWN_DATUM
        return {"barometer_offset": StateBlock(sigma, "m", walk=self.offset_walk)}

    def initial(self, readings: Readings, geodetic: np.ndarray) -> dict[str, np.ndarray]:
        offset = 0.0
        if len(readings.time) and self.datum is None:
            offset = np.median(readings.value) - geodetic[2]
        return {"barometer_offset": np.array([offset])}

    def expected(self, state: NavState, context: PyTree) -> Float[Array, "1"]:
        height = state.geodetic[2] + state.barometer_offset
        return height if self.datum is None else height - self.datum

    def features(self, expected: Array, stated: Array, imu: Array, context: PyTree) -> Features:
        return without_size(super().features(expected, stated, imu, context))
