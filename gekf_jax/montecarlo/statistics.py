"""The results of a Monte Carlo study."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gekf_jax.filtering.state import Status
from gekf_jax.metrics.consistency import Consistency
from gekf_jax.montecarlo.scoring import BLOCKS
from gekf_jax.montecarlo.tally import Tally, pairs

CONFIDENCE = 0.99


class Estimate(NamedTuple):
    """A mean over runs at each time, with its 99% confidence interval."""

    mean: NDArray
    lower: NDArray
    upper: NDArray


class NotableRun(NamedTuple):
    """A run to look at again with `replay`. `failed_step` is -1 unless it failed."""

    run: int
    final_nees: float
    status: Status
    failed_step: int


@dataclasses.dataclass(frozen=True)
class BlockStatistics:
    """One state block over time. Errors are physical and SI, so that filters can be compared.

    Attributes:
        rms: the root mean square error, (time, 3): about or along north, east and down for
            attitude, position and velocity, and in body axes for the IMU's errors.
        sigma: what the filter predicts for `rms`, (time, 3).
        mean_error: the mean length of the error vector.
        coverage: the share of runs within 3σ in the filter's own errors, (time, 3); ideally 0.9973.
        nees: in the filter's own errors.
    """

    rms: NDArray
    sigma: NDArray
    mean_error: Estimate
    coverage: NDArray
    nees: Consistency


@dataclasses.dataclass(frozen=True)
class FilterStatistics:
    """One filter over time. A run that fails is left out from then on, and counted.

    Attributes:
        blocks: by name.
        nees: of all 21 errors, by the filter's own error definition.
        physical_nees: the same for the physical errors.
        nis_per_dof: over the fixes since the time before; NaN where there was none.
        failed_runs: how many failed.
        worst: up to ten runs: failed ones first, then by their final NEES.
    """

    blocks: dict[str, BlockStatistics]
    nees: Consistency
    physical_nees: Consistency
    nis_per_dof: Consistency
    failed_runs: int
    worst: tuple[NotableRun, ...]


@dataclasses.dataclass(frozen=True)
class MonteCarloResult:
    """Statistics at up to 180 times, the last of which is the end.

    Attributes:
        time: s.
        runs: how many were made.
        steps: per run.
        filters: by name.
        differences: for each pair of filters, in their order, and each block: the first's error
            length minus the second's on the same noise. Negative means the first is better.
    """

    time: NDArray
    runs: int
    steps: int
    filters: dict[str, FilterStatistics]
    differences: dict[tuple[str, str], dict[str, Estimate]]


def summarize(
    tally: Tally, names: Sequence[str], time: NDArray, runs: int, steps: int
) -> MonteCarloResult:
    sums = tally.sums
    with np.errstate(invalid="ignore", divide="ignore"):  # NaN where every run has failed
        filters = {name: _filter(tally, i, runs) for i, name in enumerate(names)}
        differences = {
            (names[i], names[j]): {
                block: _estimate(
                    sums["pair_gap"][:, p, b],
                    sums["pair_gap_squared"][:, p, b],
                    sums["pair_runs"][:, p],
                )
                for b, block in enumerate(BLOCKS)
            }
            for p, (i, j) in enumerate(pairs(len(names)))
        }
    return MonteCarloResult(time, runs, steps, filters, differences)


def _filter(tally: Tally, index: int, runs: int) -> FilterStatistics:
    sums = {name: value[:, index] for name, value in tally.sums.items() if "pair" not in name}
    alive = sums["runs"]
    mean = {name: (value.T / alive).T for name, value in sums.items()}
    blocks = {
        name: BlockStatistics(
            rms=np.sqrt(mean["error_squared"][:, b]),
            sigma=np.sqrt(mean["sigma_squared"][:, b]),
            mean_error=_estimate(sums["size"][:, b], sums["error_squared"][:, b].sum(-1), alive),
            coverage=mean["covered"][:, b],
            nees=Consistency.of(mean["block_nees"][:, b], mean["block_dof"][:, b], alive),
        )
        for b, name in enumerate(BLOCKS)
    }
    return FilterStatistics(
        blocks,
        nees=Consistency.of(mean["nees"], mean["dof"], alive),
        physical_nees=Consistency.of(mean["physical_nees"], mean["dof"], alive),
        nis_per_dof=Consistency.of(
            sums["nis"] / sums["nis_dof"], np.ones_like(alive), sums["nis_dof"]
        ),
        failed_runs=runs - int(alive[-1]),
        worst=tuple(
            NotableRun(int(run), float(nees), Status(int(status)), int(step))
            for run, nees, status, step in tally.notable[index]
            if run >= 0
        ),
    )


def _estimate(total: NDArray, squares: NDArray, count: NDArray) -> Estimate:
    from scipy.special import stdtrit  # slow to import

    mean = total / count
    variance = np.maximum(squares - total * mean, 0) / (count - 1)
    margin = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * np.sqrt(variance / count)
    return Estimate(mean, mean - margin, mean + margin)
