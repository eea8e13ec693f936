"""What wraps any sensor on its way into the filter: its noise, its delay and its gate."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from gekf_jax.filtering.gate import Gate, GatedAid, GateMemory, Trust
from gekf_jax.filtering.models import Measurement
from gekf_jax.filtering.schedule import Aid, Reading
from gekf_jax.filtering.state import Belief, State
from gekf_jax.filtering.steps import Filter, FullCovariance, Innovation
from gekf_jax.geometry import quaternion
from gekf_jax.geometry.vectors import pack, unpack
from gekf_jax.ins.dynamics import ImuSample
from gekf_jax.ins.state import NavState
from gekf_jax.sensors.capabilities import Assumption, Channels, CorrelatedErrors
from gekf_jax.sensors.componentwise import update_by_component
from gekf_jax.sensors.reading import context_of, sigma_of
from gekf_jax.sensors.sensor import Sensor


class AidRows(NamedTuple):
    """One aid's readings.

    Attributes:
        time: the stamp, in seconds from the first IMU sample.
        ahead: the stamp minus the end of its step, s. The aid's delay is yet to come off. With
            None, each reading was true at the end of its step.
        value: NaN where there is none.
        sigma: as the sensor states it; NaN where it does not.
        imu: the gyro's and then the accelerometer's mean reading around the step.
        due: whether the row holds a reading.
        context: what the sensor is handed; with None, the gyro's reading.
        gate_weight: what the reading is given in place of the gate's own weight, where that is not
            NaN. A sensor that is gated by component does not heed it.
        trust: each reading's `Trust`; None for the usual.
    """

    time: Float[Any, " rows"]
    ahead: Float[Any, " rows"] | None
    value: Float[Any, "rows m"]
    sigma: Float[Any, "rows m"]
    imu: Float[Any, "rows 6"]
    due: Bool[Any, " rows"]
    context: PyTree = None
    gate_weight: Float[Any, " rows"] | None = None
    trust: Float[Any, " rows"] | None = None


def aid_of(sensor: Sensor, rows: AidRows, gate: Gate | None) -> Aid:
    """A sensor and its readings for a schedule. With no `gate`, each reading is taken on time."""
    own = context_of(sensor, rows.context, rows.imu[:, :3])
    if gate is None and sensor.groups:
        rows = rows._replace(ahead=None)
        gate = Gate(probability=1.0)
    if gate is None:
        return _Ungated(sensor, rows.value, rows.sigma, (rows.imu, own), rows.due)
    is_assumed = isinstance(sensor, Assumption)
    ahead = None if is_assumed or rows.ahead is None else rows.ahead - sensor.delay
    kind = _Componentwise if sensor.groups else _Gated
    return kind(
        _Extrapolated(sensor),
        rows.value,
        # Zero is a sigma that a pseudo-measurement may state, but that an `Aid` refuses.
        1.0,
        (rows.sigma, ahead, rows.imu, own),
        rows.due,
        time=rows.time,
        gate=sensor.gate(gate),
        jumps=sensor.jumps,
        recovers=not is_assumed,
        weight=rows.gate_weight,
        trust=rows.trust,
    )


def _noise(sensor: Sensor, state: Any, stated: Array, imu: Array, context: PyTree) -> Any:
    sigma = sigma_of(sensor, state, stated, imu, context)
    covariance = sensor.covariance(sigma, context)
    return sigma if covariance is None else FullCovariance(covariance)


class _Ungated(Aid):
    sensor: Sensor

    def apply(
        self, filter: Filter, belief: Belief, memory: PyTree, reading: Reading
    ) -> tuple[Belief, PyTree, Innovation]:
        imu, own = reading.context
        sigma = _noise(self.sensor, belief.state, reading.sigma, imu, own)
        return super().apply(filter, belief, memory, reading._replace(sigma=sigma, context=own))


class _Motion(NamedTuple):
    """How long after the step the reading was taken (s), and the rates that bridge that time."""

    estimate: State
    ahead: Any = None
    turn: Any = None
    acceleration: Any = None


class _Extrapolated(Measurement):
    """`sensor`, reading the state as it is a moment later, which makes a delay differentiable.

    The context is a `_Motion`, and the sensor's own context.
    """

    sensor: Sensor

    @property
    def _wrapped(self) -> Sensor:
        return self.sensor

    def expected(self, state: NavState, context: tuple) -> Float[Array, " m"]:
        return self.sensor.expected(self._moved(state, context[0]), context[1])

    def residual(self, state: NavState, value: Array, context: tuple) -> Float[Array, " m"]:
        return self.sensor.residual(self._moved(state, context[0]), value, context[1])

    def _moved(self, state: NavState, motion: _Motion) -> NavState:
        held = {name: motion.estimate[name] for name in self.sensor.ignored_blocks}
        if motion.ahead is None:
            return state.replace(**held)
        gained = motion.ahead * motion.acceleration
        travelled = motion.ahead * (state.velocity + gained / 2)
        turn = quaternion.normalize(pack(*unpack(motion.ahead / 2 * motion.turn), 1.0))
        moved = {
            "attitude": quaternion.multiply(turn, state.attitude),
            "position": state.block("position").kind.add(state.position, travelled),
            "velocity": state.velocity + gained,
        }
        # A clock runs on too.
        for name, block in self.sensor.states().items():
            if block.rate is not None:
                moved[name] = state[name] + motion.ahead * state[block.rate]
        return state.replace(**moved | held)


class _LastReading(NamedTuple):
    """Its time (s; infinite before the first), and the 1σ that each of its errors had."""

    time: Float[Array, ""]
    sigma: dict[str, Array]


def _fade(
    belief: Belief, last: _LastReading, processes: dict[str, tuple], time: Array, present: Array
) -> tuple[Belief, _LastReading, Array]:
    """The exact step of each Gauss-Markov error from the last reading to this one.

    When a sigma rises, the error gains an independent part; when it falls, it loses one. Merely
    rescaling it would let the filter solve for the error from the jump, and claim to know it.
    """
    state = belief.state
    elapsed = jnp.maximum(time - last.time, 0.0)
    sigmas = {}
    lost = {}
    added = {}
    for name, (sigma, correlation_time) in processes.items():
        old = last.sigma[name]
        sigmas[name] = new = jnp.where(present & jnp.isfinite(sigma), sigma, old)
        kept = jnp.exp(-elapsed / correlation_time) * jnp.minimum((new / old) ** 2, 1.0)
        lost[name] = 1 - kept
        added[name] = new**2 - (kept * old) ** 2
    fading = jnp.stack([state.join(lost), state.join(added)])
    kept = 1 - fading[0]
    covariance = belief.covariance * (kept[:, None] * kept) + np.eye(len(kept)) * fading[1]
    state = state.replace(**{name: state[name] * (1 - lost[name]) for name in processes})
    # No process acts on the attitude, so a float64 copy of its block still holds.
    belief = dataclasses.replace(belief, state=state, covariance=covariance)
    return belief, _LastReading(time, sigmas), fading


class _Gated(GatedAid):
    """The context is the stated sigma, the time ahead (s), the IMU's reading, and the sensor's."""

    sensor: _Extrapolated

    def initial_memory(self) -> GateMemory:
        sensor = self.sensor.sensor
        processes = {}
        if isinstance(sensor, CorrelatedErrors):
            processes = sensor.correlated_errors(jnp.full(np.shape(self.value)[1:], jnp.nan))
        if not processes:
            return super().initial_memory()
        last = _LastReading(jnp.full((), jnp.inf), {k: s for k, (s, _) in processes.items()})
        return super().initial_memory()._replace(own=last)

    def apply(self, filter: Filter, belief: Belief, memory: PyTree, reading: Reading) -> Any:
        sensor = self.sensor.sensor
        stated, _, imu, own = reading.context[1]
        value = reading.value
        if isinstance(sensor, Assumption):
            value = jnp.where(sensor.holds(belief, own), value, jnp.nan)
        sigma = _noise(sensor, belief.state, stated, imu, own)
        if memory.own is None or not isinstance(sensor, CorrelatedErrors):
            return super().apply(filter, belief, memory, reading._replace(value=value, sigma=sigma))
        acceleration = filter.dynamics.rates(belief.state, ImuSample(imu[:3], imu[3:]))["velocity"]
        lag = sensor.lag_sigma(stated, acceleration)
        if lag is not None:
            sigma = jnp.hypot(sigma, lag)
        reading = reading._replace(value=value, sigma=sigma)
        belief, last, fading = _fade(
            belief,
            memory.own,
            sensor.correlated_errors(stated),
            reading.context[0],
            ~jnp.isnan(value),
        )
        belief, memory, new = super().apply(filter, belief, memory._replace(own=None), reading)
        return belief, memory._replace(own=last), dataclasses.replace(new, fading=fading)

    def sensor_context(self, filter: Filter, belief: Belief, context: PyTree) -> tuple:
        _, ahead, imu, own = context
        if ahead is None:
            return _Motion(belief.state), own
        rates = filter.dynamics.rates(belief.state, ImuSample(imu[:3], imu[3:]))
        return _Motion(belief.state, ahead, rates["attitude"], rates["velocity"]), own


class _Componentwise(_Gated):
    """With a gate for each component."""

    @eqx.filter_jit
    def apply(self, filter: Filter, belief: Belief, memory: PyTree, reading: Reading) -> Any:
        sensor = self.sensor.sensor
        time, given = reading.context
        context = self.sensor_context(filter, belief, given)
        stated, _, imu, own = given
        # `groups` alone, without the capability, gives its defaults.
        channels: Any = type(sensor) if isinstance(sensor, Channels) else Channels
        sigma = _noise(sensor, belief.state, stated, imu, own)
        unused = jnp.isnan(reading.value)
        if reading.trust is not None:
            unused = unused | (reading.trust == Trust.NONE)
        return update_by_component(
            filter,
            belief,
            memory,
            time,
            lambda state: self.sensor.residual(state, jnp.nan_to_num(reading.value), context),
            jnp.where(unused, jnp.nan, sigma),
            channels.rank(sensor, stated, own),
            lambda residual, sigma: channels.restarts(sensor, belief, residual, sigma, own),
            self.gate,
            tuple(sensor.groups.values()),
        )
