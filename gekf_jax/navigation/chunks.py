"""One stretch through the filter or the smoother, in chunks of one size that compile once."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.run import Result, begin, run
from gekf_jax.filtering.smoother import Hindsight, smooth
from gekf_jax.filtering.state import Belief
from gekf_jax.geometry import quaternion
from gekf_jax.geometry.conversions import to_euler
from gekf_jax.geometry.vectors import from_rows, unpack
from gekf_jax.ins.aids import NoSlip
from gekf_jax.ins.state import NavState
from gekf_jax.navigation.alignment import Stretch
from gekf_jax.navigation.layout import PreparedLog
from gekf_jax.navigation.model import Start, assemble
from gekf_jax.navigation.settings import Settings
from gekf_jax.navigation.steps import Steps

CHUNK = 2048


class Method(NamedTuple):
    filter: str | ErrorDefinition
    frame: str


class Chunk(NamedTuple):
    """Steps `first` up to `stop`, padded: the estimates and sigmas by name, and the innovations."""

    first: int
    stop: int
    values: dict[str, Any]
    sigma: dict[str, Any]
    innovations: dict[str, dict[str, Any]]
    result: Result


def run_stretch(
    log: PreparedLog, stretch: Stretch, settings: Settings, method: Method, smoothed: bool
) -> Iterator[Chunk]:
    """The filtered chunks in order; then, if `smoothed`, the smoothed ones from last to first."""

    def steps_from(first: int) -> tuple[int, Steps]:
        stop = min(first + CHUNK, stretch.stop)
        return stop, log.steps(first, stop, size=CHUNK, fresh=first == stretch.first)

    # Each chunk's first belief is all that the smoother needs to filter it again.
    checkpoints, result = {}, None
    for first in range(stretch.first, stretch.stop, CHUNK):
        stop, steps = steps_from(first)
        if result is None:
            result = _begin(settings, steps, stretch.start, method)
        if smoothed:
            checkpoints[first] = result
        result, *rows = _filter(settings, steps, stretch.start, method, result)
        yield Chunk(first, stop, *jax.device_get(rows), result)  # type: ignore[call-arg]
    if smoothed and result is not None and result.status == 0:
        hindsight = Hindsight.none(result.belief.state.error_size)
        for first, checkpoint in reversed(checkpoints.items()):
            stop, steps = steps_from(first)
            hindsight, *rows = _smooth(
                settings, steps, stretch.start, method, checkpoint, hindsight
            )
            values, sigma = jax.device_get(rows)
            yield Chunk(first, stop, values, sigma, {}, result)


@eqx.filter_jit
def _begin(settings: Settings, steps: Steps, start: Start, method: Method) -> Result:
    _, belief, schedule = assemble(settings, steps, start, *method)
    return begin(belief, schedule.aids)


@eqx.filter_jit
def _filter(settings: Settings, steps: Steps, start: Start, method: Method, last: Result) -> tuple:
    def save(belief: Belief, innovations: dict[str, Any]) -> tuple:
        brief = {
            name: {"sigma": jnp.sqrt(jnp.diagonal(new.covariance))}
            | {key: getattr(new, key) for key in ("residual", "nis", "dof", "weight", "recovered")}
            for name, new in innovations.items()
        }
        return _keep(belief, {}), brief

    filter, _, schedule = assemble(settings, steps, start, *method)
    result = run(filter, last, schedule, save=save)
    kept, innovations = result.saved
    result = eqx.tree_at(lambda r: r.saved, result, None)
    return result, *jax.vmap(lambda row: _in_user_terms(start, *row))(kept), innovations


@eqx.filter_jit
def _smooth(
    settings: Settings, steps: Steps, start: Start, method: Method, last: Result, later: Hindsight
) -> tuple:
    filter, _, schedule = assemble(settings, steps, start, *method)
    result, hindsight = smooth(filter, last, schedule, save=_keep, hindsight=later)
    return hindsight, *jax.vmap(lambda row: _in_user_terms(start, *row))(result.saved)


def _keep(belief: Belief, innovations: dict[str, Any]) -> tuple:
    return belief.state, belief.covariance[:9, :9], jnp.diagonal(belief.covariance)


def _in_user_terms(start: Start, state: NavState, corner: Array, variance: Array) -> tuple:
    """The estimates and their sigmas, with nothing left that depends on the filter's frame."""
    attitude, to_ned = state.attitude_ned, state.to_ned_axes(jnp.eye(3)).T
    _, pitch, yaw = unpack(to_euler(attitude))
    cosine, sine, secant = jnp.cos(yaw), jnp.sin(yaw), 1 / jnp.maximum(jnp.cos(pitch), 1e-9)
    tangent = jnp.sin(pitch) * secant
    to_euler_errors = from_rows(
        (cosine * secant, sine * secant, 0.0),
        (-sine, cosine, 0.0),
        (cosine * tangent, sine * tangent, 1.0),
    )
    maps = {
        "attitude": to_euler_errors @ quaternion.to_matrix(attitude).T,
        "position": to_ned,
        "velocity": to_ned,
    }
    variances = state.split(variance)
    for name, M in maps.items():
        errors = state.block(name).errors
        variances[name] = jnp.sum((M @ corner[errors, errors]) * M, axis=1)
    values = dict(zip(state.names, state.values, strict=True))
    values |= {"attitude": attitude, "position": state.geodetic, "velocity": state.velocity_ned}
    if "mounting" in values:
        angles = to_euler(NoSlip(start.mounting).mounting(state.mounting))[1:]
        values["mounting"] = jnp.where(start.mounted, angles, jnp.nan)
    return values, {name: jnp.sqrt(jnp.maximum(v, 0.0)) for name, v in variances.items()}
