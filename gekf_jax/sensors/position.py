"""Positions in a site's coordinates: motion capture, a total station, an acoustic fix."""

from jaxtyping import Array, PyTree

from gekf_jax.fields import setting
from gekf_jax.geometry.vectors import Vector
from gekf_jax.ins.state import NavState
from gekf_jax.sensors.capabilities import OnSite
from gekf_jax.sensors.noise import Features
from gekf_jax.sensors.sensor import without_size
from gekf_jax.sensors.states import StateBlock
from gekf_jax.specs import Number, PerAxis, Triple


class Position(OnSite):
    """A marker's x, y and z (m) in the site's axes. The error of its lever arm is estimated."""

    sigma: PerAxis = setting("0.05 m", "1σ of a reading.", sign="positive", axes="xyz")
    lever_arm: Triple = setting(
        (0, 0, 0), "Marker minus IMU: forward, right, down.", unit="m", fit=True
    )
    lever_arm_sigma: Number = setting("0.01 m", "1σ of the lever arm's error.", sign="non-negative")

    columns = ("x", "y", "z")
    jumps = ("position", "velocity")
    gives_position = True

    def states(self) -> dict[str, StateBlock]:
        return {"marker_offset": StateBlock(self.lever_arm_sigma, "m", self.columns)}

    def expected(self, state: NavState, context: PyTree) -> Vector:
        return self.coordinates(state, self.lever_arm + state.marker_offset)

    def features(self, expected: Array, stated: Array, imu: Array, context: PyTree) -> Features:
        return without_size(super().features(expected, stated, imu, context))
