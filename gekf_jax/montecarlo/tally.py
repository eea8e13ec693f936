"""Sums over runs. Their size does not depend on the number of runs, and they add in any order."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gekf_jax.filtering.state import Status
from gekf_jax.montecarlo.scoring import Score

NAMED_RUNS = 10


@dataclasses.dataclass(frozen=True)
class Tally:
    """What some runs of a campaign came to.

    Attributes:
        sums: by name, with leading axes (time, filter), or (time, pair of filters).
        notable: (filter, `NAMED_RUNS`, 4): the index, final NEES, status and failed step of the
            failed runs and then of those with the largest NEES. Unused rows have index -1.
    """

    sums: Mapping[str, NDArray]
    notable: NDArray

    def __add__(self, other: "Tally") -> "Tally":
        sums = {name: value + other.sums[name] for name, value in self.sums.items()}
        return Tally(sums, worst_first(np.concatenate([self.notable, other.notable], axis=1)))


def from_format_1(tally: Tally, present: NDArray) -> Tally:
    """A tally that had seven blocks of three, and only the `present` ones of today's times."""

    def upgraded(old: NDArray) -> NDArray:
        old = old.reshape(*old.shape[:2], 21) if old.ndim == 4 else old
        new = np.zeros((len(present), *old.shape[1:]))
        new[present] = old
        return new

    return Tally({name: upgraded(value) for name, value in tally.sums.items()}, tally.notable)


def worst_first(runs: NDArray) -> NDArray:
    """The rows of `Tally.notable`, out of any number of such rows."""
    runs = np.pad(runs, ((0, 0), (0, NAMED_RUNS), (0, 0)), constant_values=-1)
    index, nees, status, _ = np.moveaxis(runs, -1, 0)
    order = np.lexsort((index, -np.where(status > Status.OK, np.inf, nees)), axis=-1)
    return np.take_along_axis(runs, order[:, :NAMED_RUNS, None], axis=1)


def pairs(count: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(count), 2))


def error_sizes(score: Score, starts: Sequence[int]) -> NDArray:
    """The length of each block's error. `starts` holds each block's first row."""
    return np.sqrt(np.add.reduceat(score.error**2, starts, axis=-1))


def sum_over_runs(
    score: Score, starts: Sequence[int], nis: NDArray, dof: NDArray, alive: NDArray
) -> dict[str, NDArray]:
    """One time's sums. Every array has leading axes (filter, run)."""
    size = error_sizes(score, starts)
    uncertain = score.own_sigma > 0
    terms: dict[str, Any] = {
        "runs": alive,
        "error_squared": score.error**2,
        "sigma_squared": score.sigma**2,
        "covered": (np.abs(score.own_error) <= 3 * score.own_sigma) | ~uncertain,
        "size": size,
        "nees": score.nees,
        "physical_nees": score.physical_nees,
        "dof": (score.sigma > 0).sum(axis=-1),
        "block_nees": score.block_nees,
        "block_dof": np.add.reduceat(1 * uncertain, starts, axis=-1),
        "nis": nis,
        "nis_dof": dof,
    }
    first, second = np.array(pairs(len(alive)), int).reshape(-1, 2).T
    gap, both = size[first] - size[second], alive[first] & alive[second]
    paired = {"pair_runs": both, "pair_gap": gap, "pair_gap_squared": gap**2}
    return _sum_where(alive, terms) | _sum_where(both, paired)


def _sum_where(mask: NDArray, terms: Mapping[str, NDArray]) -> dict[str, NDArray]:
    return {
        name: np.sum(term, axis=1, dtype=float, where=mask[(..., *[None] * (term.ndim - 2))])
        for name, term in terms.items()
    }
