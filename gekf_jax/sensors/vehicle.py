"""What carries the IMU, and the non-holonomic constraint (NHC) of a car."""

import dataclasses
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from gekf_jax.checks import InputError
from gekf_jax.fields import optional_setting, setting, switch
from gekf_jax.filtering.state import Belief
from gekf_jax.geometry import quaternion
from gekf_jax.geometry.conversions import to_euler
from gekf_jax.geometry.vectors import pack, unpack
from gekf_jax.ins.state import NavState
from gekf_jax.records import Readings
from gekf_jax.sensors.capabilities import Assumption, Mounted, Rest
from gekf_jax.sensors.sensor import Sensor, Source
from gekf_jax.sensors.states import StateBlock
from gekf_jax.specs import ImuSpec, Number, Triple


class Vehicle(Source):
    """What carries the IMU. All but `kind` apply to a car."""

    kind: Literal["free", "car"] = switch(
        "free", '`"car"` adds the non-holonomic constraint (no slip), four times a second.'
    )
    sideways_sigma: Number = setting(
        "0.1 m/s", "1σ of the sideways velocity at the fixed axle.", sign="positive", fit=True
    )
    vertical_sigma: Number = setting(
        "0.2 m/s", "1σ of the vertical velocity.", sign="positive", fit=True
    )
    mounting: Triple | None = setting(
        None,
        "The IMU's roll, pitch and yaw against the car. By default they are found from the data.",
        unit="deg",
        fit="never",
    )
    mounting_sigma: Number = setting(
        "5 deg",
        "1σ of the mounting's pitch and yaw, which the filter estimates.",
        sign="non-negative",
    )
    axle_sigma: Number = setting(
        "1.5 m",
        "1σ of how far the fixed axle is ahead of the IMU, which is estimated too.",
        sign="non-negative",
    )
    _: dataclasses.KW_ONLY
    pitch_walk: Number | None = optional_setting(
        "Random walk of the body's pitch against the road, from load, grade and the springs. By "
        "default `navigate` allows 0.1 deg/sqrt(s) unless the log speaks against it.",
        sign="non-negative",
        unit="deg/sqrt(s)",
    )

    def __check_init__(self) -> None:
        if self.kind not in ("free", "car"):
            raise InputError(f"Unknown kind of vehicle {self.kind!r}: choose from free, car.")

    def aids(self, name: str, imu: ImuSpec) -> dict[str, Sensor]:
        return {"no_slip": _NonHolonomic(self)}


class _NonHolonomic(Assumption, Mounted):
    """The rightward and downward velocity (m/s) of a car's fixed axle, which are zero.

    The block `mounting` holds the pitch and yaw (rad) to add to `nominal`, the quaternion from the
    car's axes to the IMU's. Until that is `known`, the constraint is left out.
    """

    car: Vehicle
    nominal: Any = None
    known: Any = None

    columns = ("sideways", "vertical")
    display_name = "no-slip"

    def assumed(self, rest: Rest) -> Readings | None:
        if self.car.kind != "car":
            return None
        moving = rest.end[~rest.confirmed]
        return Readings(moving, np.zeros((len(moving), 2)))

    def states(self) -> dict[str, StateBlock]:
        walk = self.car.pitch_walk
        if walk is not None:
            walk = walk * np.array([1.0, 0.0])
        mounting = StateBlock(self.car.mounting_sigma, "deg", ("pitch", "yaw"), walk=walk)
        return {"mounting": mounting, "axle": StateBlock(self.car.axle_sigma, "m")}

    def expected(self, state: NavState, context: PyTree) -> Float[Array, "2"]:
        _, right, down = unpack(quaternion.to_reference(self._mounting(state), state.velocity_body))
        # Only the yaw rate counts: a body pitches on its springs, not about the axle.
        yaw_rate = quaternion.to_reference(self.nominal, context)[2]
        return pack(right + yaw_rate * state.axle[0], down)

    def noise(self, stated: Array, context: PyTree) -> Float[Array, "2"]:
        return pack(self.car.sideways_sigma, self.car.vertical_sigma)

    def _mounting(self, state: NavState) -> Array:
        turn = quaternion.normalize(pack(0.0, *unpack(state.mounting / 2), 1.0))
        return quaternion.multiply(self.nominal, turn)

    def mounted(self, rotation: Array, known: Array) -> Self:
        return dataclasses.replace(self, nominal=rotation, known=known)

    def holds(self, belief: Belief, context: PyTree) -> Array:
        return self.known

    def reported(self, state: NavState) -> dict[str, Array]:
        return {
            "mounting": jnp.where(self.known, to_euler(self._mounting(state))[..., 1:], jnp.nan)
        }
