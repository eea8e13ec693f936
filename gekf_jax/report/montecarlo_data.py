"""A Monte Carlo study's numbers, laid out for summary.json and CSV."""

from typing import Any

import numpy as np

from gekf_jax.metrics.consistency import Consistency
from gekf_jax.montecarlo.statistics import FilterStatistics, MonteCarloResult
from gekf_jax.montecarlo.verdicts import run_columns
from gekf_jax.report.requirements import outage_summaries, requirement_summaries
from gekf_jax.simulation import Scenario
from gekf_jax.tables import Columns


def summary(result: MonteCarloResult) -> dict[str, Any]:
    """The end of the study. The keys that `filters` has too are the first filter's."""
    filters = {
        name: _filter_summary(stats, result.regular) for name, stats in result.filters.items()
    }
    first = next(iter(filters.values()))
    return {
        "runs": result.runs,
        "failed_runs": first["failed_runs"],
        "steps": result.steps,
        "nees": first["nees"],
        "outages": first["outages"],
        "requirements": first["requirements"],
        "warnings": result.warnings,
        "filters": filters,
        "differences": [
            {"first": a, "second": b, "block": block}
            | {key: values[-1] for key, values in gap._asdict().items()}
            for (a, b), gaps in result.differences.items()
            for block, gap in gaps.items()
        ],
    }


def motion_summary(scenario: Scenario) -> dict[str, Any]:
    return {} if scenario.motion is None else {"departure": scenario.motion.departure}


def runs_table(result: MonteCarloResult) -> Columns:
    """The columns of runs.csv: a row for each filter and run."""
    tables = []
    for name, stats in result.filters.items():
        requirements = [found.requirement for found in stats.requirements]
        names = np.full(len(stats.errors.run), name)
        tables.append({"filter": names} | run_columns(stats.errors, requirements))
    return stacked(tables)


def stacked(tables: list[Columns]) -> Columns:
    """One table under another. A column that one of them lacks is NaN there."""
    names = dict.fromkeys(name for table in tables for name in table)
    blanks = [np.full(len(next(iter(table.values()))), np.nan) for table in tables]
    pairs = list(zip(tables, blanks, strict=True))
    return {name: np.concatenate([own.get(name, blank) for own, blank in pairs]) for name in names}


def _filter_summary(stats: FilterStatistics, regular: np.ndarray) -> dict[str, Any]:
    return {
        "failed_runs": stats.failed_runs,
        "nees": _final(stats.nees) | {"peak": peak(stats.nees)},
        "outages": outage_summaries(stats),
        "requirements": requirement_summaries(stats),
        "physical_nees": _final(stats.physical_nees),
        "nis_per_dof": _final(
            stats.nis_per_dof, np.flatnonzero(np.isfinite(stats.nis_per_dof.mean)).max(initial=0)
        ),
        "blocks": {
            name: {
                "final_rms": block.rms[-1],
                "final_sigma": block.sigma[-1],
                "coverage": block.coverage[regular].mean(),
                "nees": _final(block.nees),
            }
            for name, block in stats.blocks.items()
        },
        "worst": [run._asdict() | {"status": run.status.name} for run in stats.worst],
    }


def peak(test: Consistency) -> float:
    """The largest mean at any time."""
    return float(np.fmax.reduce(test.mean))


def _final(test: Consistency, row: int = -1) -> dict[str, Any]:
    dof = float(test.dof[row])
    return {
        "final_mean": test.mean[row],
        "dof": int(dof) if dof.is_integer() else dof,
        "lower": test.lower[row],
        "upper": test.upper[row],
    }
