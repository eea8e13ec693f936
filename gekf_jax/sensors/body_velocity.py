"""The velocity over the ground in a sensor's own axes: a DVL, a radar, optical flow."""

from jaxtyping import PyTree

from gekf_jax.fields import setting
from gekf_jax.geometry import quaternion
from gekf_jax.geometry.conversions import from_euler
from gekf_jax.geometry.vectors import Vector, cross
from gekf_jax.ins.state import NavState
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.sensors.states import StateBlock
from gekf_jax.specs import Number, PerAxis, Triple


class BodyVelocity(Sensor):
    """The sensor's own velocity (m/s) over the ground, in its axes; NaN for an axis that it lacks.

    The filter estimates its scale error, and the error of its mounting.
    """

    sigma: PerAxis = setting("0.02 m/s", "1σ of a reading.", sign="positive", axes="xyz")
    lever_arm: Triple = setting(
        (0, 0, 0), "Sensor minus IMU: forward, right, down.", unit="m", fit=True
    )
    mounting: Triple = setting(
        (0, 0, 0), "The sensor's roll, pitch and yaw against the IMU.", unit="deg"
    )
    mounting_sigma: Number = setting("0.5 deg", "1σ of the mounting's error.", sign="non-negative")
    scale_sigma: Number = setting("0.5 %", "1σ of the scale error.", sign="non-negative")

    columns = ("vel_x", "vel_y", "vel_z")
    jumps = ("velocity",)
    ignored_blocks = ("position", "gyro_scale")
    display_name = "body velocity"

    def states(self) -> dict[str, StateBlock]:
        return {
            "body_velocity_scale": StateBlock(self.scale_sigma, "%"),
            "body_velocity_mounting": StateBlock(self.mounting_sigma, "deg", tuple("xyz")),
        }

    def expected(self, state: NavState, context: PyTree) -> Vector:
        velocity = state.velocity_body + cross(state.correct_gyro(context), self.lever_arm)
        nominal = quaternion.to_body(from_euler(self.mounting), velocity)
        turned = quaternion.to_body(quaternion.exp(state.body_velocity_mounting), nominal)
        return (1 + state.body_velocity_scale) * turned
