"""The errors of a filter beside those of the true sensors, which may differ in kind and in size.

The filter's covariance P covers every block that either side has, with zeros for those that the
filter lacks. The true covariance Σ covers three things in turn:

- For each of those blocks, the truth minus the estimate; but the truth alone, for a block that
  decays on either side, since the two then decay at their own rates.
- For each such block, the estimate with its sign turned.
- The gyro's noise, summed since the last quarter second, which a standstill update reads again.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gekf_jax.ins.state import IMU_BLOCKS, NavState, nav_state
from gekf_jax.montecarlo.linear.track import Pose
from gekf_jax.navigator.settings import Settings
from gekf_jax.sensors.capabilities import Assumption, CorrelatedErrors, Mounted
from gekf_jax.sensors.imu import imu_states
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.sensors.states import NAVIGATION_BLOCKS, StateBlock, blocks_of


class Processes(NamedTuple):
    """For each error: its variance at the start, its rate of decay (1/s), and its noise's density.

    That density is a variance a second.
    """

    variance: Float[Array, " n"]
    decay: Float[Array, " n"]
    density: Float[Array, " n"]

    def over(self, dt: Array) -> tuple[Array, Array]:
        """The fraction of each error that is kept, and the variance that it gains."""
        lost = self.decay * dt
        safe = jnp.where(lost > 0, lost, 1.0)
        share = jnp.where(lost > 0, -jnp.expm1(-2 * safe) / (2 * safe), 1.0)
        return jnp.exp(-lost), self.density * dt * share


class Side:
    """The truth, or what the filter believes: settings, sensors by aid, and their blocks."""

    def __init__(self, settings: Settings, aids: Collection[str]) -> None:
        self.settings = settings
        self.sensors: dict[str, Sensor] = {}
        for name, sensor in settings.aids().items():
            if isinstance(sensor, Mounted):
                sensor = sensor.mounted(jnp.array([0.0, 0.0, 0.0, 1.0]), jnp.array(True))
            if name in aids:
                self.sensors[name] = sensor
        self.blocks = blocks_of(self.sensors | imu_states(settings.imu))
        for sensor in self.sensors.values():
            self.blocks |= _gauss_markov(sensor)

    def processes(self, like: NavState, constant: Collection[str] = ()) -> Processes:
        """In the order of the state `like`. The `constant` blocks do not wander."""
        imu = self.settings.imu
        sigmas = {name: getattr(self.settings.start, f"{name}_sigma") for name in NAVIGATION_BLOCKS}
        sigmas |= {name: getattr(imu, f"{name}_sigma") for name in IMU_BLOCKS}
        densities = {"gyro_bias": imu.gyro_bias_walk**2, "accel_bias": imu.accel_bias_walk**2}
        decays = {}
        for name, block in self.blocks.items():
            sigmas[name] = block.sigma
            if name in constant:
                continue
            if block.correlation_time is not None:
                decays[name] = 1 / block.correlation_time
                densities[name] = 2 * block.sigma**2 / block.correlation_time
            elif block.walk is not None:
                densities[name] = block.walk**2
        return Processes(like.join(sigmas) ** 2, like.join(decays), like.join(densities))


def _gauss_markov(sensor: Sensor) -> dict[str, StateBlock]:
    """Where readings state no sigma, the errors that step at each reading are steady processes."""
    if not isinstance(sensor, CorrelatedErrors):
        return {}
    declared = sensor.states()
    unstated = jnp.full(len(sensor.columns) or 1, jnp.nan)
    blocks = {}
    for name, (sigma, time) in sensor.correlated_errors(unstated).items():
        block = declared[name]
        blocks[name] = StateBlock(
            sigma, block.unit, block.components, correlation_time=time, kind=block.kind
        )
    return blocks


class Layout:
    """Where each error lies in P and in Σ.

    Attributes:
        blocks: beyond the navigation state's, in order. Those that decay come last.
        size: of P.
        decaying: how many errors decay.
    """

    def __init__(self, truth: Side, belief: Side) -> None:
        both = truth.blocks | belief.blocks
        decaying = {
            name: both[name]
            for side in (belief, truth)
            for name, block in side.blocks.items()
            if block.correlation_time is not None
        }
        self.blocks = {name: both[name] for name in both if name not in decaying} | decaying
        self.size = 21 + sum(len(block.components) for block in self.blocks.values())
        self.decaying = sum(len(block.components) for block in decaying.values())
        self._first_decaying = self.size - self.decaying

    def state(self, pose: Pose) -> NavState:
        """The truth in ECEF, with no errors in its sensors."""
        state = nav_state("ecef", *pose)
        for name, block in self.blocks.items():
            state = state.with_block(name, jnp.zeros(len(block.components)), block.kind)
        return state

    def of_errors(self, matrix: Float[Array, "k n"], gyro: Any = None) -> Float[Array, "k N"]:
        """A matrix that acts on P's errors, and one on the `gyro`'s noise, as one on Σ's."""
        gyro = jnp.zeros((len(matrix), 3)) if gyro is None else gyro
        return jnp.hstack([matrix, matrix[:, self._first_decaying :], gyro])

    def of_estimates(self, matrix: Float[Array, "n k"]) -> Float[Array, "N k"]:
        """Where a change of P's errors goes in Σ, if it is the estimate that changes."""
        steady, decaying = jnp.split(matrix, [self._first_decaying])
        unchanged = np.zeros((self.decaying, matrix.shape[1]))
        return jnp.vstack([steady, unchanged, decaying, np.zeros((3, matrix.shape[1]))])

    def joined(self, true: Array, estimated: Array, gyro: float) -> Float[Array, " N"]:
        """A value for each of Σ's errors, from one for each of P's on either side."""
        return jnp.concatenate([true, estimated[self._first_decaying :], np.full(3, gyro)])

    def error_variances(self, sigma: Float[Array, "N N"]) -> Float[Array, " n"]:
        """Of the truth minus the estimate."""
        diagonal = jnp.diagonal(sigma)
        own = slice(self._first_decaying, self.size)
        estimated = slice(self.size, self.size + self.decaying)
        mixed = diagonal[own] + diagonal[estimated] + 2 * jnp.diagonal(sigma[own, estimated])
        return jnp.concatenate([diagonal[: self._first_decaying], mixed])


def assumed_blocks(sensors: Mapping[str, Sensor]) -> list[str]:
    """The blocks of the assumptions, which the truth meets exactly."""
    return [*blocks_of({k: s for k, s in sensors.items() if isinstance(s, Assumption)})]


def root(variance: Array) -> Array:
    """The square root has no derivative at a variance of exactly zero."""
    known = variance <= 0
    return jnp.where(known, 0.0, jnp.sqrt(jnp.where(known, 1.0, variance)))
