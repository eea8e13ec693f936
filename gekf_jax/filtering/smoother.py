"""The Rauch-Tung-Striebel smoother on the manifold, for any error definition."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from gekf_jax.filtering import gaussian
from gekf_jax.filtering.gate import GatedInnovation
from gekf_jax.filtering.run import Result, Save, run, save_estimate
from gekf_jax.filtering.schedule import Schedule
from gekf_jax.filtering.state import Belief, State
from gekf_jax.filtering.steps import Filter, Innovation, transition

# A fraction of each variance, so no unit matters. It lets errors be perfectly correlated.
_ROUNDING = 1e-14


class Hindsight(NamedTuple):
    """What later readings add to a filtered belief: to its physical errors, and its covariance."""

    error: Float[Array, " n"]
    covariance: Float[Array, "n n"]

    @classmethod
    def none(cls, size: int) -> "Hindsight":
        """At the last step."""
        return cls(jnp.zeros(size), jnp.zeros((size, size)))


def smooth(
    filter: Filter,
    start: Belief | Result,
    schedule: Schedule,
    *,
    save: Save = save_estimate,
    hindsight: Hindsight | None = None,
) -> tuple[Result, Hindsight]:
    """Filter a schedule, then smooth it. `save` sees each smoothed belief.

    It holds a covariance for every step. For a long log, filter chunk by chunk and keep each
    chunk's `start`; then smooth the chunks from last to first, handing each the `hindsight` that
    the one after it returned.

    Returns:
        The filter's result, in which `saved` is smoothed, and the hindsight on `start`.
    """
    result = run(filter, start, schedule, save=lambda belief, innovations: (belief, innovations))
    beliefs, innovations = result.saved
    first = start if isinstance(start, Belief) else start.belief
    _, inputs, readings = schedule.rows()
    due = {name: reading.due for name, reading in readings.items()}

    def step_back(carry: tuple[Hindsight, Belief], row: tuple) -> tuple[tuple, PyTree]:
        (later, filtered), (index, dt, inputs, innovations, due) = carry, row
        earlier = jax.tree.map(
            lambda rows, head: jnp.where(index > 0, rows[index - 1], head), beliefs, first
        )
        saved = save(_with_hindsight(filter, filtered, later), innovations)
        state, errors = transition(filter, earlier.state, inputs, dt)
        predicted = gaussian.propagate(earlier.covariance, errors)
        later, predicted = _undo_updates(
            filter, state, predicted, filtered, later, innovations, due
        )
        gain = _solve(predicted, errors.dense() @ earlier.covariance).T
        return (Hindsight(gain @ later.error, gain @ later.covariance @ gain.T), earlier), saved

    rows = (jnp.arange(len(schedule.dt)), schedule.dt, inputs, innovations, due)
    last = Hindsight.none(first.state.error_size) if hindsight is None else hindsight
    (hindsight, _), saved = jax.lax.scan(step_back, (last, result.belief), rows, reverse=True)
    return dataclasses.replace(result, saved=saved), hindsight


def _with_hindsight(filter: Filter, filtered: Belief, later: Hindsight) -> Belief:
    state, reset = filter.error.correct(filtered.state, later.error)
    covariance = filtered.covariance + later.covariance
    if reset is not None:
        covariance = gaussian.reset_leading(covariance, reset)
    return Belief(state, covariance).symmetrized()


def _undo_updates(
    filter: Filter,
    state: State,
    predicted: Array,
    filtered: Belief,
    later: Hindsight,
    innovations: dict[str, Innovation],
    due: dict[str, Array | None],
) -> tuple[Hindsight, Array]:
    """The hindsight on a step's prediction, and the predicted covariance that it refers to.

    Each update turned the errors e into M (e - c), for its correction c and its reset M.
    """
    if not innovations:
        return later, predicted
    ordered = [innovations[name] for name in sorted(innovations)]

    def undo() -> tuple[Hindsight, Array]:
        def replay(state: State, correction: Array) -> tuple[State, Array | None]:
            return filter.error.correct(state, correction)

        def invert(carry: tuple[Array, Array], update: tuple) -> tuple[tuple, None]:
            (error, covariance), (correction, reset) = carry, update
            if reset is not None:
                back = jnp.linalg.inv(reset)
                error = error.at[: len(back)].set(back @ error[: len(back)])
                covariance = gaussian.reset_leading(covariance, back)
            return (error + correction, covariance), None

        corrections = jnp.stack([innovation.correction for innovation in ordered])
        _, resets = jax.lax.scan(replay, state, corrections)
        smoothed = (later.error, filtered.covariance + later.covariance)
        (error, covariance), _ = jax.lax.scan(invert, smoothed, (corrections, resets), reverse=True)
        # Variance that a gate released is process noise: no jump is carried back through it.
        released = [new.released for new in ordered if isinstance(new, GatedInnovation)]
        widened = predicted + jnp.diag(sum(released, jnp.zeros(len(error))))
        return Hindsight(error, covariance - widened), widened

    if any(flag is None for flag in due.values()):
        return undo()
    return jax.lax.cond(jnp.array(list(due.values())).any(), undo, lambda: (later, predicted))


def _solve(P: Array, right: Array) -> Array:
    """P⁻¹ right, where errors of zero variance are known and take no part."""
    variance = jnp.diagonal(P)
    known = variance <= 0
    scale = jnp.where(known, 0.0, 1 / jnp.sqrt(jnp.where(known, 1.0, variance)))[:, None]
    correlation = scale * P * scale.T + jnp.diag(jnp.where(known, 1.0, _ROUNDING))
    return scale * jnp.linalg.solve(correlation, scale * right)
