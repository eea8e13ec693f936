"""The compiled programs. They take chunks of one size, so no length of log compiles them again.

The search for the heading, the filter and the smoother's forward pass are all the same program.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.run import Result, begin, run
from gekf_jax.filtering.smoother import Hindsight, look_back, save_everything
from gekf_jax.filtering.state import Belief
from gekf_jax.geometry import quaternion
from gekf_jax.geometry.conversions import to_euler
from gekf_jax.geometry.vectors import dot, pack, unpack
from gekf_jax.ins.aids import NoSlip
from gekf_jax.ins.state import NavState
from gekf_jax.kernels import once
from gekf_jax.navigation.layout import PreparedLog
from gekf_jax.navigation.model import Alignment, assemble
from gekf_jax.navigation.settings import Settings
from gekf_jax.navigation.steps import Steps

CHUNK = 1024


class Chunk(NamedTuple):
    """Steps `first` up to `stop`, padded to `CHUNK` rows.

    Attributes:
        values: the estimates by name, in no frame's terms: geodetic, and north-east-down.
        sigma: their 1σ, and that of "heading", the turn about the vertical.
        result: the filter's, which has saved every belief and innovation.
    """

    first: int
    stop: int
    values: dict[str, np.ndarray]
    sigma: dict[str, np.ndarray]
    result: Result
    smoothed: bool = False


class Run:
    """One filter on its way through a log."""

    def __init__(
        self, settings: Settings, start: Alignment, filter: str | ErrorDefinition, frame: str
    ) -> None:
        self._model = (_one_form(settings), _one_form(start), filter, frame)
        self._result: Result | None = None

    def advance(self, steps: Steps, first: int, stop: int) -> Chunk:
        """Filter the next `CHUNK` rows."""
        result = _filter(self._model, steps, self._result or _begin(self._model, steps))
        self._result = dataclasses.replace(result, saved=None)
        return Chunk(first, stop, *self._describe(result.saved[0]), result)

    def through(self, log: PreparedLog, first: int, stop: int, smooth: bool) -> Iterator[Chunk]:
        """The filtered chunks in order; then, to `smooth`, smoothed ones from last to first."""
        # A chunk's first belief is all that the smoother needs to filter it again.
        checkpoints = {}
        for at, end in spans(first, stop):
            steps = log.steps(at, end, size=CHUNK, fresh=at == first)
            self._result = self._result or _begin(self._model, steps)
            if smooth:
                checkpoints[at, end] = self._result
            yield self.advance(steps, at, end)
        if self._result is None or int(self._result.status) != 0:
            return
        size = self._result.belief.state.error_size
        hindsight = Hindsight(np.zeros(size), np.zeros((size, size)))
        for (at, end), checkpoint in reversed(checkpoints.items()):
            steps = log.steps(at, end, size=CHUNK, fresh=at == first)
            result = _filter(self._model, steps, checkpoint)
            beliefs, hindsight = _look_back(self._model, steps, checkpoint, result, hindsight)
            yield Chunk(at, end, *self._describe(beliefs), result, smoothed=True)

    def _describe(self, beliefs: Belief) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        return jax.tree.map(np.asarray, _describe(self._model[1], beliefs))


def spans(first: int, stop: int) -> list[tuple[int, int]]:
    return [(at, min(at + CHUNK, stop)) for at in range(first, stop, CHUNK)]


def _one_form(tree: Any) -> Any:
    """On the device, and without the differences of form that would compile a program again."""
    if isinstance(tree, Settings):
        tree = tree.per_axis().replace(
            gnss={"use_velocity": True},
            start={"attitude": None},
            vehicle={"kind": "free", "mounting": None},
            standstill={"detect": True},
        )
    return jax.device_put(tree)


def _assemble(model: tuple, steps: Steps) -> tuple:
    settings, start, filter, frame = model
    return assemble(settings, steps, start, filter, frame)


@eqx.filter_jit
def _begin(model: tuple, steps: Steps) -> Result:
    _, belief, schedule = _assemble(model, steps)
    return begin(belief, schedule.aids)


@eqx.filter_jit
def _filter(model: tuple, steps: Steps, last: Result) -> Result:
    filter, _, schedule = _assemble(model, steps)
    return run(filter, last, schedule, save=save_everything)


@eqx.filter_jit
def _look_back(
    model: tuple, steps: Steps, last: Result, result: Result, later: Hindsight
) -> tuple[Belief, Hindsight]:
    filter, _, schedule = _assemble(model, steps)
    return look_back(filter, last.belief, schedule, result, later, lambda belief, _: belief)


@jax.jit
def _describe(start: Alignment, beliefs: Belief) -> tuple[dict[str, Array], dict[str, Array]]:
    state, P = beliefs.state, beliefs.covariance
    assert isinstance(state, NavState)
    attitude = once(state.attitude_ned)
    # Row i holds north, east or down in the filter's axes.
    ned = once(jnp.stack([state.to_ned_axes(0 * state.velocity + e) for e in np.eye(3)], axis=-1))
    roll, pitch, _ = unpack(once(to_euler(attitude)))
    sine, cosine, secant = jnp.sin(roll), jnp.cos(roll), 1 / jnp.maximum(jnp.cos(pitch), 1e-9)
    tangent = jnp.sin(pitch) * secant
    euler = [
        pack(1.0, sine * tangent, cosine * tangent),
        pack(0.0, cosine, -sine),
        pack(0.0, sine * secant, cosine * secant),
    ]

    def variance_along(rows: Array, name: str) -> Array:
        errors = state.block(name).errors
        return dot(dot(once(rows)[..., None, :], P[:, None, errors, errors]), rows)

    down = quaternion.to_body(attitude, np.array([0.0, 0.0, 1.0]))
    variances = state.split(jnp.diagonal(P, axis1=1, axis2=2)) | {
        "attitude": variance_along(jnp.stack(euler, axis=1), "attitude"),
        "heading": variance_along(down[:, None], "attitude"),
        "position": variance_along(ned, "position"),
        "velocity": variance_along(ned, "velocity"),
    }
    values = dict(zip(state.names, state.values, strict=True))
    velocity = dot(ned, state.velocity[:, None])
    values |= {"attitude": attitude, "position": state.geodetic, "velocity": velocity}
    if "mounting" in values:
        angles = to_euler(once(NoSlip(start.mounting).mounting(state.mounting)))[:, 1:]
        values["mounting"] = jnp.where(start.mounted, angles, jnp.nan)
    return values, {name: jnp.sqrt(jnp.maximum(v, 0.0)) for name, v in variances.items()}
