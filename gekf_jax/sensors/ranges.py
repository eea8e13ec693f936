"""Ranges to fixed anchors, by radio (UWB) or by sound."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from gekf_jax.checks import InputError
from gekf_jax.fields import points_setting, setting
from gekf_jax.geometry.vectors import dot
from gekf_jax.ins.state import NavState
from gekf_jax.sensors.capabilities import Channels, OnSite
from gekf_jax.sensors.states import StateBlock
from gekf_jax.specs import Number, Triple

# Each anchor adds a state, and the time to compile grows with their square.
MOST_ANCHORS = 32
# Rounds off the corner that a range has at its anchor, m.
_NEAREST = 1e-3


class _Columns:
    """One for each anchor of a sensor. Its class has all that a file may hold."""

    def __get__(self, sensor: Any, _: type) -> tuple[str, ...]:
        anchors = getattr(sensor, "anchors", None)
        count = MOST_ANCHORS if anchors is None else len(anchors)
        return tuple(f"range_{number}" for number in range(1, count + 1))


class Ranges(OnSite, Channels):
    """The distance (m) from a tag to each anchor; NaN where there is none.

    Each is gated by itself. The filter estimates a wandering bias for each anchor, and one scale
    error for all.
    """

    anchors: Any = points_setting("Each anchor's x, y and z in the site, in the columns' order.")
    sigma: Number = setting("0.1 m", "1σ of a range's white error.", sign="positive")
    bias_sigma: Number = setting(
        "0.1 m",
        "1σ of each anchor's bias, from its antenna, its survey and reflections.",
        sign="non-negative",
        lasting=True,
    )
    bias_time: Number = setting(
        "60 s", "Correlation time of those biases.", sign="positive", lasting=True
    )
    scale_sigma: Number = setting(
        "0.2 %", "1σ of the scale error, as of the speed of sound.", sign="non-negative"
    )
    lever_arm: Triple = setting(
        (0, 0, 0), "Tag minus IMU: forward, right, down.", unit="m", fit=True
    )

    columns: ClassVar[Any] = _Columns()
    groups: ClassVar = {"range": ("position",)}

    def __check_init__(self) -> None:
        if self.anchors is not None and len(self.anchors) > MOST_ANCHORS:
            raise InputError(f"There are {len(self.anchors)} anchors; the most is {MOST_ANCHORS}.")

    def states(self) -> dict[str, StateBlock]:
        if self.anchors is None:
            raise InputError(
                "Ranges need their anchors, as in anchors = [[0, 0, 0], [8, 0, 2], [0, 6, 2]]."
            )
        numbers = tuple(str(index + 1) for index in range(len(self.anchors)))
        bias = StateBlock(self.bias_sigma, "m", numbers, correlation_time=self.bias_time)
        return {"anchor_bias": bias, "range_scale": StateBlock(self.scale_sigma, "%")}

    def expected(self, state: NavState, context: PyTree) -> Float[Array, " m"]:
        offsets = self.anchors - self.coordinates(state, self.lever_arm)
        distances = jnp.sqrt(dot(offsets, offsets) + _NEAREST**2)
        return (1 + state.range_scale) * distances + state.anchor_bias

    def channel_name(self, index: int) -> str:
        return f"anchor {index + 1} ({self.columns[index]})"
