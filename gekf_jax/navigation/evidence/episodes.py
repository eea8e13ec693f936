"""Where an aid and the filter disagree, by Page's cumulative sums. They do not say who is wrong."""

import math
from typing import NamedTuple

import numpy as np

from gekf_jax.navigation.evidence.outcome import MARGIN, MEMORY, Outcome, Residuals

# One reading adds at most this to a sum. A lone outlier is the gate's business.
_MOST = MARGIN / 3.5


class Episode(NamedTuple):
    """From `start` to `end` (s), with the log likelihood ratio that stands out there."""

    start: float
    end: float
    strength: float


def episodes(outcome: Outcome, reach: float) -> list[Episode]:
    """Of all the aids, the strongest first. Those within `reach` (s) of each other are joined."""
    found: list[Episode] = []
    for name in outcome.residuals:
        rows = outcome.kept(name)
        found += of_scatter(rows)
        if name in outcome.measured:
            found += of_shift(rows)
    return sorted(joined(found, reach), key=lambda episode: -episode.strength)


def joined(found: list[Episode], reach: float) -> list[Episode]:
    """In order of time, with those that are within `reach` (s) of each other made one."""
    apart: list[Episode] = []
    for episode in sorted(found):
        if apart and episode.start <= apart[-1].end + reach:
            last = apart.pop()
            end = max(last.end, episode.end)
            episode = Episode(last.start, end, last.strength + episode.strength)
        apart.append(episode)
    return apart


def onsets(outcome: Outcome, episode: Episode) -> list[float]:
    """Its start, and where it first nears its worst, if a milder misfit came before that."""
    edges = np.arange(episode.start, episode.end + 2.0)
    misfit = np.zeros(len(edges) - 1)
    for name in outcome.measured:
        rows = outcome.kept(name)
        misfit += np.histogram(rows.time, edges, weights=np.fmin(rows.nis, 3 * MARGIN))[0]
    sharp = float(edges[np.argmax(misfit >= misfit.max() / 2)])
    return [episode.start, sharp] if sharp > episode.start + MEMORY else [episode.start]


def of_scatter(rows: Residuals) -> list[Episode]:
    """Where the residuals have twice their sigmas."""
    ratios = 3 / 8 * np.nan_to_num(rows.nis, nan=np.inf) - rows.dof * math.log(2)
    return _excursions(rows.time, ratios)


def of_shift(rows: Residuals) -> list[Episode]:
    """Where the mean of some component is one sigma off."""
    found = []
    for scaled in rows.scaled.T:
        for sign in (-1, 1):
            found += _excursions(rows.time, sign * scaled - 0.5)
    return found


def _excursions(time: np.ndarray, ratios: np.ndarray) -> list[Episode]:
    """From where the sum of the log likelihood ratios leaves its floor, to where it peaks."""
    total = np.cumsum(np.append(0.0, np.minimum(ratios, _MOST)))
    height = total - np.minimum.accumulate(total)
    floors = np.append(np.flatnonzero(height == 0), len(height))
    found = []
    for index in np.flatnonzero(np.maximum.reduceat(height, floors[:-1]) > MARGIN):
        first, stop = floors[index : index + 2]
        peak = first + height[first:stop].argmax()
        found.append(Episode(time[first], time[peak - 1], height[peak]))
    return found
