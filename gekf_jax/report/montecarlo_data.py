"""A Monte Carlo study's numbers, laid out for summary.json and CSV."""

from typing import Any

import numpy as np

from gekf_jax.metrics.consistency import Consistency
from gekf_jax.montecarlo.statistics import FilterStatistics, MonteCarloResult


def summary(result: MonteCarloResult) -> dict[str, Any]:
    """The end of the study. `failed_runs`, `nees` and `outages` are the first filter's."""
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
        "warnings": result.warnings,
        "filters": filters,
        "differences": [
            {"first": a, "second": b, "block": block}
            | {key: values[-1] for key, values in gap._asdict().items()}
            for (a, b), gaps in result.differences.items()
            for block, gap in gaps.items()
        ],
    }


def _filter_summary(stats: FilterStatistics, regular: np.ndarray) -> dict[str, Any]:
    return {
        "failed_runs": stats.failed_runs,
        "nees": _final(stats.nees) | {"peak": peak(stats.nees)},
        "outages": stats.outages,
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
