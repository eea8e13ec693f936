"""Train noise models through the filter: Adam on windows of the logs, stopped by held-out data.

Each update uses the reverse-mode gradient over one window of 1,024 filter steps, and a round
consists of 12 to 40 updates. After each round, the loss is measured on the held-out rows. If it
has not improved, the learning rate is halved. Training stops after two such rounds, or after four
rounds in all, and keeps the model of the best round.
"""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import PyTree

from gekf_jax.checks import InputError
from gekf_jax.compat.models import with_own_models
from gekf_jax.navigation import Settings
from gekf_jax.navigation.chunks import one_form
from gekf_jax.navigation.prepared import PreparedLog
from gekf_jax.navigator.model import IMU_NOISES, imu_features
from gekf_jax.sensors.capabilities import NoiseFactors
from gekf_jax.sensors.noise import NoiseNetwork, factors
from gekf_jax.sensors.reading import context_of, factor_names, factors_of
from gekf_jax.tuning.derivatives import score
from gekf_jax.tuning.objectives import AnyObjective
from gekf_jax.tuning.passes import Logs, Pass
from gekf_jax.tuning.results import Learned, Learning, Tuning
from gekf_jax.tuning.runs import record
from gekf_jax.tuning.validation import assess, objection
from gekf_jax.tuning.windows import PassWindow, window_gradient, windows_of

_MOST_ROUNDS = 4
# A round takes a step on each window, but at least and at most this many.
_STEPS = (12, 40)
_LEARNING_RATE = 0.12
# A shape whose mean square over the readings is below this is learned slowly.
_DAMPING = 0.05
# Adam's steps keep their size however little the data say, and they say little of the IMU's noise.
_IMU_PACE = 0.4
# A round that lowers the held-out loss by less than this halves the learning rate. So many such
# rounds end the training.
_GAIN = 1.0
_PATIENCE = 2
_MOST_SAMPLES = 10_000
# A feature's effect is taken at so many values, on so many readings.
_GRID = 25
_HELD = 300


def require_learnable(
    names: Sequence[str], settings: Settings, logs: Sequence[PreparedLog]
) -> None:
    """Refuse a name that no log has readings of, and a model that has nothing to train."""
    known = ["imu", *dict.fromkeys(name for log in logs for name in log.readings)]
    for name in names:
        if name not in known:
            raise InputError(
                f"No noise can be learned for {name!r}: choose from {', '.join(known)}."
            )
        model = settings.noise_models.get(name)
        if model is not None and not jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array)):
            raise InputError(f"The noise model of {name} holds no array of floats to train.")


def learn_noise(
    tuning: Tuning,
    names: Sequence[str],
    logs: Logs,
    objectives: Sequence[AnyObjective],
    imu_rate: float | None,
    report: Callable[[float], None],
) -> Tuning:
    """Go on from a fit of the constants, and keep the models only if they pass the same tests.

    Args:
        tuning: the fit so far.
        names: the aids, or "imu". Those that the settings have no model for get a `NoiseNetwork`.
        logs: the recordings.
        objectives: to add up.
        imu_rate: as in `tune`.
        report: called with the share of the work that is done.
    """
    start = tuning.settings
    if any(recording.reference is None for recording in logs.recordings):
        tables = ((name, start.tables.get(name)) for name in names)
        start = start.replace(
            **{k: x.without_reference() for k, x in tables if isinstance(x, NoiseFactors)}
        )
    passes = [one for group in logs.passes(start, objectives, imu_rate) for one in group]
    samples = {name: _samples(name, passes) for name in names}
    models = {
        name: start.noise_models.get(name) or NoiseNetwork._for(*samples[name]) for name in names
    }
    models, history = _train(passes, start, models, samples, report)
    settings = _with(start, models)
    best = int(np.argmin([held_out for _, held_out in history]))
    after = assess(logs, objectives, settings) if best else tuning.after
    reason = objection(tuning.after, after) if best else "no round did better on the held-out data"
    own = {name: model for one in passes for name, model in one.log.own_models.items()}
    aids = with_own_models(settings, own).aids()
    shown = {}
    for name, model in models.items():
        applied = partial(factors_of, aids[name]) if name in aids else partial(factors, model)
        shown[name] = describe(applied, *samples[name])
    learning = Learning(shown, tuple(history), best, reason is None)
    report(1.0)
    if reason is None:
        return dataclasses.replace(
            tuning, settings=settings, after=after, improved=True, learning=learning
        )
    warning = f"The learned noise is not used, because {reason}."
    return dataclasses.replace(tuning, warnings=(*tuning.warnings, warning), learning=learning)


