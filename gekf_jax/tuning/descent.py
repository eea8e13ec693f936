"""The optimisers. None moves to a point where the filter fails."""

import math
from collections.abc import Callable

import jax
import numpy as np
import optax

from gekf_jax.navigation.chunks import CHUNK
from gekf_jax.tuning.loss import Loss, Point

Record = Callable[[Point], None]

# A step that promises less than this (in the loss's unit, nats for a likelihood) is not taken.
TOLERANCE = 0.01
# The furthest that one step moves any coordinate.
_REACH = 1.5
_HALVINGS = 5
# A negative log-likelihood rises this much at a one-sided 95% limit.
_ALLOWANCE = 1.35
# Fixes that a receiver has smoothed seem to have no noise, and each small jump then trips the gate.
# Their sigma may cost this much more for each fix, as a sigma that is a quarter too large does.
_ALLOWANCE_PER_FIX = 0.05
_WINDOW_CHUNKS = 8192 // CHUNK
_LEARNING_RATE = 0.2


def survey(loss: Loss, point: Point) -> Point:
    """Find the order of magnitude. Far too little noise loses the fixes, and so the slope."""
    factors = loss.space.is_factor
    of_imu = factors & np.array([p.table == "imu" for p in loss.space.parameters])
    usual = loss.space.defaults()
    point = _better(point, loss.best([usual, usual * of_imu, usual * ~of_imu]))
    for group in (factors, of_imu, factors & ~of_imu):
        if group.any():
            shifts = [point.x + group * math.log(factor) for factor in (1 / 25, 1 / 5, 5, 25)]
            point = _better(point, loss.best(shifts))
    return point


def escape(loss: Loss, point: Point, flat: np.ndarray) -> Point:
    """Try raising each `flat` factor: a noise that is far too small to matter has no slope."""
    for direction in np.eye(len(flat))[flat & loss.space.is_factor & (point.x < 1)]:
        trial = loss.best(point.x + direction * math.log(factor) for factor in (6, 30))
        point = trial if trial.value < point.value - 10 * TOLERANCE else point
    return point


def err_high(loss: Loss, point: Point, flat: np.ndarray) -> Point:
    """Raise each `flat` factor that fell back towards its start, as far as the data allow.

    Too little noise makes a filter overconfident and its gate brittle; too much costs little.
    """
    for index in np.flatnonzero(flat & loss.space.is_factor & (point.x < 0)):
        of_fixes = loss.space.parameters[index].name.startswith("gnss.position_sigma")
        limit = point.value + _ALLOWANCE + of_fixes * _ALLOWANCE_PER_FIX * _scored_fixes(loss)
        x, high = point.x.copy(), 0.0
        x[index] = high
        for _ in range(_HALVINGS):
            if (trial := loss.at(x.copy())).value <= limit:
                point = trial
            else:
                high = x[index]
            if point.x[index] == 0:
                break
            x[index] = (point.x[index] + high) / 2
    return point


def lbfgs(
    loss: Loss, point: Point, hessian: np.ndarray, steps: int, record: Record
) -> tuple[Point, bool]:
    """Up to `steps` steps in coordinates that `hessian` whitens, and whether they converged."""
    gradient = loss.gradient(point)
    if not np.isfinite(gradient).all():
        return point, False
    root = np.linalg.cholesky(_damped(hessian, gradient))
    to_x = np.linalg.inv(root).T
    state = _memory().init(point.x)
    for _ in range(steps):
        whitened, state = _direction(to_x.T @ gradient, state, root.T @ point.x)
        step = -to_x @ np.asarray(whitened)
        if not step @ gradient < 0:  # the remembered curvature is negative
            step, state = -to_x @ to_x.T @ gradient, _memory().init(point.x)
        if max(-step @ gradient, gradient @ np.linalg.solve(hessian, gradient)) < 2 * TOLERANCE:
            return point, True
        step *= min(1.0, _REACH / np.abs(step).max())
        for _ in range(_HALVINGS):
            trial = loss.at(point.x + step)
            lower = trial.value < point.value + 1e-4 * (step @ gradient)
            if lower and np.isfinite(slope := loss.gradient(trial)).all():
                break
            step /= 3
        else:
            return point, False
        point, gradient = trial, slope
        record(point)
    return point, False


def adam(
    loss: Loss, point: Point, steps: int, record: Record, random: np.random.Generator
) -> Point:
    """Each step follows the gradient of one window, which starts from `point`'s belief there."""
    windows = [
        track.window(first, first + _WINDOW_CHUNKS, played.runs[first])
        for track, played in zip(loss.tracks, point.played, strict=True)
        for first in range(0, len(track.tape.chunks), _WINDOW_CHUNKS)
    ]
    windows = [window for window in windows if window.rows.keys() >= _needed(loss)] or windows
    optimizer = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps), b1=0.7, b2=0.95)
    x, state = point.x, optimizer.init(point.x)
    for index in np.resize(random.permutation(len(windows)), steps):
        window = Loss([windows[index]], loss.space, loss.effort, 1 / len(windows))
        here = window.at(x)
        if np.isfinite(here.value) and np.isfinite(gradient := window.gradient(here)).all():
            change, state = optimizer.update(gradient, state)
            x = x + np.asarray(change)
    point = _better(point, loss.at(x))
    record(point)
    return point


def _scored_fixes(loss: Loss) -> int:
    fixes = (track.rows["gnss_position"] for track in loss.tracks)
    return sum(int(np.count_nonzero(rows.weight * ~rows.held_out)) for rows in fixes)


def _needed(loss: Loss) -> set[str]:
    """The rows that every track has, and that an objective may therefore count on."""
    return set.intersection(*(set(track.rows) for track in loss.tracks))


def _better(old: Point, new: Point) -> Point:
    return new if new.value < old.value else old


def _damped(hessian: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Stiffened until Newton's step is within reach, so that flat directions do not dominate."""
    damping, identity = 0.0, np.eye(len(gradient))
    while np.abs(np.linalg.solve(hessian + damping * identity, gradient)).max() > _REACH:
        damping = max(2 * damping, 0.05)
    return hessian + damping * identity


def _memory() -> optax.GradientTransformation:
    return optax.scale_by_lbfgs(scale_init_precond=False)


@jax.jit
def _direction(gradient: np.ndarray, state: optax.OptState, x: np.ndarray) -> tuple:
    return _memory().update(gradient, state, x)
