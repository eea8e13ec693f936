"""Recordings and objectives, from which a loss is made for any layout of the logs."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.navigation import Settings
from gekf_jax.records import Recording
from gekf_jax.tuning.loss import Effort, Loss
from gekf_jax.tuning.objectives import AnyObjective, InnovationLikelihood, Objective
from gekf_jax.tuning.parameters import Space
from gekf_jax.tuning.programs import Method
from gekf_jax.tuning.results import Assessment, Innovations
from gekf_jax.tuning.tracks import Track, find_segments, lay_out, make_tracks


@dataclasses.dataclass(frozen=True)
class Problem:
    """`imu_rate` is the least that the IMU is thinned to for the fit (Hz); None keeps it all."""

    recordings: Sequence[Recording]
    objectives: Sequence[AnyObjective]
    space: Space
    method: Method
    imu_rate: float | None
    effort: Effort = dataclasses.field(default_factory=Effort)

    def __post_init__(self) -> None:
        if not self.objectives or not all(map(callable, self.objectives)):
            raise InputError("objective must be an objective, a function of a Trace, or a list.")
        for objective in self.objectives:
            lacking = any(recording.reference is None for recording in self.recordings)
            if isinstance(objective, Objective) and objective.needs_reference and lacking:
                raise InputError(f"{type(objective).__name__} needs a reference for every log.")

    def loss(self, x: np.ndarray) -> Loss:
        """With the logs laid out and aligned for the settings at `x`."""
        groups = self._tracks(self.space.settings(x), self.objectives, self.imu_rate)
        return Loss([track for group in groups for track in group], self.space, self.effort)

    def assess(self, settings: Settings) -> Assessment:
        """At the full rate, as `navigate` would run these settings."""
        settings = settings.per_axis()
        plain, *groups = self._tracks(settings, [InnovationLikelihood(), *self.objectives], None)
        loss = Loss([track for group in groups for track in group], self.space)
        played = loss.play(settings)
        scores = loss.score(played), loss.score(played, held_out=True)
        return Assessment(*scores, _innovations(plain, settings))

    def _tracks(
        self, settings: Settings, objectives: Sequence[AnyObjective], rate: float | None
    ) -> list[list[Track]]:
        """A list for each objective."""
        groups: list[list[Track]] = [[] for _ in objectives]
        for recording in self.recordings:
            log = lay_out(recording, settings, rate)
            segments = find_segments(log, settings, self.method)
            for group, objective in zip(groups, objectives, strict=True):
                group += make_tracks(log, segments, recording.reference, objective, self.method)
        if not all(groups):
            raise InputError(
                "Nothing is left to score: the outages or the reference miss the fixes."
            )
        return groups


def _innovations(tracks: Sequence[Track], settings: Settings) -> dict[str, Innovations]:
    parts: dict[str, list[Innovations]] = {}
    elapsed = 0.0
    for track in tracks:
        recorded, _ = track.tape.play(settings)
        first, last = track.rows["gnss_position"].time[[0, -1]]
        offset = max(elapsed - first, 0.0)
        for name, rows in track.rows.items():
            residual, covariance, dof, gate_weight = recorded[name]
            sound = np.isfinite(covariance).all(axis=(1, 2))
            inverse = np.linalg.pinv(np.where(sound[:, None, None], covariance, 0.0))
            nis = np.where(sound, np.einsum("ni,nij,nj->n", residual, inverse, residual), np.nan)
            used = (gate_weight > 0) & np.isfinite(nis)
            columns = (rows.time + offset, nis, dof, used, rows.held_out)
            real = (rows.weight > 0) & (dof > 0)
            parts.setdefault(name, []).append(Innovations(*(column[real] for column in columns)))
        elapsed = last + offset
    return {
        name: Innovations(*map(np.concatenate, zip(*pieces, strict=True)))
        for name, pieces in parts.items()
    }
