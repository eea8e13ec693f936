"""The loosest values of some noise figures that keep the analysis's percentiles within aims."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from gekf_jax.accel.traces import kept_jit
from gekf_jax.checks import InputError, as_floats
from gekf_jax.fields import noise_figures
from gekf_jax.montecarlo.keys import changed, holder
from gekf_jax.montecarlo.linear.analysis import sides, track_of
from gekf_jax.montecarlo.linear.figures import Slopes, by_proportion, figures_of, is_size, slopes
from gekf_jax.montecarlo.linear.propagation import Covariances
from gekf_jax.montecarlo.linear.quantiles import Target, targets_of
from gekf_jax.montecarlo.linear.track import Row
from gekf_jax.montecarlo.timeline import Timeline
from gekf_jax.navigator.settings import Settings
from gekf_jax.simulation import Scenario
from gekf_jax.specs import ImuSpec
from gekf_jax.units import parse_unit

# Each key may move by this factor either way, which spans the grades of IMU.
_RANGE = 1000.0
_MOST_ITERATIONS = 40


class Key(NamedTuple):
    """A noise figure to vary. Its axes keep their proportions.

    Attributes:
        given: its value in the scenario, SI.
        cost: what halving it costs, against the other keys.
        highest: the logarithm of the largest factor on it.
    """

    name: str
    given: NDArray
    unit: str
    cost: float
    highest: float

    @classmethod
    def of(cls, scenario: Scenario, name: str, cost: float) -> "Key":
        if name.endswith(".preset"):
            raise InputError(f"{name} is no number: vary keys such as imu.gyro_noise, or sweep it.")
        table, key = holder(scenario, name)
        declared = (
            noise_figures(table).get(key) if "." in name and not isinstance(table, dict) else None
        )
        is_sampling = key in ("imu_rate", "rate") or key.startswith("outlier")
        if declared is None or is_sampling or not is_size(key, declared.unit):
            raise InputError(
                f"{name} is not the size of an error, such as imu.gyro_noise or odometer.sigma, so "
                "it has no gradient to design by. Try it with gekf montecarlo --sweep."
            )
        given = getattr(table, key)
        if given is None or not np.any(given):
            raise InputError(f"{name} needs a value above zero in the scenario, to start from.")
        highest = _RANGE
        # A filter learns a constant error, so the analysis finds almost no limit to one. But a
        # filter that starts from more than a consumer IMU's is no longer linear.
        poorest = getattr(ImuSpec.preset("consumer"), key) if isinstance(table, ImuSpec) else None
        if poorest is not None and key.endswith("sigma"):
            highest = max(float(poorest / np.max(given)), 1.0)
        return cls(name, as_floats(given), declared.unit, cost, math.log(highest))

    def rounded_down(self, x: float) -> NDArray:
        """Its value at the logarithm `x` of a factor, to three digits in its unit."""
        factor = parse_unit(self.unit).factor
        value = np.atleast_1d(self.given * math.exp(x) / factor)
        digit = 10 ** (np.floor(np.log10(np.where(value > 0, value, 1.0))) - 2)
        cut = [float(f"{part:.3g}") for part in np.floor(value / digit + 1e-6) * digit]
        return np.reshape(cut, self.given.shape) * factor


class Evaluation(NamedTuple):
    """The analysis at one point.

    Attributes:
        values: each requirement's percentile, SI.
        slopes: d ln percentile / d ln key, shape (requirements, keys).
        shares: by source of error, its part in each percentile.
        rms: of each requirement's quantity over the track's time, shape (requirements, time).
    """

    values: NDArray
    slopes: NDArray
    shares: dict[str, NDArray]
    rms: NDArray


class Problem:
    """A point `x` holds the logarithm of the factor on each key.

    Attributes:
        time: of the analysis's steps, s.
        lowest: the tightest point.
        highest: the loosest.
    """

    def __init__(
        self,
        scenario: Scenario,
        settings: Settings | None,
        keys: Sequence[Key],
        timelines: dict[tuple, Timeline],
    ) -> None:
        self.keys = keys
        self.lowest = np.full(len(keys), -math.log(_RANGE))
        self.highest = np.array([key.highest for key in keys])
        self._scenario = scenario
        self._settings = settings
        self._known: dict[bytes, Evaluation] = {}
        _, belief = sides(scenario, self.navigator(scenario))
        self._track = track_of(scenario, belief, timelines=timelines)
        line = next(iter(timelines.values()))
        self._targets = targets_of(scenario.requirements, line, self._track)
        self.time = self._track.samples / scenario.imu_rate

    def scenario(self, values: Sequence[Any], base: Scenario | None = None) -> Scenario:
        """With these values of the keys."""
        scenario = base or self._scenario
        for key, value in zip(self.keys, values, strict=True):
            scenario = changed(scenario, key.name, value)
        return scenario

    def navigator(self, scenario: Scenario) -> bool | Settings:
        """One that knows the scenario's IMU, and the other sensors' keys that are varied."""
        if self._settings is None:
            return True
        settings = self._settings.replace(imu=scenario.imu)
        for key in self.keys:
            table, _, name = key.name.partition(".")
            if table in scenario.sensors:
                value = getattr(scenario.sensors[table].sensor, name)
                settings = settings.replace(**{table: {name: value}})
        return settings

    def evaluate(self, x: NDArray) -> Evaluation:
        if x.tobytes() not in self._known:
            self._known[x.tobytes()] = self._evaluate(x)
        return self._known[x.tobytes()]

    def solve(self, aims: NDArray, start: NDArray) -> NDArray:
        """The point with the largest sum of cost times `x` that meets the aims."""
        from scipy.optimize import minimize  # slow to import

        costs = np.array([key.cost for key in self.keys])
        costs = costs / costs.mean()
        constraint = {
            "type": "ineq",
            "fun": lambda x: np.log(aims / self.evaluate(x).values),
            "jac": lambda x: -self.evaluate(x).slopes,
        }
        found = minimize(
            lambda x: -costs @ x,
            start,
            jac=lambda x: -costs,
            method="SLSQP",
            bounds=np.column_stack([self.lowest, self.highest]),
            constraints=constraint,
            options={"ftol": 3e-3, "maxiter": _MOST_ITERATIONS},
        )
        return np.clip(found.x, self.lowest, self.highest)

    def _sides(self, x: Any) -> tuple[Settings, Settings]:
        exp = np.exp if isinstance(x, np.ndarray) else jnp.exp
        scenario = self.scenario([key.given * exp(x[k]) for k, key in enumerate(self.keys)])
        return sides(scenario, self.navigator(scenario))

    def _evaluate(self, x: NDArray) -> Evaluation:
        aids = self._track.rows.aids
        truth, belief = self._sides(x)
        found = jax.device_get(_percentiles(truth, belief, self._track.rows, self._targets))
        _, pull = jax.vjp(lambda x: [figures_of(side, aids) for side in self._sides(x)], x)
        (by_key,) = jax.vmap(pull)([found.truth, found.belief])
        shares = {k: v / found.values for k, v in by_proportion(truth, found.truth).items()}
        variances = [np.trace(one.covariances(found.covariances), 0, 1, 2) for one in self._targets]
        rms = np.sqrt(variances)[:, : len(self.time)]
        return Evaluation(found.values, np.array(by_key) / found.values[:, None], shares, rms)


def keys_to_vary(scenario: Scenario, costs: Mapping[str, float]) -> list[Key]:
    return [Key.of(scenario, name, cost) for name, cost in costs.items()]


@kept_jit
def _percentiles(truth: Settings, belief: Settings, rows: Row, targets: list[Target]) -> Slopes:
    def percentiles(found: Covariances) -> Array:
        return jnp.stack([target.percentile(found) for target in targets])

    return slopes(percentiles, truth, belief, rows)
