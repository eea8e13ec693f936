"""A GNSS receiver, whose positions and velocities are an aid each."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from gekf_jax.fields import setting, switch
from gekf_jax.geometry.vectors import Vector
from gekf_jax.ins.gnss import GnssPosition, GnssVelocity
from gekf_jax.ins.state import NavState
from gekf_jax.sensors.sensor import Sensor, Source
from gekf_jax.specs import ImuSpec, Number, PerAxis, Triple

_NED = ("north", "east", "down")


class Gnss(Source):
    """The receiver."""

    lever_arm: Triple = setting((0, 0, 0), "Antenna minus IMU: forward, right, down.", unit="m")
    position_sigma: PerAxis = setting(
        ("2 m", "2 m", "4 m"), "For fixes that state no sigma.", sign="positive", axes="ned"
    )
    velocity_sigma: PerAxis = setting(
        "0.3 m/s", "The same for velocity.", sign="positive", axes="ned"
    )
    position_sigma_factor: PerAxis = setting(
        1.0, "Multiplies every position sigma, stated or not.", sign="positive", axes="ned"
    )
    velocity_sigma_factor: PerAxis = setting(
        1.0, "The same for velocity.", sign="positive", axes="ned"
    )
    position_delay: Number = setting("0 s", "How long after it was true a position is stamped.")
    velocity_delay: Number = setting("0 s", "The same for velocity.")
    use_velocity: bool = switch(True, "`false` ignores the receiver's velocity.")

    def aids(self, name: str, imu: ImuSpec) -> dict[str, Sensor]:
        return {
            "gnss_position": _Position(self, delay=self.position_delay),
            "gnss_velocity": _Velocity(self, delay=self.velocity_delay),
        }

    def fitted(self, stated: Mapping[str, bool]) -> list[str]:
        keys = ["lever_arm"]
        for aid, states_sigmas in stated.items():
            kind = aid.removeprefix("gnss_")
            sigma = f"{kind}_sigma{'_factor' * states_sigmas}"
            keys += [f"{sigma}.horizontal", f"{sigma}.down", f"{kind}_delay"]
        return keys


class _Position(Sensor):
    gnss: Gnss

    columns, jumps = _NED, ("position", "velocity")
    _sized = False
    _label, _noise_key = "GNSS position", "gnss.position_sigma_factor"

    def expected(self, state: NavState, context: Any) -> Vector:
        return GnssPosition(self.gnss.lever_arm).expected(state, context)

    def residual(self, state: NavState, value: Array, context: Any) -> Vector:
        return GnssPosition(self.gnss.lever_arm).residual(state, value, context)

    def noise(self, stated: Array, context: Any) -> Vector:
        sigma = jnp.where(jnp.isnan(stated), self.gnss.position_sigma, stated)
        return sigma * self.gnss.position_sigma_factor


class _Velocity(Sensor):
    gnss: Gnss

    columns, jumps = _NED, ("velocity",)
    _label, _noise_key = "GNSS velocity", "gnss.velocity_sigma_factor"
    _ignored = ("position", "gyro_scale")

    def expected(self, state: NavState, context: Any) -> Vector:
        return GnssVelocity(self.gnss.lever_arm).expected(state, context)

    def noise(self, stated: Array, context: Any) -> Vector:
        sigma = jnp.where(jnp.isnan(stated), self.gnss.velocity_sigma, stated)
        return sigma * self.gnss.velocity_sigma_factor
