"""The loss as a function of the coordinates: its value, its gradient and its curvature."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from gekf_jax.navigation import Settings
from gekf_jax.runtime import available_cores
from gekf_jax.tuning.objectives import AnyObjective, Objective, Residuals, Trace
from gekf_jax.tuning.parameters import PRIOR_SIGMA, Space
from gekf_jax.tuning.tracks import Track

# The step of the finite differences, well above the nanometre to which an ECEF position rounds.
_NUDGE = 1e-4
# Scores are summed over this many spans of time, which are taken to be independent.
_SPANS = 40
_MOST_THREADS = 4


@dataclasses.dataclass
class Effort:
    """How often the filter has gone through the data, forward and back."""

    runs: float = 0
    gradients: float = 0


class Played(NamedTuple):
    recorded: dict[str, Any]
    runs: list


class Point(NamedTuple):
    """Coordinates, and the loss there with the prior's part: infinite if the filter failed."""

    x: np.ndarray
    value: float
    played: list[Played]


class Curvature(NamedTuple):
    """The loss's second derivatives, and two estimates of its gradient's covariance.

    Attributes:
        expected: if the model holds.
        observed: from the scatter between spans of the log.
    """

    hessian: np.ndarray
    expected: np.ndarray
    observed: np.ndarray

    def sigma(self) -> np.ndarray:
        """Of each coordinate at the optimum: the larger of the two sandwich estimates."""
        inverse = np.linalg.inv(self.hessian)
        spreads = (np.diag(inverse @ middle @ inverse) for middle in self[1:])
        return np.sqrt(np.maximum(*spreads))


@dataclasses.dataclass(frozen=True)
class Loss:
    """The sum of the tracks' objectives over the rows that are not held out, plus the prior.

    Attributes:
        share: what part of all the data the tracks are, which scales the prior to match.
    """

    tracks: Sequence[Track]
    space: Space
    effort: Effort = dataclasses.field(default_factory=Effort)
    share: float = 1.0

    def at(self, x: np.ndarray) -> Point:
        played = self.play(self.space.settings(x))
        prior = self.share * float(x @ x) / PRIOR_SIGMA**2 / 2
        return Point(x, self.score(played) + prior, played)

    def best(self, candidates: Iterable[np.ndarray]) -> Point:
        return min(_in_parallel(self.at, candidates), key=lambda point: point.value)

    def play(self, settings: Settings) -> list[Played]:
        self.effort.runs += self.share
        return [Played(*track.tape.play(settings)) for track in self.tracks]

    def score(self, played: list[Played], *, held_out: bool = False) -> float:
        if any(one.runs[-1].status != 0 for one in played):
            return np.inf
        total = sum(
            float(_evaluate(track.objective, track.trace(one.recorded, held_out)))
            for track, one in zip(self.tracks, played, strict=True)
        )
        return total if np.isfinite(total) else np.inf

    def gradient(self, point: Point) -> np.ndarray:
        settings = self.space.settings(point.x)

        def rewind(pair: tuple[Track, Played]) -> np.ndarray:
            track, (recorded, runs) = pair
            trace = jax.device_get(_slopes(track.objective, track.trace(recorded, False)))
            slopes: dict[str, Any] = {name: rows[1:5] for name, rows in trace.innovations.items()}
            if trace.estimates is not None:
                slopes["estimate"] = trace.estimates[1:3]
            return self.space.gradient(settings, track.tape.rewind(settings, runs, slopes))

        self.effort.gradients += self.share
        parts = _in_parallel(rewind, zip(self.tracks, point.played, strict=True))
        return np.sum(parts, axis=0) + self.share * point.x / PRIOR_SIGMA**2

    def curvature(self, point: Point) -> Curvature:
        """Fisher's information for an `Objective`; for a function, differences of the gradient."""
        size = len(self.space)
        total = np.tile(self.share * np.eye(size) / PRIOR_SIGMA**2, (3, 1, 1))
        self.effort.runs += self.share * size
        for track, played in zip(self.tracks, point.played, strict=True):
            if isinstance(track.objective, Objective):
                total += _information(track, track.objective, played, self.space, point.x)
            else:
                total += self._hessian(track, point.x)
        # Positive definite in spite of rounding, however far apart its entries are.
        return Curvature(*total * (1 + 1e-10 * np.eye(size)))

    def _hessian(self, track: Track, x: np.ndarray) -> np.ndarray:
        alone = Loss([track], self.space, share=0.0)
        nudges = np.vstack([0 * x, _NUDGE * np.eye(len(x))])
        here, *nudged = (alone.gradient(alone.at(x + nudge)) for nudge in nudges)
        self.effort.gradients += self.share * len(nudges)
        rows = np.nan_to_num((np.array(nudged) - here) / _NUDGE, posinf=0.0, neginf=0.0)
        values, vectors = np.linalg.eigh((rows + rows.T) / 2)
        return (vectors * np.abs(values)) @ vectors.T


