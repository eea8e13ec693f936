"""Sums over runs, and a few numbers of each run. They add in any order."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from gekf_jax.filtering.state import Status
from gekf_jax.montecarlo.scoring import Score, quantities

NAMED_RUNS = 10


class RunRows(NamedTuple):
    """A row for each filter and run. A run's errors are NaN from its failure on.

    Attributes:
        ending: its index, final NEES, status and failed step.
        final: each of the `QUANTITIES` at the end.
        outages: the horizontal error at the end of each outage.
        requirements: the error that each requirement limits.
    """

    ending: Float[NDArray, "filters runs 4"]
    final: Float[NDArray, "filters runs 5"]
    outages: Float[NDArray, "filters runs outages"]
    requirements: Float[NDArray, "filters runs requirements"]

    @classmethod
    def joined(cls, parts: Sequence["RunRows"]) -> "RunRows":
        return cls(*(np.concatenate(columns, axis=1) for columns in zip(*parts, strict=True)))


@dataclasses.dataclass(frozen=True)
class Tally:
    """What some runs of a campaign came to.

    Attributes:
        sums: by name, with leading axes (time, filter), or (time, pair of filters).
        notable: (filter, `NAMED_RUNS`, 4): the index, final NEES, status and failed step of the
            failed runs and then of those with the largest NEES. Unused rows have index -1.
        rows: chunk by chunk. Runs from a checkpoint of format 1 or 2 have none.
    """

    sums: Mapping[str, NDArray]
    notable: NDArray
    rows: tuple[RunRows, ...] = ()

    def __add__(self, other: "Tally") -> "Tally":
        sums = {name: value + other.sums[name] for name, value in self.sums.items()}
        notable = worst_first(np.concatenate([self.notable, other.notable], axis=1))
        return Tally(sums, notable, self.rows + other.rows)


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


class Ledger(NamedTuple):
    """What is kept of one run from one scored step to the next, with an entry for each filter.

    Attributes:
        status: its first failure, if any.
        failed_step: where that came, or -1.
        nis: the sum so far.
        dof: the degrees of freedom of that sum.
        nees: at the latest scored step.
    """

    status: Float[Any, " filters"]
    failed_step: Float[Any, " filters"]
    nis: Float[Any, " filters"]
    dof: Float[Any, " filters"]
    nees: Float[Any, " filters"]


class Account(NamedTuple):
    """One run at one time.

    Attributes:
        ledger: the new one.
        terms: to add up. They are zero for a failed run.
        sizes: the length of each block's error; NaN for a failed run.
        quantities: likewise, those that a requirement may limit.
    """

    ledger: Ledger
    terms: dict[str, Array]
    sizes: Float[Array, "filters blocks"]
    quantities: Float[Array, "filters 5"]


def account(
    blocks: Float[Array, "n blocks"],
    taken: Array,
    counted: Array,
    old: Ledger,
    scores: Sequence[tuple[Score, Array]],
) -> Account:
    """One run's part in the sums at one time.

    Args:
        blocks: 1 where an error belongs to a block.
        taken: how many steps have been taken.
        counted: False for a run that only fills up its chunk.
        old: the run's ledger.
        scores: for each filter, the score; and the NIS, its degrees, the status and failed step.
    """
    score, counts = jax.tree.map(lambda *rows: jnp.stack(rows), *scores)
    nis, dof, status, step = counts.T
    # Only the NEES's Cholesky factor shows a covariance that has turned indefinite.
    indefinite = (status == Status.OK) & ~jnp.isfinite(score.nees)
    healthy = old.status == Status.OK
    status = jnp.where(healthy, jnp.where(indefinite, Status.NEGATIVE_VARIANCE, status), old.status)
    step = jnp.where(healthy, jnp.where(indefinite, taken - 1, step), old.failed_step)
    alive = counted & (status == Status.OK)
    uncertain = score.own_sigma > 0
    size = jnp.sqrt(score.error**2 @ blocks)
    terms = {
        "runs": alive,
        "error_squared": score.error**2,
        "sigma_squared": score.sigma**2,
        "covered": (jnp.abs(score.own_error) <= 3 * score.own_sigma) | ~uncertain,
        "size": size,
        "nees": score.nees,
        "physical_nees": score.physical_nees,
        "dof": (score.sigma > 0).sum(axis=-1),
        "block_nees": score.block_nees,
        "block_dof": uncertain @ blocks,
        "nis": nis - old.nis,
        "nis_dof": dof - old.dof,
    }
    first, second = np.array(pairs(len(alive)), int).reshape(-1, 2).T
    gap = size[first] - size[second]
    both = alive[first] & alive[second]
    paired = {"pair_runs": both, "pair_gap": gap, "pair_gap_squared": gap**2}
    terms = _only(alive, terms) | _only(both, paired)
    return Account(
        Ledger(status, step, nis, dof, score.nees),
        terms,
        jnp.where(alive[:, None], size, np.nan),
        jnp.where(alive[:, None], jax.vmap(quantities)(score.error), np.nan),
    )


def _only(mask: Array, terms: Mapping[str, Array]) -> dict[str, Array]:
    return {name: jnp.where(mask, term.T.astype(float), 0.0).T for name, term in terms.items()}
