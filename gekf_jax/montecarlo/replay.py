"""One run of a Monte Carlo study, in full."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from gekf_jax.checks import InputError
from gekf_jax.filtering.run import Result
from gekf_jax.filtering.state import Belief, Status
from gekf_jax.ins.presets import InertialFilter
from gekf_jax.ins.state import NavState
from gekf_jax.montecarlo import trial
from gekf_jax.montecarlo.campaign import Campaign, OneFilter, require_count
from gekf_jax.montecarlo.scoring import BLOCKS, score
from gekf_jax.simulation import Scenario


@dataclasses.dataclass(frozen=True)
class Replay:
    """A run at each step of its covariance: every IMU sample, or ten a second of a faster IMU.

    Attributes:
        time: s.
        estimate: the filter's state at each time.
        truth: the true one.
        error: the physical errors by block, (time, 3), in the axes of `BlockStatistics.rms`.
        sigma: their 1σ.
        own_error: the errors by the filter's own definition, in its own axes.
        own_sigma: their 1σ.
        nees: of all 21 of the filter's own errors.
        status: how the run ended.
    """

    time: NDArray
    estimate: NavState
    truth: NavState
    error: dict[str, NDArray]
    sigma: dict[str, NDArray]
    own_error: dict[str, NDArray]
    own_sigma: dict[str, NDArray]
    nees: NDArray
    status: Status


def replay(
    scenario: Scenario,
    filter: OneFilter = "gekf",
    *,
    run: int = 0,
    frame: str = "ecef",
    seed: int = 0,
    assumed: Scenario | None = None,
    stated: bool = False,
) -> Replay:
    """Repeat the run with index `run` of the `monte_carlo` that has these arguments."""
    require_count("run", run, 0)
    if not isinstance(filter, OneFilter):
        raise InputError(f"replay takes one filter or its name, not {filter!r}.")
    campaign = Campaign.of(scenario, filter, frame, seed, assumed, stated)
    line, (chosen,) = campaign.timeline, campaign.filters.values()
    shared = chosen, campaign.true, campaign.assumed
    which = np.uint32(seed), line.first, np.uint32(run)
    unit, errors = jax.jit(trial.switch_on)(campaign.true, campaign.stated, *which)
    carry = unit, jax.jit(trial.start)(chosen, campaign.assumed, line.first, errors)
    parts = []
    for window in line.windows():
        carry, part = _window(*shared, window, *carry, stride=line.stride)
        parts.append(part)
    count = -(-line.steps // line.stride)
    estimate, truth, scores = jax.tree.map(lambda *rows: np.concatenate(rows)[:count], *parts)
    error, sigma, own_error, own_sigma = (
        dict(zip(BLOCKS, np.moveaxis(rows, 1, 0), strict=True)) for rows in scores[:4]
    )
    time = np.minimum(np.arange(1, count + 1) * line.stride, line.steps) / scenario.imu_rate
    status = Status(int(carry[1].status))
    if status == Status.OK and not np.isfinite(scores.nees).all():
        status = Status.NEGATIVE_VARIANCE  # as a campaign judges it
    return Replay(time, estimate, truth, error, sigma, own_error, own_sigma, scores.nees, status)


@functools.partial(jax.jit, static_argnames="stride")
def _window(
    filter: InertialFilter,
    true: trial.Sensors,
    assumed: trial.Sensors,
    window: trial.Window,
    unit: trial.Unit,
    progress: Result,
    stride: int,
) -> tuple[tuple[trial.Unit, Result], tuple]:
    unit, sensed, history = trial.sense(true, window, unit)
    inputs = filter, assumed, window, sensed, progress
    progress = trial.follow(*inputs, stride=stride, save=lambda belief, _: belief)

    def compare(row: Array, belief: Belief) -> tuple:
        errors = jax.tree.map(lambda leaf: leaf[row], history)
        truth = trial.true_state(filter.frame, window, row, errors)
        return belief.state, truth, score(filter.error, truth, belief)

    rows = jax.vmap(compare)(jnp.arange(stride - 1, len(window.dt), stride), progress.saved)
    return (unit, dataclasses.replace(progress, saved=None)), rows
