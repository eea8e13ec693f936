"""The results of a Monte Carlo study."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gekf_jax.filtering.state import Status
from gekf_jax.metrics.consistency import Consistency
from gekf_jax.montecarlo.plan import Plan
from gekf_jax.montecarlo.tally import RunRows, Tally, pairs
from gekf_jax.montecarlo.verdicts import Compliance, RunErrors, interval_text, judge, largest_first
from gekf_jax.navigation.columns import state_columns
from gekf_jax.sensors.states import Display, rows_of
from gekf_jax.simulation.requirements import QUANTITIES
from gekf_jax.tables import Columns, Summary, Tabular

CONFIDENCE = 0.99


class Estimate(NamedTuple):
    """A mean over runs at each time, with its 99% confidence interval.

    Attributes:
        mean: shape (times,), like the others.
        lower: the lower end of the interval.
        upper: its upper end.
    """

    mean: NDArray
    lower: NDArray
    upper: NDArray


class NotableRun(NamedTuple):
    """A run to look at again with `replay`.

    Attributes:
        run: its index.
        final_nees: its NEES at the end.
        status: how it ended.
        failed_step: the first step that failed, or -1.
    """

    run: int
    final_nees: float
    status: Status
    failed_step: int


class OutageStatistics(NamedTuple):
    """A GNSS outage, at its last step before a fix.

    Attributes:
        start: s.
        seconds: its length.
        time: of that step, s.
        horizontal_rms: the root mean square of the horizontal error, m.
        horizontal_sigma: what the filter predicts for that, m.
    """

    start: float
    seconds: float
    time: float
    horizontal_rms: float
    horizontal_sigma: float


@dataclasses.dataclass(frozen=True)
class BlockStatistics:
    """One state block over time. Errors are physical and SI, so that filters can be compared.

    Attributes:
        rms: the root mean square error, (time, k): about or along north, east and down for
            attitude, position and velocity, and in body axes for the IMU's errors.
        sigma: what the filter predicts for `rms`, (time, k).
        mean_error: the mean length of the error vector.
        coverage: the share of runs within 3σ in the filter's own errors, (time, k); ideally 0.9973.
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
        nees: of all the errors, by the filter's own error definition.
        physical_nees: the same for the physical errors.
        nis_per_dof: over the readings since the time before; NaN where there was none.
        failed_runs: how many failed.
        worst: up to ten runs: failed ones first, then by how near they come to any requirement's
            limit or how far beyond it, or with no requirements by their final NEES.
        outages: for each GNSS outage within the run.
        errors: those of each run, for `metrics.percentile`.
        requirements: a verdict on each of the scenario's.
    """

    blocks: dict[str, BlockStatistics]
    nees: Consistency
    physical_nees: Consistency
    nis_per_dof: Consistency
    failed_runs: int
    worst: tuple[NotableRun, ...]
    outages: tuple[OutageStatistics, ...]
    errors: RunErrors
    requirements: tuple[Compliance, ...]


@dataclasses.dataclass(frozen=True)
class MonteCarloResult(Tabular):
    """Statistics at up to 180 evenly spread times, at outages' ends and at requirements' times.

    `to_polars` and `to_pandas` give the columns of statistics.csv: a row for each filter and time.

    Attributes:
        time: s.
        runs: how many were made.
        steps: per run.
        filters: by name.
        differences: for each pair of filters, in their order, and each block: the first's error
            length minus the second's on the same noise. Negative means the first is better.
        warnings: what the study left out of its scenario or its settings.
        displays: by block, its title, unit and components in files and reports.
        regular: picks the evenly spread times out of `time`.
        baseline_differences: in a `sweep`, by filter and block, the error length here minus that
            at the grid's first point, on the same draws. NaN at times that that point lacks.
    """

    time: NDArray
    runs: int
    steps: int
    filters: dict[str, FilterStatistics]
    differences: dict[tuple[str, str], dict[str, Estimate]]
    warnings: tuple[str, ...]
    displays: dict[str, Display] = dataclasses.field(repr=False)
    regular: NDArray = dataclasses.field(repr=False)
    baseline_differences: dict[str, dict[str, Estimate]] = dataclasses.field(default_factory=dict)

    def _columns(self) -> Columns:
        tables = []
        for name, stats in self.filters.items():
            table = {"filter": np.full(len(self.time), name), "time_s": self.time}
            for key, test in {"nees": stats.nees, "nis_per_dof": stats.nis_per_dof}.items():
                table |= {key: test.mean, f"{key}_lower": test.lower, f"{key}_upper": test.upper}
            for key, block in stats.blocks.items():
                table |= state_columns(self.displays[key], block.rms, "rms_")
                table |= state_columns(self.displays[key], block.sigma, "sigma_")
                table |= {f"nees_{key}": block.nees.mean, f"coverage_{key}": block.coverage.mean(1)}
            tables.append(table)
        return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}

    def _summary(self) -> Summary:
        shown = {name: self.displays[name] for name in ("attitude", "position", "velocity")}
        rows = [
            (
                name,
                stats.failed_runs,
                stats.nees.mean[-1],
                f"{stats.nees.lower[-1]:.1f} to {stats.nees.upper[-1]:.1f}",
                *(np.linalg.norm(stats.blocks[k].rms[-1]) * d.scale for k, d in shown.items()),
            )
            for name, stats in self.filters.items()
        ]
        outages = [
            f"{name} ends the outage at {one.start:g} s with a horizontal error of "
            f"{one.horizontal_rms:.3g} m RMS, and predicts {one.horizontal_sigma:.3g} m.\n"
            for name, stats in self.filters.items()
            for one in stats.outages
        ]
        verdicts = [
            f"{name}, {one.requirement}: {one.verdict}, with {interval_text(one)}.\n"
            for name, stats in self.filters.items()
            for one in stats.requirements
        ]
        header = ("Filter", "Failed", "NEES", "99% bounds", *(d.label for d in shown.values()))
        text = f"{self.runs:,} runs of {self.time[-1]:g} s.\n{''.join(outages + verdicts)}"
        text += "Mean NEES and RMS errors at the end:"
        return Summary(text, header, rows, self.warnings)


def summarize(
    tally: Tally,
    names: Sequence[str],
    blocks: dict[str, Display],
    plan: Plan,
    runs: int,
) -> MonteCarloResult:
    line = plan.timeline
    widths = 4, len(QUANTITIES), len(line.outage_ends), len(line.required)
    nothing = RunRows(*(np.zeros((len(names), 0, width)) for width in widths))
    rows = RunRows.joined([nothing, *tally.rows])
    warnings = plan.warnings
    lacking = runs - rows.ending.shape[1]
    if lacking:
        warnings += (
            f"{lacking} of the {runs} runs came from a checkpoint of an older format, which holds "
            "no errors of single runs. The percentiles and runs.csv lack them; all else is whole.",
        )
    gaps = [tally.sums[f"pair_{key}"] for key in ("gap", "gap_squared")]
    with np.errstate(invalid="ignore", divide="ignore"):  # NaN where every run has failed
        filters = {
            name: _filter(tally, rows, i, blocks, plan, runs) for i, name in enumerate(names)
        }
    differences = {
        (names[i], names[j]): {
            block: estimate(gaps[0][:, p, b], gaps[1][:, p, b], tally.sums["pair_runs"][:, p])
            for b, block in enumerate(blocks)
        }
        for p, (i, j) in enumerate(pairs(len(names)))
    }
    regular = np.isin(line.scored, line.regular)
    return MonteCarloResult(
        line.time, runs, line.steps, filters, differences, warnings, blocks, regular
    )


def _filter(
    tally: Tally, each: RunRows, index: int, displays: dict[str, Display], plan: Plan, runs: int
) -> FilterStatistics:
    line = plan.timeline
    sums = {name: value[:, index] for name, value in tally.sums.items() if "pair" not in name}
    alive = sums["runs"]
    mean = {name: (value.T / alive).T for name, value in sums.items()}
    blocks = {
        name: BlockStatistics(
            rms=np.sqrt(mean["error_squared"][:, rows]),
            sigma=np.sqrt(mean["sigma_squared"][:, rows]),
            mean_error=estimate(sums["size"][:, b], sums["error_squared"][:, rows].sum(-1), alive),
            coverage=mean["covered"][:, rows],
            nees=Consistency.of(mean["block_nees"][:, b], mean["block_dof"][:, b], alive),
        )
        for b, (name, rows) in enumerate(rows_of(displays).items())
    }
    position = blocks["position"]
    outages = []
    for outage, step in line.outage_ends.items():
        row = np.searchsorted(line.scored, step)
        level = (math.hypot(*values[row, :2]) for values in (position.rms, position.sigma))
        outages.append(OutageStatistics(*outage, float(line.time[row]), *level))
    ending, final, at_outages, limited = (columns[index] for columns in each)
    by_quantity = dict(zip(QUANTITIES, final.T, strict=True))
    errors = RunErrors(ending[:, 0].astype(int), by_quantity, at_outages, limited)
    requirements = plan.scenario.requirements
    notable = tally.notable[index]
    if requirements:
        nearness = np.max(limited / [one.below for one in requirements], axis=1)
        notable = ending[largest_first(np.where(ending[:, 2] == Status.OK, nearness, np.nan))]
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
            for run, nees, status, step in notable
            if run >= 0
        ),
        outages=tuple(outages),
        errors=errors,
        requirements=tuple(
            judge(one, errors.run, own) for one, own in zip(requirements, limited.T, strict=True)
        ),
    )


@np.errstate(invalid="ignore", divide="ignore")
def estimate(total: NDArray, squares: NDArray, count: NDArray) -> Estimate:
    """From the sum of `count` values, and that of their squares."""
    from scipy.special import stdtrit  # slow to import

    mean = total / count
    variance = np.maximum(squares - total * mean, 0) / (count - 1)
    margin = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * np.sqrt(variance / count)
    return Estimate(mean, mean - margin, mean + margin)
