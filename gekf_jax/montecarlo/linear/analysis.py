"""The navigator's true error covariance along a scenario, as a pure function of noise figures."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from gekf_jax.checks import InputError, is_traced, require_float64, require_type
from gekf_jax.devices import on_cpu_unless_chosen
from gekf_jax.fields import noise_figures, numeric_settings
from gekf_jax.montecarlo.linear.layout import root
from gekf_jax.montecarlo.linear.propagation import propagate
from gekf_jax.montecarlo.linear.track import Track
from gekf_jax.montecarlo.plan import Plan, believed, studied
from gekf_jax.montecarlo.timeline import Timeline
from gekf_jax.navigation.inputs import require_described
from gekf_jax.navigator.settings import Settings
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.simulation import Scenario
from gekf_jax.specs import ImuSpec, StartSpec


class CovarianceAnalysis(eqx.Module):
    """The 1σ of each error over time. It is a pytree.

    Attributes:
        time: s. From zero on, it holds each reading's time and each time that `monte_carlo`
            scores, and is at most a quarter second or one IMU sample apart.
        sigma: of the true error after any readings at that time, by block, shape (time, k). The
            attitude, position and velocity are about or along north, east and down.
        assumed_sigma: what the filter takes that to be.
        covariance: the true one of "attitude", "position" and "velocity", shape (time, 3, 3).
    """

    time: Float[Array, " time"]
    sigma: dict[str, Float[Array, "time k"]]
    assumed_sigma: dict[str, Float[Array, "time k"]]
    covariance: dict[str, Float[Array, "time 3 3"]]


@on_cpu_unless_chosen()
def covariance_analysis(scenario: Scenario, settings: Settings | None = None) -> CovarianceAnalysis:
    """What `monte_carlo(scenario, navigator=settings)` finds to first order, with no runs.

    It is pure. `jit`, `grad` and `vmap` work on the noise figures of both arguments: the IMU's, the
    start's, the receiver's and each sensor's sigmas, densities and correlation times. To first
    order, every error definition and frame gives the same result.

    It has no gate and no outliers, and takes each lever arm and delay to be known.

    Args:
        scenario: the truth and its sensors.
        settings: what the navigator believes; by default `scenario.settings()`. Where they leave
            the receiver's slow error to the log, it is taken to be found exactly.

    Returns:
        The true sigmas, and the filter's own.

    Raises:
        InputError: for a sensor that the settings do not describe.
    """
    require_float64()
    require_type("scenario", scenario, Scenario, 'a Scenario, such as scenario("car")')
    require_type("settings", settings, Settings | None, "a Settings")
    truth, belief = sides(scenario, True if settings is None else settings)
    for message in left_out(scenario, truth, belief):
        warnings.warn(message, stacklevel=3)
    track = track_of(scenario, belief)
    found = _propagate(truth, belief, track.rows)
    found = jax.tree.map(lambda column: column[: len(track.samples)], found)
    sigma, assumed = jax.tree.map(root, (found.variance, found.assumed_variance))
    time = jnp.asarray(track.samples / scenario.imu_rate)
    return CovarianceAnalysis(time, sigma, assumed, found.navigation)


_propagate = eqx.filter_jit(propagate)


def sides(
    scenario: Scenario, navigator: bool | Settings, frame: str = "ecef"
) -> tuple[Settings, Settings]:
    """The true sensors and start as settings, and those that a study's filter believes."""
    navigator = studied(scenario, navigator)
    belief = believed(scenario, frame, navigator)
    for name in scenario.sensors if navigator else ():
        require_described(name, belief)
    if belief.gnss.correlated and not belief.gnss.has_parts and scenario.gnss.slow_sigma:
        found = scenario.gnss._error_model()
        belief = belief.replace(gnss=belief.gnss.measured_as(found)).per_axis()
    truth = believed(scenario, frame, True)
    if navigator is False:
        truth = truth.replace(imu=belief.imu)
    # The truth meets each assumption exactly. It is the estimate that starts off, by its own sigma.
    own = {name: one for name, one in belief.sensors.items() if name not in scenario.sensors}
    truth = truth.replace(start=vars(scenario.start_sigma), vehicle=belief.vehicle, **own)
    return truth.per_axis(), belief


def left_out(scenario: Scenario, truth: Settings, belief: Settings) -> list[str]:
    """What a study of the navigator has, and the analysis does not."""
    missing = []
    for name, spec in {"gnss": scenario.gnss, **scenario.sensors}.items():
        if spec.outlier_rate:
            missing.append(f"the outliers of {name}")
        ours, theirs = (side.tables[name] for side in (truth, belief))
        for key, declared in numeric_settings(ours).items():
            pair: Any = getattr(ours, key), getattr(theirs, key, None)
            if declared.sign == "any" and not is_traced(pair) and not np.array_equal(*pair):
                missing.append(f"the error in {name}.{key}")
    if not missing:
        return []
    return [
        f"A covariance analysis leaves out {', '.join(missing)}, so its sigmas may be too small. "
        "A Monte Carlo study does not."
    ]


def track_of(
    scenario: Scenario,
    belief: Settings,
    *,
    plain: bool = False,
    frame: str = "ecef",
    timelines: dict[tuple, Timeline] | None = None,
) -> Track:
    """It is the same for all noise figures, so that they may be traced.

    Its stops are those that perfect sensors would find.
    """
    with jax.core.eval_context():
        velocity_sigma = None if scenario.gnss.velocity_sigma is None else 0.01
        receiver = {"position_sigma": 0.01, "velocity_sigma": velocity_sigma, "slow_sigma": None}
        exact = dataclasses.replace(
            scenario,
            imu=ImuSpec.preset("tactical", gyro_noise=0.0, accel_noise=0.0),
            gnss=dataclasses.replace(scenario.gnss, slow_time=1.0, **receiver),  # type: ignore[arg-type]
            start_sigma=StartSpec(),
            sensors={
                name: dataclasses.replace(spec, sensor=_for_schedule(name, spec.sensor))
                for name, spec in scenario.sensors.items()
            },
        )
        settings = exact.settings("ned").replace(
            gnss={"use_velocity": belief.gnss.use_velocity},
            vehicle={"kind": belief.vehicle.kind},
            standstill={"detect": belief.standstill.detect},
            **{
                name: jax.tree.map(_untraced, sensor)
                for name, sensor in belief.sensors.items()
                if name not in scenario.sensors
            },
        )
        navigator = False if plain else settings
        return Track.of(Plan(exact, frame, navigator=navigator, timelines=timelines))


def _for_schedule(name: str, sensor: Sensor) -> Sensor:
    figures = noise_figures(sensor)
    for key in numeric_settings(sensor):
        if key not in figures and is_traced(getattr(sensor, key)):
            raise InputError(f"{name}.{key} is no noise figure, so a scenario's cannot be traced.")
    return jax.tree.map(_untraced, sensor)


def _untraced(leaf: PyTree) -> Any:
    return np.ones(leaf.shape) if is_traced(leaf) else leaf
