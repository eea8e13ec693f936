"""Readings taken a little before or after their step, which makes a delay differentiable."""

from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from gekf_jax.filtering.gate import GatedAid
from gekf_jax.filtering.models import Measurement
from gekf_jax.filtering.state import Belief, State
from gekf_jax.filtering.steps import Filter
from gekf_jax.geometry import quaternion
from gekf_jax.geometry.vectors import Vector, pack, unpack
from gekf_jax.ins.state import NavState


class Motion(NamedTuple):
    """How long after the step the reading was taken (s), and the rates that bridge that time.

    `context` is the sensor's own.
    """

    estimate: State
    ahead: Float[Array, ""]
    turn: Vector
    acceleration: Vector
    context: Any


class Extrapolated(Measurement):
    """`sensor`, reading the state as it will be a moment later. The context is a `Motion`.

    H leaves out the blocks in `ignored`, such as the position for a velocity, whose axes turn by
    only 10⁻⁷ rad a metre unless a pole is near. That saves most of the time to compile.
    """

    sensor: Measurement
    ignored: tuple[str, ...] = eqx.field(static=True, default=())

    def expected(self, state: NavState, context: Motion) -> Float[Array, " m"]:
        return self.sensor.expected(self._moved(state, context), context.context)

    def residual(self, state: NavState, value: Array, context: Motion) -> Float[Array, " m"]:
        return self.sensor.residual(self._moved(state, context), value, context.context)

    def _moved(self, state: NavState, motion: Motion) -> NavState:
        gained = motion.ahead * motion.acceleration
        travelled = motion.ahead * (state.velocity + gained / 2)
        turn = quaternion.normalize(pack(*unpack(motion.ahead / 2 * motion.turn), 1.0))
        moved = {
            "attitude": quaternion.multiply(turn, state.attitude),
            "position": state.block("position").kind.add(state.position, travelled),
            "velocity": state.velocity + gained,
        }
        return state.replace(**moved | {name: motion.estimate[name] for name in self.ignored})


class DelayedAid(GatedAid):
    """For an `Extrapolated` sensor.

    The context is the time ahead (s), the IMU's reading, and the sensor's own context.
    """

    def sensor_context(self, filter: Filter, belief: Belief, context: Any) -> Motion:
        ahead, imu, own = context
        rates = filter.dynamics.rates(belief.state, imu)
        return Motion(belief.state, ahead, rates["attitude"], rates["velocity"], own)
