"""A χ² gate against outliers that cannot lock a sensor out."""

import enum
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from gekf_jax.checks import InputError
from gekf_jax.fields import SettingsTable, setting, switch
from gekf_jax.filtering.precision import widened
from gekf_jax.filtering.schedule import Aid, Reading
from gekf_jax.filtering.state import Belief
from gekf_jax.filtering.steps import Filter, Innovation, correct, held, innovate

_FEWEST_REJECTIONS = 3
# The level follows about the last 50 accepted readings.
_LEVEL_GAIN = 0.02
_WIDENING = 3.0


class Trust(enum.IntEnum):
    """What the other sensors say of a reading.

    Attributes:
        USUAL: nothing, so the gate decides.
        DOUBTED: they agree with the filter. The gate decides, but does not give way to it.
        NONE: it is wrong. Its residual is computed, and nothing else comes of it.
    """

    USUAL = 0
    DOUBTED = 1
    NONE = 2


class Gate(SettingsTable):
    """When a reading counts as an outlier.

    Attributes:
        probability: of a sound reading passing at full weight; 1 switches the gate off. The weight
            then falls smoothly, to zero at twice that χ² value.
        timeout: after rejecting every reading for this long (s), the filter follows the sensor.
    """

    probability: float = switch(
        0.9999,
        "That a sound reading passes at full weight. At twice that χ² value it is rejected. `1` "
        "switches the gate off.",
        converter=float,
    )
    timeout: Float[Any, ""] = setting(
        "2 s",
        "After rejecting every reading for this long, and at least three, the filter follows the "
        "sensor again.",
        sign="non-negative",
        fit="never",
    )

    def __check_init__(self) -> None:
        if not 0.5 <= self.probability <= 1:
            raise InputError(f"The gate's probability must be 0.5 to 1, not {self.probability}.")

    def limits(self, size: int) -> np.ndarray:
        """The χ² value that passes at full weight, for 0 to `size` degrees of freedom."""
        from scipy.special import chdtri  # slow to import

        return np.minimum(chdtri(np.maximum(np.arange(size + 1), 1), 1 - self.probability), 1e30)


class GateMemory(NamedTuple):
    """The recent NIS per degree of freedom, and the current run of rejected readings.

    `own` is left to a subclass of the aid.
    """

    level: Float[Array, ""]
    rejections: Float[Array, ""]
    first_time: Float[Array, ""]
    first_residual: Float[Array, " m"]
    last_residual: Float[Array, " m"]
    own: Any = None


class GatedInnovation(Innovation):
    """An innovation whose `log_likelihood` has a Gaussian core and, past the gate, a power tail.

    An outlier has a bounded gradient, but always costs more than a reading that passes.

    Attributes:
        gate_weight: 1 inside the gate, down to 0 for a rejected reading.
        recovered: whether the gate timed out here and gave way.
        inflation: the variance that was then added to each error, shape (n,).
        fading: None, or what the aid did to each error before its update: the fraction of it that
            was forgotten, and the variance that was added, shape (2, n).
    """

    gate_weight: Float[Array, ""]
    recovered: Bool[Array, ""]
    inflation: Float[Array, " n"]
    fading: Float[Array, "2 n"] | None = None


