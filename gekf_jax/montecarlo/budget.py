"""Which sensor to improve: how a scenario's final uncertainty depends on each specification."""

import dataclasses
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gekf_jax.checks import InputError
from gekf_jax.devices import on_cpu_unless_chosen
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.ins.presets import error_definition
from gekf_jax.montecarlo.linear.analysis import left_out, sides, track_of
from gekf_jax.montecarlo.linear.figures import Slopes, by_proportion, figures_of, slopes
from gekf_jax.montecarlo.linear.propagation import Covariances
from gekf_jax.montecarlo.linear.track import Row
from gekf_jax.montecarlo.plan import Plan
from gekf_jax.navigator.settings import Settings
from gekf_jax.simulation import Scenario
from gekf_jax.transformations import FOR_STUDIES, require_untransformed

_BLOCKS = ("position", "attitude")


class Sensitivity(NamedTuple):
    """How one final 1σ depends on one specification, whose axes change in proportion.

    Attributes:
        slope: the derivative, in SI. The filter is told of the change, unless it was given
            settings of its own.
        share: its part of the final variance. The shares add up to one. Where the filter's settings
            are the true ones, improving it by 1% takes `share`% off the sigma.
    """

    slope: float
    share: float


@dataclasses.dataclass(frozen=True)
class ErrorBudget:
    """The true error at the end of a scenario, and where it comes from.

    Attributes:
        position_sigma: the root of the three position variances, m.
        attitude_sigma: the same for the attitude, rad.
        position: by specification, such as "imu.gyro_noise", the largest share first.
        attitude: the same.
    """

    position_sigma: float
    attitude_sigma: float
    position: dict[str, Sensitivity]
    attitude: dict[str, Sensitivity]


@on_cpu_unless_chosen()
def error_budget(
    scenario: Scenario,
    *,
    filter: str | ErrorDefinition = "gekf",
    frame: str = "ecef",
    navigator: bool | Settings = False,
) -> ErrorBudget:
    """Divide the final errors of `covariance_analysis` among their sources.

    To ask about another moment, such as the end of an outage, set the scenario's `duration`.

    Args:
        scenario: the motion and its sensors.
        filter: a name or an error definition, as for `ins_filter`. To first order all are alike.
        frame: "ecef" or "ned".
        navigator: as for `monte_carlo`. With False the filter has GNSS alone.

    Returns:
        The final sigmas, and each specification's share of them.

    Raises:
        InputError: if a final variance is not positive.
    """
    require_untransformed("error_budget", FOR_STUDIES, scenario, navigator)
    error_definition(filter)
    timelines: dict = {}
    plan = Plan(scenario, frame, navigator=navigator, timelines=timelines)
    is_plain = navigator is False
    truth, _ = sides(plan.scenario, navigator, frame)
    belief = plan.settings
    for message in left_out(plan.scenario, truth, belief):
        warnings.warn(message, stacklevel=3)
    track = track_of(plan.scenario, belief, plain=is_plain, frame=frame, timelines=timelines)
    found = jax.device_get(_final_variances(truth, belief, track.rows))

    true = by_proportion(truth, found.truth)
    told = by_proportion(belief, found.belief)
    figures = figures_of(truth, track.rows.aids)
    tables = []
    for index, (block, variance) in enumerate(zip(_BLOCKS, found.values, strict=True)):
        if not variance > 0:
            raise InputError(f"The final {block} variance is {variance}: check the specifications.")
        table = {}
        for name, changes in true.items():
            change = changes[index]
            if not isinstance(navigator, Settings) and _follows_truth(name, is_plain):
                change += told[name][index]
            size = np.sqrt(np.mean(figures[name] ** 2))
            slope = change / (2 * variance**0.5 * size) if size else 0.0
            table[name] = Sensitivity(float(slope), float(changes[index] / (2 * variance)))
        tables.append(dict(sorted(table.items(), key=lambda item: -item[1].share)))
    position, attitude = np.sqrt(found.values).tolist()
    return ErrorBudget(position, attitude, *tables)


def _follows_truth(name: str, is_plain: bool) -> bool:
    """A navigator keeps its own starting sigmas, whatever a scenario's are."""
    return is_plain or not name.startswith("start.")


@eqx.filter_jit
def _final_variances(truth: Settings, belief: Settings, rows: Row) -> Slopes:
    def variances(found: Covariances) -> Array:
        return jnp.stack([found.variance[block][-1].sum() for block in _BLOCKS])

    return slopes(variances, truth, belief, rows)
