"""A whole run, as a `lax.scan` over the steps of a schedule."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from gekf_jax.checks import InputError
from gekf_jax.filtering import gaussian
from gekf_jax.filtering.schedule import Aid, Reading, Schedule
from gekf_jax.filtering.state import Belief, Status
from gekf_jax.filtering.steps import Filter, Innovation, transition

Save = Callable[[Belief, dict[str, Innovation]], PyTree]


class Totals(eqx.Module):
    """Sums over one aid's readings. `nis / dof` is near 1 when the noise settings are right."""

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
) -> Result:
    """Filter a whole schedule.

    Args:
        filter: which filter.
        start: the belief before the first step, or the result of the run that this one continues.
        schedule: the steps.
        save: what to keep of the belief and the step's innovations (all zeros for an aid that was
            not due), or None to keep nothing.
        every: keep it after steps `every`, 2 `every` and so on.
    """
    schedule.check()
    if every < 1:
        raise InputError(f"every must be at least 1, not {every}.")
    progress = begin(start, schedule.aids) if isinstance(start, Belief) else start
    progress.belief.check()
    progress = dataclasses.replace(progress, saved=None)

    def take(progress: Result, row: tuple) -> tuple[Result, dict[str, Innovation]]:
        return step(filter, schedule.aids, progress, *row)

    def take_and_save(progress: Result, row: tuple) -> tuple[Result, PyTree]:
        progress, innovations = take(progress, row)
        return progress, save(progress.belief.symmetrized(), innovations) if save else None

    def take_many_and_save(progress: Result, rows: tuple) -> tuple[Result, PyTree]:
        progress, innovations = jax.lax.scan(take, progress, rows)
        last = jax.tree.map(lambda leaf: leaf[-1], innovations)
        return progress, save(progress.belief.symmetrized(), last) if save else None

    rows, count = schedule.rows(), len(schedule.dt)
    if every == 1 or save is None:
        progress, saved = jax.lax.scan(take_and_save, progress, rows)
    else:
        whole = count - count % every
        groups = jax.tree.map(
            lambda x: x[:whole].reshape(whole // every, every, *x.shape[1:]), rows
        )
        progress, saved = jax.lax.scan(take_many_and_save, progress, groups)
        if whole < count:
            progress, _ = jax.lax.scan(take, progress, jax.tree.map(lambda x: x[whole:], rows))
    return dataclasses.replace(progress, belief=progress.belief.symmetrized(), saved=saved)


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
    inputs: Any,
    readings: dict[str, Reading],
) -> tuple[Result, dict[str, Innovation]]:
    """One row of a schedule: a prediction, then the updates that are due."""
    state, errors = transition(filter, progress.belief.state, inputs, dt)
    belief = Belief(state, gaussian.propagate(progress.belief.covariance, errors))
    totals, memory, innovations = {}, {}, {}
    for name in sorted(aids):
        belief, memory[name], new = _apply_if_due(
            filter, aids[name], belief, progress.memory[name], readings[name]
        )
        gained = Totals(new.nis, new.dof, new.log_likelihood)
        totals[name], innovations[name] = jax.tree.map(jnp.add, progress.totals[name], gained), new
    healthy, now = progress.status == Status.OK, _status(belief)
    failed_step = jnp.where(healthy & (now != Status.OK), progress.steps, progress.failed_step)
    status = jnp.where(healthy, now, progress.status)
    return Result(belief, status, failed_step, progress.steps + 1, totals, memory), innovations


def _apply_if_due(
    filter: Filter, aid: Aid, belief: Belief, memory: PyTree, reading: Reading
) -> tuple[Belief, PyTree, Innovation]:
    if reading.sigma is None:
        reading = reading._replace(sigma=aid.sigma)

    def apply(belief: Belief, memory: PyTree) -> tuple[Belief, PyTree, Innovation]:
        return aid.apply(filter, belief, memory, reading)

    def skip(belief: Belief, memory: PyTree) -> tuple[Belief, PyTree, Innovation]:
        shapes = jax.eval_shape(apply, belief, memory)[2]
        return belief, memory, jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)

    if reading.due is None:
        return apply(belief, memory)
    return jax.lax.cond(reading.due, apply, skip, belief, memory)


def _status(belief: Belief) -> Int[Array, ""]:
    variance = jnp.diagonal(belief.covariance)
    of_covariance = jnp.where(
        jnp.isfinite(variance).all(),
        jnp.where((variance < 0).any(), Status.NEGATIVE_VARIANCE, Status.OK),
        Status.NOT_FINITE,
    )
    of_state = belief.state.status()
    return jnp.where(of_state == Status.OK, of_covariance, of_state)
