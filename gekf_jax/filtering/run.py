"""A whole run, as a `lax.scan` over the steps of a schedule."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from gekf_jax.accel.rewrite import scalarized
from gekf_jax.checks import InputError
from gekf_jax.fields import Printed
from gekf_jax.filtering import gaussian
from gekf_jax.filtering.precision import held_like, in_float32, in_float64, require_precision
from gekf_jax.filtering.schedule import Aid, Reading, Schedule
from gekf_jax.filtering.state import Belief, Status
from gekf_jax.filtering.steps import Filter, Innovation, move, propagated, symmetric, transition

Save = Callable[[Belief, dict[str, Innovation]], PyTree]

# How far below zero float32's rounding alone may put an eigenvalue of the correlation matrix.
_FLOAT32_SLACK = 1e-5


class Totals(Printed):
    """Sums over one aid's readings. `nis / dof` is near 1 when the noise settings are right.

    Attributes:
        nis: the sum of the normalised innovations squared.
        dof: how many components were read.
        log_likelihood: of the readings.
    """

    nis: Float[Array, ""]
    dof: Float[Array, ""]
    log_likelihood: Float[Array, ""]


class Result(eqx.Module):
    """The end of a run. Hand it to `run` in place of a belief to go on from there.

    Attributes:
        belief: after the last step.
        status: a `Status` code. A failed run goes on to its end, but means nothing after it failed.
        failed_step: the first step that failed, or -1.
        steps: how many steps were taken.
        totals: by aid.
        memory: by aid, what it carries between readings.
        saved: what `save` returned, stacked.
    """

    belief: Belief
    status: Int[Array, ""]
    failed_step: Int[Array, ""]
    steps: Int[Array, ""]
    totals: dict[str, Totals]
    memory: dict[str, PyTree]
    saved: PyTree = None

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """Of all the readings."""
        return sum((total.log_likelihood for total in self.totals.values()), jnp.zeros(()))


def save_estimate(belief: Belief, innovations: dict[str, Innovation]) -> dict[str, Any]:
    """The state, and the 1σ of its physical errors by block."""
    return {"state": belief.state, "sigma": belief.sigma}


def run(
    filter: Filter,
    start: Belief | Result,
    schedule: Schedule,
    *,
    save: Save | None = save_estimate,
    every: int = 1,
    covariance_every: int = 1,
    precision: str = "double",
) -> Result:
    """Filter a whole schedule.

    Args:
        filter: which filter.
        start: the belief before the first step, or the result of the run that this one continues.
        schedule: the steps.
        save: what to keep of the belief and the step's innovations (all zeros for an aid that was
            not due), or None to keep nothing.
        every: keep it after steps `every`, 2 `every` and so on.
        covariance_every: let up to this many steps pass before the covariance catches up, unless a
            reading or `save` needs it sooner. It does so in one step, to second order in that
            step's length, with F averaged over it. That suits a fast IMU with slow aids.
        precision: "double", or "mixed" to hold the covariance in float32 between steps. The state
            and all that is returned or saved stay float64. The run then ends with a check that the
            covariance is still positive definite, which sets its status.

    Returns:
        The last belief, the status, each aid's totals, and what was saved.

    Raises:
        InputError: if the schedule's arrays do not line up, or an option is not valid.
    """
    require_precision(precision)
    schedule.check()
    if min(every, covariance_every) < 1:
        raise InputError("every and covariance_every count steps, and must be at least 1.")
    progress = begin(start, schedule.aids) if isinstance(start, Belief) else start
    progress.belief.check()
    catch_up = _when_to_catch_up(schedule, every if save else None, covariance_every)

    def take(carry: tuple, row: tuple) -> tuple[tuple, dict[str, Innovation]]:
        if catch_up is not None:
            return _deferring_step(filter, schedule.aids, *carry, *row)
        progress, innovations = _step(filter, schedule.aids, carry[0], *row[1:])
        return (progress, None), innovations

    def keep(carry: tuple, innovations: dict[str, Innovation]) -> PyTree:
        return save(in_float64(carry[0].belief).symmetrized(), innovations) if save else None

    @scalarized
    def scan(progress: Result, rows: tuple) -> Result:
        pending = None
        if catch_up is not None:
            first = jax.tree.map(lambda leaf: leaf[0], rows[2])
            pending = _zeros(
                jax.eval_shape(lambda: move(filter, progress.belief.state, first, 0.0))[1]
            )
        start = symmetric(in_float64(progress.belief))
        held = in_float32(start) if precision == "mixed" else start
        (progress, _), saved = _scan_keeping(
            take,
            keep,
            (dataclasses.replace(progress, belief=held), pending),
            rows,
            every if save else 1,
        )
        belief = in_float64(progress.belief).symmetrized()
        if precision == "mixed":
            sound = gaussian.is_positive(belief.covariance, _FLOAT32_SLACK)
            verdict = jnp.where(sound, Status.OK, Status.NOT_POSITIVE_DEFINITE)
            progress = _with_status(progress, verdict)
        return dataclasses.replace(progress, belief=belief, saved=saved)

    return scan(dataclasses.replace(progress, saved=None), (catch_up, *schedule.rows()))


def _scan_keeping(
    take: Callable, keep: Callable, carry: PyTree, rows: PyTree, every: int
) -> tuple[PyTree, PyTree]:
    """Scan `take` over rows, stacking `keep` of its carry and output after every `every` rows."""

    # As dense code, reverse mode then keeps only the carry of each step and of each group.
    take = jax.checkpoint(take, prevent_cse=False)

    def take_group(carry: PyTree, group: PyTree) -> tuple[PyTree, PyTree]:
        if every == 1:
            carry, output = take(carry, group)
        else:
            carry, outputs = jax.lax.scan(take, carry, group)
            output = jax.tree.map(lambda leaf: leaf[-1], outputs)
        return carry, keep(carry, output)

    if every == 1:
        return jax.lax.scan(take_group, carry, rows)
    count, extra = divmod(len(jax.tree.leaves(rows)[0]), every)
    groups = jax.tree.map(lambda x: x[: count * every].reshape(count, every, *x.shape[1:]), rows)
    carry, kept = jax.lax.scan(jax.checkpoint(take_group, prevent_cse=False), carry, groups)
    if extra:
        carry, _ = jax.lax.scan(take, carry, jax.tree.map(lambda x: x[-extra:], rows))
    return carry, kept


def _when_to_catch_up(schedule: Schedule, every: int | None, limit: int) -> tuple | None:
    """Whether the covariance is current before each step, and after it; None if it always is."""
    due = [aid.due for aid in schedule.aids.values() if aid.due is not None]
    count = len(schedule.dt)
    if 1 in (every, limit) or count == 0 or len(due) < len(schedule.aids):
        return None
    taken = jnp.arange(1, count + 1)
    periodic = [taken % period == 0 for period in (limit, every or count, count)]
    after = jnp.stack([*periodic, *due]).any(axis=0)
    return jnp.roll(after, 1), after


def begin(belief: Belief, aids: dict[str, Aid]) -> Result:
    """A run that has taken no step yet."""
    zero = jnp.zeros(())
    return Result(
        belief,
        status=jnp.asarray(Status.OK, int),
        failed_step=jnp.asarray(-1, int),
        steps=jnp.asarray(0, int),
        totals={name: Totals(zero, zero, zero) for name in aids},
        memory={name: aid.initial_memory() for name, aid in aids.items()},
    )


def step(
    filter: Filter,
    aids: dict[str, Aid],
    progress: Result,
    dt: Array,
    inputs: PyTree,
    readings: dict[str, Reading],
) -> tuple[Result, dict[str, Innovation]]:
    """One row of a schedule: a prediction, then the updates that are due."""
    progress = dataclasses.replace(progress, belief=symmetric(progress.belief))
    return scalarized(functools.partial(_step, filter, aids))(progress, dt, inputs, readings)


def _step(
    filter: Filter,
    aids: dict[str, Aid],
    progress: Result,
    dt: Array,
    inputs: PyTree,
    readings: dict[str, Reading],
) -> tuple[Result, dict[str, Innovation]]:
    belief = propagated(progress.belief, *transition(filter, progress.belief.state, inputs, dt))
    return _observe(filter, aids, progress, belief, readings)


def _deferring_step(
    filter: Filter,
    aids: dict[str, Aid],
    progress: Result,
    pending: gaussian.LinearizedDynamics,
    flags: tuple[Array, Array],
    dt: Array,
    inputs: PyTree,
    readings: dict[str, Reading],
) -> tuple[tuple[Result, gaussian.LinearizedDynamics], dict[str, Innovation]]:
    """Like `step`, but the covariance lags by the `pending` interval until it must catch up."""
    caught_up, catch_up = flags
    state, linearized = move(filter, progress.belief.state, inputs, dt)
    pending = jax.tree.map(lambda old: jnp.where(caught_up, 0.0, old), pending).then(linearized)

    @jax.jit  # traced once, for this branch and for the shapes of the other
    def now(belief: Belief) -> tuple[Result, dict[str, Innovation]]:
        belief = propagated(belief, state, pending.transition(halvings=2))
        return _observe(filter, aids, progress, belief, readings)

    def later(belief: Belief) -> tuple[Result, dict[str, Innovation]]:
        nothing = _zeros(jax.eval_shape(now, belief)[1])
        return dataclasses.replace(progress, belief=belief, steps=progress.steps + 1), nothing

    lagging = dataclasses.replace(progress.belief, state=state)
    progress, innovations = jax.lax.cond(catch_up, now, later, lagging)
    return (progress, pending), innovations


def _observe(
    filter: Filter,
    aids: dict[str, Aid],
    progress: Result,
    belief: Belief,
    readings: dict[str, Reading],
) -> tuple[Result, dict[str, Innovation]]:
    totals = {}
    memory = {}
    innovations = {}
    for name in sorted(aids):
        belief, memory[name], new = apply_if_due(
            filter, aids[name], belief, progress.memory[name], readings[name]
        )
        gained = Totals(new.nis, new.dof, new.log_likelihood)
        totals[name] = jax.tree.map(jnp.add, progress.totals[name], gained)
        innovations[name] = new
    taken = Result(
        belief, progress.status, progress.failed_step, progress.steps + 1, totals, memory
    )
    return _with_status(taken, status_of(belief)), innovations


def _with_status(progress: Result, now: Array) -> Result:
    """Note a failure in the step just taken, unless there was an earlier one."""
    fails = (progress.status == Status.OK) & (now != Status.OK)
    return dataclasses.replace(
        progress,
        status=jnp.where(fails, now, progress.status),
        failed_step=jnp.where(fails, progress.steps - 1, progress.failed_step),
    )


def apply_if_due(
    filter: Filter, aid: Aid, belief: Belief, memory: PyTree, reading: Reading
) -> tuple[Belief, PyTree, Innovation]:
    if reading.sigma is None:
        reading = reading._replace(sigma=aid.sigma)

    @jax.jit  # traced once, for this branch and for the shapes of the other
    def apply(belief: Belief, memory: PyTree) -> tuple[Belief, PyTree, Innovation]:
        updated, memory, innovation = aid.apply(filter, belief, memory, reading)
        return held_like(belief, updated), memory, innovation

    def skip(belief: Belief, memory: PyTree) -> tuple[Belief, PyTree, Innovation]:
        return belief, memory, _zeros(jax.eval_shape(apply, belief, memory)[2])

    if reading.due is None:
        return apply(belief, memory)
    return jax.lax.cond(reading.due, apply, skip, belief, memory)


def _zeros(shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)


def status_of(belief: Belief) -> Int[Array, ""]:
    variance = belief.covariance.ravel()[:: len(belief.covariance) + 1]
    of_covariance = jnp.where(
        jnp.isfinite(variance.sum()),
        jnp.where(variance.min() < 0, Status.NEGATIVE_VARIANCE, Status.OK),
        Status.NOT_FINITE,
    )
    of_state = belief.state.status()
    return jnp.where(of_state == Status.OK, of_covariance, of_state)
