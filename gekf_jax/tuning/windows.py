"""An objective over windows of a log as a pure function of the settings, for reverse mode."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from gekf_jax.filtering.run import Result
from gekf_jax.navigation import Settings
from gekf_jax.navigation.chunks import CHUNK, spans
from gekf_jax.navigation.steps import Steps
from gekf_jax.tuning.passes import (
    Model,
    Pass,
    Rows,
    advance,
    begin_run,
    filter_steps,
    pick,
    rows_between,
    trace_of,
)


class Window(eqx.Module):
    """Consecutive steps of a pass. `resume` is the run before them."""

    steps: Steps
    model: Model
    resume: Result
    rows: dict[str, Rows]
    objective: Any


def windows_of(passes: Sequence[Pass], settings: Settings, chunks: int = 4) -> list[Window]:
    """Cut passes into windows, each of which starts from the belief that `settings` give there.

    Cut them anew once the settings have moved far. Windows in which the filter has already
    failed, or that lack one of the pass's aids or its reference, are left out.

    Args:
        passes: from `Logs.passes`.
        settings: with which the filter runs up to each window.
        chunks: the length of a window, in units of `CHUNK` steps.
    """
    found, size = [], chunks * CHUNK
    for one in passes:
        model = one.model.using(settings)
        run = begin_run(model, one.steps(*spans(one.first, one.stop)[0], CHUNK))
        for at, end in spans(one.first, one.stop):
            if (at - one.first) % size == 0 and not run.status:
                stop = min(at + size, one.stop)
                rows = rows_between(one.rows, at, stop, size)
                if rows.keys() == one.rows.keys():
                    rows = {name: own._replace(step=own.step - at) for name, own in rows.items()}
                    steps = one.steps(at, stop, size)
                    found.append(Window(steps, one.model, run, rows, one.objective))
            run, _ = advance(model, one.steps(at, end, CHUNK), run)
    return found


@eqx.filter_jit
def window_loss(settings: Settings, window: Window, held_out: bool = False) -> Float[Array, ""]:
    """The window's objective over its fitted rows, or over its `held_out` ones."""
    _, saved = filter_steps(window.model._replace(settings=settings), window.steps, window.resume)
    recorded = pick(saved, {name: rows.step for name, rows in window.rows.items()})
    return window.objective(trace_of(window.rows, recorded, held_out))


@eqx.filter_jit
def window_gradient(
    settings: Settings, window: Window, trained: PyTree = eqx.is_inexact_array
) -> tuple[Float[Array, ""], Settings]:
    """`window_loss` and its gradient, by reverse mode with each step checkpointed.

    Args:
        settings: any inexact leaf may be trained, those of an Equinox module in a sensor included.
        window: from `windows_of`. The belief at its start counts as a constant.
        trained: which leaves, as a filter for `eqx.partition`.

    Returns:
        The loss, and settings that hold its gradient in the trained leaves and None in the others.
        Neither is finite if the filter failed.
    """
    free, fixed = eqx.partition(settings, trained)
    return jax.value_and_grad(lambda free: window_loss(eqx.combine(free, fixed), window))(free)