def _information(
    track: Track, objective: Objective, played: Played, space: Space, x: np.ndarray
) -> np.ndarray:
    """The three matrices of `Curvature`, from how each residual and its covariance move."""

    def residuals(recorded: dict[str, Any]) -> dict[str, Residuals]:
        return jax.device_get(_residuals(objective, track.trace(recorded, False)))

    def nudged(nudge: np.ndarray) -> dict[str, Residuals]:
        return residuals(track.tape.play(space.settings(x + nudge))[0])

    others = _in_parallel(nudged, _NUDGE * np.eye(len(x)))
    hessian, expected = np.zeros((2, len(x), len(x)))
    scores, here = np.zeros((_SPANS, len(x))), residuals(played.recorded)
    ends = np.concatenate([rows.time[[0, -1]] for rows in here.values()])
    for name, rows in here.items():
        whiten = np.linalg.inv(np.linalg.cholesky(rows.covariance))
        z = np.einsum("nij,nj->ni", whiten, rows.residual)
        moved = np.array([other[name].residual - rows.residual for other in others])
        grown = np.array([other[name].covariance - rows.covariance for other in others])
        a = _sound(np.einsum("nij,pnj->pni", whiten, moved) / _NUDGE)
        B = _sound(whiten @ grown @ whiten.swapaxes(1, 2) / _NUDGE)
        trust = np.asarray(_trust(objective, np.sum(z**2, axis=1), rows.dof))
        features = np.concatenate([a, B.reshape(*a.shape[:2], -1) / np.sqrt(2)], axis=2)
        # A weight above one repeats a row; one below shares a row's worth among correlated rows.
        spread = np.maximum(rows.weight, rows.weight**2)
        for matrix, weight in [(hessian, rows.weight), (expected, spread)]:
            flat = (features * np.sqrt(weight * trust)[:, None]).reshape(len(x), -1)
            matrix += flat @ flat.T
        pull = np.einsum("pni,ni->pn", a - np.einsum("pnij,nj->pni", B, z) / 2, z)
        score = rows.weight * (trust * pull + np.einsum("pnii->pn", B) / 2)
        span = (rows.time - ends.min()) / (np.ptp(ends) + 1e-9) * _SPANS
        np.add.at(scores, span.astype(int), score.T)
    return np.array([hessian, expected, scores.T @ scores])


def _sound(slopes: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(slopes), slopes, 0.0)


def _in_parallel(function: Callable, items: Iterable) -> list:
    """A compiled run releases the interpreter, so threads put the other cores to use."""
    with ThreadPoolExecutor(min(available_cores(), _MOST_THREADS)) as pool:
        return list(pool.map(function, items))


@eqx.filter_jit
def _evaluate(objective: AnyObjective, trace: Trace) -> jax.Array:
    return objective(trace)


@eqx.filter_jit
def _slopes(objective: AnyObjective, trace: Trace) -> Trace:
    return jax.grad(objective)(trace)


@eqx.filter_jit
def _residuals(objective: Objective, trace: Trace) -> dict[str, Residuals]:
    return objective.residuals(trace)


@eqx.filter_jit
def _trust(objective: Objective, nis: Any, dof: Any) -> jax.Array:
    """The weight that the cost gives each residual: 1 for a Gaussian, near 0 for an outlier."""
    return 2 * jax.grad(lambda nis: objective.cost(nis, dof).sum())(nis)