def _train(
    passes: Sequence[Pass],
    start: Settings,
    models: dict,
    samples: dict,
    report: Callable[[float], None],
) -> tuple[dict, list[tuple[float, float]]]:
    """The best models, and both losses at the start and after each round."""
    weights, fixed = eqx.partition(jax.device_put(models), eqx.is_inexact_array)
    start = _with(start, models)

    def settings_at(weights: PyTree) -> Settings:
        return _with(start, eqx.combine(weights, fixed))

    def losses(weights: PyTree) -> tuple[float, float]:
        (recorded,) = record(passes, [settings_at(weights)])
        return score(passes, recorded), score(passes, recorded, held_out=True)

    whiteners = {
        name: _whitener(model, samples[name][0]) * (_IMU_PACE if name == "imu" else 1.0)
        for name, model in models.items()
        if isinstance(model, NoiseNetwork)
    }

    def whitened(tree: dict) -> dict:
        return tree | {name: tree[name]._times(matrix) for name, matrix in whiteners.items()}

    optimizer = optax.scale_by_adam(0.7, 0.95)
    random = np.random.default_rng(0)
    state = optimizer.init(weights)
    history = [losses(weights)]
    stalls = 0
    least = history[0][1]
    windows = windows_of(passes, start, chunks=1)
    while windows and stalls < _PATIENCE and len(history) <= _MOST_ROUNDS:
        path = [weights]
        for index in np.resize(random.permutation(len(windows)), np.clip(len(windows), *_STEPS)):
            gradient = _gradient(settings_at(path[-1]), windows[index], list(models))
            if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient)):
                step, state = optimizer.update(whitened(gradient), state)
                rate = _LEARNING_RATE / 2**stalls
                path.append(optax.tree.add_scale(path[-1], -rate, whitened(step)))
        # Each window pulls its own way. The mean over the later steps is steadier than the last.
        mean = jax.tree.map(lambda *x: sum(x) / len(x), *path[len(path) // 2 :])
        history.append(losses(mean))
        stalls += not history[-1][1] < least - _GAIN
        if history[-1][1] < least:
            weights = mean
            least = history[-1][1]
            windows = windows_of(passes, settings_at(weights), chunks=1)
        report(max(len(history) / (_MOST_ROUNDS + 2), stalls / (_PATIENCE + 1)))
    return jax.device_get(eqx.combine(weights, fixed)), history


def _whitener(network: NoiseNetwork, features: dict[str, Any]) -> np.ndarray:
    """The inverse root of the terms' second moments, in whose coordinates Adam takes its steps.

    The terms are nearly collinear, so that plain steps would need hundreds of windows.
    """
    terms = np.asarray(jax.jit(jax.vmap(network._terms))(features))
    sizes, shapes = np.linalg.eigh(terms.T @ terms / len(terms))
    return shapes / np.sqrt(sizes + _DAMPING) @ shapes.T


def _gradient(settings: Settings, window: PassWindow, names: list[str]) -> dict:
    """Of the window's loss, to the arrays of the named models."""
    # The window's own table of the receiver holds what the log showed of it.
    settings = one_form(settings.replace(gnss=window.navigator.settings.gnss))
    trained = eqx.tree_at(
        lambda settings: [settings.noise_models[name] for name in names],
        jax.tree.map(lambda _: False, settings),
        [jax.tree.map(eqx.is_inexact_array, settings.noise_models[name]) for name in names],
    )
    found = window_gradient(settings, window, trained)[1].noise_models
    return {name: found[name] for name in names}


def _with(settings: Settings, models: dict) -> Settings:
    return settings.replace(noise_models=settings.noise_models | models)


def _samples(name: str, passes: Sequence[Pass]) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The features of some of the logs' readings, and the names of the model's factors."""
    parts: list[dict] = []
    outputs: tuple[str, ...] = IMU_NOISES
    for one in passes:
        if name == "imu":
            for first, stop, steps in one.chunks():
                features = imu_features(steps, one.settings.imu)
                parts.append({key: np.asarray(x)[: stop - first] for key, x in features.items()})
        elif name in one.log.readings:
            sensor = one.log.aids[name]
            rows = one.log.readings[name]
            context = context_of(sensor, rows.context, rows.imu[:, :3])
            features = jax.vmap(sensor.features)(rows.value, rows.sigma, rows.imu, context)
            outputs = factor_names(sensor, rows.value.shape[1])
            # A sensor with channels has features for each, also for the idle ones.
            parts.append(
                {
                    key: np.asarray(x)[np.isfinite(rows.value[:, : x.shape[1]])]
                    if x.ndim > 1
                    else x
                    for key, x in features.items()
                }
            )
    whole = jax.tree.map(lambda *x: np.concatenate(x), *parts)
    count = len(next(iter(whole.values())))
    if not count:
        raise InputError(f"No noise can be learned for {name}: the logs hold no reading of it.")
    chosen = np.random.default_rng(0).permutation(count)[:_MOST_SAMPLES]
    return jax.tree.map(operator.itemgetter(chosen), whole), outputs


def describe(applied: Callable, features: dict[str, Any], outputs: tuple[str, ...]) -> Learned:
    """What a model gives for these readings, and what each feature does with the others held."""
    evaluate = jax.jit(lambda x: applied(x, len(outputs)))
    effects = {}
    held = {name: np.tile(x[:_HELD], (_GRID, 1)) for name, x in features.items()}
    for name, values in features.items():
        grid = np.linspace(np.quantile(values, 0.005), np.quantile(values, 0.995), _GRID)
        if grid[-1] > grid[0]:
            effects[name] = (
                grid,
                np.asarray(evaluate(held | {name: grid[:, None] + 0 * held[name]})),
            )
    return Learned(features, outputs, np.asarray(evaluate(features)), effects)
