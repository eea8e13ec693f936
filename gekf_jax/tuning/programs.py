"""The two compiled programs of a fit: a chunk of the filter forward, and the same chunk back.

They take steps that do one thing each, a prediction or one reading, as `one_action_each` lays them
out. The way back is JAX's reverse mode of each action, applied to the beliefs that the way forward
saved. `jax.grad` of the whole scan gives the same numbers, but as one huge kernel that takes
minutes to compile; here each kind of action is a loop, and so a kernel, of its own.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from gekf_jax.filtering import gaussian
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.run import Result, begin, step
from gekf_jax.filtering.state import Belief
from gekf_jax.filtering.steps import transition
from gekf_jax.navigation import Settings
from gekf_jax.navigation.layout import PreparedLog
from gekf_jax.navigation.model import Alignment, assemble
from gekf_jax.navigation.steps import Steps
from gekf_jax.scalarize import scalarized


class Method(NamedTuple):
    filter: str | ErrorDefinition = "gekf"
    frame: str = "ecef"


class Carried(NamedTuple):
    """What one step hands to the next, or a loss's gradient with respect to that."""

    belief: Belief
    memory: dict[str, PyTree]


def one_action_each(log: PreparedLog) -> PreparedLog:
    """The same log, with each reading moved to a step of no length after the one it had."""
    counts, places = np.ones(len(log), int), {}
    for name in sorted(log.readings):
        places[name] = counts[log.reading_steps[name]]
        counts[log.reading_steps[name]] += 1
    firsts = np.cumsum(counts) - counts
    return dataclasses.replace(
        log,
        time=np.repeat(log.time, counts),
        sample_steps=firsts[log.sample_steps],
        reading_steps={name: firsts[log.reading_steps[name]] + places[name] for name in places},
    )


@eqx.filter_jit
def open_run(settings: Settings, steps: Steps, start: Alignment, method: Method) -> Result:
    """A run that has taken no step."""
    _, belief, schedule = assemble(settings, steps, start, *method)
    # Without weak types, which would compile `advance` twice.
    return jax.tree.map(lambda leaf: jnp.array(leaf, leaf.dtype), begin(belief, schedule.aids))


@eqx.filter_jit
def open_run_back(
    settings: Settings, steps: Steps, start: Alignment, method: Method, later: Carried
) -> Settings:
    """What the first belief adds to the gradient."""
    _, pull = jax.vjp(lambda settings: open_run(settings, steps, start, method).belief, settings)
    return pull(later.belief)[0]


@eqx.filter_jit
def advance(
    settings: Settings, steps: Steps, start: Alignment, method: Method, last: Result
) -> tuple[Result, Carried, dict[str, tuple]]:
    """The run after these steps, what each step began with, and what an objective may see of it."""
    filter, _, schedule = assemble(settings, steps, start, *method)
    aids = settings.aids(steps.sensors)

    def take(before: Result, row: tuple) -> tuple[Result, tuple]:
        after, innovations = step(filter, schedule.aids, before, *row)
        seen = {name: _seen(new) for name, new in innovations.items() if not aids[name]._assumed}
        seen["estimate"] = _estimate(after.belief)
        return after, (Carried(before.belief, before.memory), seen)

    last, (saved, seen) = jax.lax.scan(take, last, schedule.rows())
    return last, saved, seen


@eqx.filter_jit
def retreat(
    settings: Settings,
    steps: Steps,
    start: Alignment,
    method: Method,
    saved: Carried,
    slopes: dict[str, tuple],
    later: Carried,
) -> tuple[Settings, Carried]:
    """The gradient to the settings and to the chunk's start.

    `slopes` is that to what `advance` let be seen, and `later` that to the chunk's end.
    """
    names = [None, *sorted(steps.readings)]
    kinds = sum(k * steps.readings[name].due for k, name in enumerate(names) if name)

    def undo(name: str | None, carry: tuple) -> tuple:
        index, total, (belief, memory) = carry
        row = dataclasses.replace(steps, sensors={})
        row = jax.tree.map(lambda rows: jax.lax.dynamic_slice_in_dim(rows, index, 1), row)
        row = dataclasses.replace(row, sensors=steps.sensors)
        before, slope = jax.tree.map(lambda rows: rows[index], (saved, slopes))

        @scalarized
        def act(settings: Settings, belief: Belief, memory: PyTree) -> tuple:
            filter, schedule = _model(settings, row, start, method)
            belief, memory, seen = _act(name, filter, schedule, belief, memory)
            return belief, memory, _estimate(belief), seen if name in slopes else None

        _, pull = jax.vjp(act, settings, before.belief, before.memory.get(name))
        gained, belief, mine = pull((belief, memory.get(name), slope["estimate"], slope.get(name)))
        memory = memory | {name: mine} if name else memory
        return index - 1, jax.tree.map(jnp.add, total, gained), Carried(belief, memory)

    def is_next(kind: int, carry: tuple) -> Array:
        return (carry[0] >= 0) & (jnp.asarray(kinds)[carry[0]] == kind)

    def undo_each_kind(carry: tuple) -> tuple:
        for kind, name in reversed(list(enumerate(names))):
            loop = functools.partial(is_next, kind), functools.partial(undo, name)
            carry = jax.lax.while_loop(*loop, carry)
        # A sort, which leaves the index as it is, keeps XLA from merging the loops into one kernel.
        return jnp.sort(jnp.stack([carry[0], -1]))[1], *carry[1:]

    first = (jnp.array(len(steps.dt) - 1, int), jax.tree.map(jnp.zeros_like, settings), later)
    return jax.lax.while_loop(lambda carry: carry[0] >= 0, undo_each_kind, first)[1:]


@eqx.filter_jit
def _model(settings: Settings, row: Steps, start: Alignment, method: Method) -> tuple:
    filter, _, schedule = assemble(settings, row, start, *method)
    return filter, schedule


def _act(name: str | None, filter: Any, schedule: Any, belief: Belief, memory: PyTree) -> tuple:
    """The reading of the aid `name` in a schedule of one row or, for None, its prediction."""
    dt, inputs, readings = jax.tree.map(lambda rows: rows[0], schedule.rows())
    if name is None:
        state, errors = transition(filter, belief.state, inputs, dt)
        return Belief(state, gaussian.propagate(belief.covariance, errors)), None, None
    aid, reading = schedule.aids[name], readings[name]
    reading = reading._replace(sigma=aid.sigma) if reading.sigma is None else reading
    belief, memory, innovation = aid.apply(filter, belief, memory, reading)
    return belief, memory, _seen(innovation)


def _seen(innovation: Any) -> tuple:
    return innovation.residual, innovation.covariance, innovation.dof, innovation.gate_weight


def _estimate(belief: Belief) -> tuple:
    return belief.state, belief.covariance[:9, :9]