class GatedAid(Aid):
    """An aid behind a gate, which widens as far as the accepted readings' NIS is above 1.

    At each timeout the gate widens further, and the variance of the block that the sensor reads
    grows to cover the residual. A lasting jump thus moves that block and leaves the others alone.

    Attributes:
        time: of each reading (s).
        gate: the limits.
        jumps: the block that may jump, then optionally the block that is its rate.
        recovers: False for a reading that may be wrong for good, such as an assumed standstill.
        weight: each reading's weight, in place of the gate's own; NaN leaves it to the gate.
        trust: each reading's `Trust`; None for the usual.
    """

    time: Float[Any, " steps"] = eqx.field(kw_only=True)
    gate: Gate = eqx.field(default_factory=Gate, kw_only=True)
    jumps: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)
    recovers: bool = eqx.field(static=True, default=True, kw_only=True)
    weight: Float[Any, " steps"] | None = eqx.field(default=None, kw_only=True)
    trust: Float[Any, " steps"] | None = eqx.field(default=None, kw_only=True)

    def rows(self) -> Reading:
        context = self.time, self.context
        return super().rows()._replace(context=context, weight=self.weight, trust=self.trust)

    def initial_memory(self) -> GateMemory:
        zero = jnp.zeros(())
        residual = jnp.zeros(np.shape(self.value)[1:])
        return GateMemory(jnp.ones(()), zero, zero, residual, residual)

    def sensor_context(self, filter: Filter, belief: Belief, context: PyTree) -> PyTree:
        """What the sensor is given. It may depend on the estimate, and stays out of H."""
        return context

    # A run traces each update twice; this lets the second time reuse the first.
    @eqx.filter_jit
    def apply(
        self, filter: Filter, belief: Belief, memory: GateMemory, reading: Reading
    ) -> tuple[Belief, GateMemory, GatedInnovation]:
        time, context = reading.context
        context = self.sensor_context(filter, belief, context)
        residual, present, seen = innovate(
            filter, belief, self.sensor, reading.value, reading.sigma, context
        )
        nis = jnp.sum(seen.whiten(residual) ** 2)
        dof = present.sum(dtype=float)
        limit = jnp.asarray(self.gate.limits(len(residual)))[present.sum()]
        excess = jnp.clip(nis / (limit * jnp.maximum(memory.level, 1.0)) - 1, 0.0, 1.0)
        root = 1 - excess**2 * (3 - 2 * excess)
        if self.jumps:
            # While readings are rejected S grows, until a jump would slip in as a sound reading.
            change = jnp.where(present, residual - memory.last_residual, 0.0)
            same_jump = (memory.rejections > 0) & (4 * jnp.sum(seen.whiten(change) ** 2) < nis)
            root = jnp.where(same_jump, 0.0, root)
        root = held(filter, root)
        if reading.weight is not None:
            root = jnp.where(jnp.isnan(reading.weight), root, jnp.sqrt(reading.weight))
        trust = Trust.USUAL if reading.trust is None else reading.trust
        counts = trust != Trust.NONE
        root = jnp.where(counts, root, 0.0)
        # A weight divides S, which is the optimal update for a noisier reading.
        weight = root**2
        weakened = seen._replace(whitener=seen.whitener * root)
        belief, plain = correct(filter, belief, residual, present, weakened)
        memory, recovered = self._remember(memory, time, residual, nis, dof, weight, trust)
        scatter = jnp.sum(np.eye(len(residual)) * present * seen.covariance)
        sizes = _jump_variances(memory, time, residual, scatter)
        inflation = belief.state.join(dict(zip(self.jumps, recovered * sizes, strict=False)))
        if self.jumps:
            belief = widened(belief, sorted(belief.state.indices(*self.jumps)), inflation)
        cost = jnp.minimum(nis, limit) + limit * jnp.log(jnp.maximum(nis, limit) / limit)
        likelihood = -(cost + seen.log_determinant + dof * math.log(2 * math.pi)) / 2
        likelihood = jnp.where(counts, likelihood, 0.0)
        common = (residual, seen.covariance, nis, dof, likelihood, plain.correction)
        return belief, memory, GatedInnovation(*common, weight, recovered, inflation)

    def _remember(
        self,
        old: GateMemory,
        time: Array,
        residual: Array,
        nis: Array,
        dof: Array,
        weight: Array,
        trust: Any,
    ) -> tuple[GateMemory, Array]:
        """The new memory, and whether the gate gives way."""
        rejected = (weight == 0) & (trust != Trust.NONE)
        rejections = jnp.where(rejected, old.rejections + 1, jnp.where(dof > 0, 0, old.rejections))
        begins = rejected & (old.rejections == 0)
        first_time = jnp.where(begins, time, old.first_time)
        first_residual = jnp.where(begins, residual, old.first_residual)
        elapsed = time - first_time
        overdue = rejected & (rejections >= _FEWEST_REJECTIONS) & (elapsed >= self.gate.timeout)
        recovered = overdue & self.recovers & (trust == Trust.USUAL)
        gain = _LEVEL_GAIN * weight * (dof > 0) * self.recovers
        level = old.level + gain * (nis / jnp.maximum(dof, 1) - old.level)
        memory = GateMemory(
            jnp.where(recovered, _WIDENING * jnp.maximum(level, 1.0), level),
            jnp.where(overdue, 0, rejections),
            first_time,
            first_residual,
            jnp.where(rejected, residual, old.last_residual),
        )
        return memory, recovered


def _jump_variances(memory: GateMemory, time: Array, residual: Array, scatter: Array) -> Array:
    """For a block and its rate. Only a residual that grew beyond its `scatter` blames the rate."""
    elapsed = time - memory.first_time
    growth = jnp.maximum(jnp.sum((residual - memory.first_residual) ** 2) - 8 * scatter, 0.0)
    return 4 * jnp.stack([jnp.sum(residual**2), growth / jnp.where(elapsed > 0, elapsed, 1.0) ** 2])
