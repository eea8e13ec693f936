"""Each run's errors, and what they say of the requirements."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gekf_jax.metrics.percentiles import Percentile, percentile, runs_to_decide
from gekf_jax.montecarlo.tally import NAMED_RUNS
from gekf_jax.simulation.requirements import QUANTITIES, Quantity, Requirement
from gekf_jax.tables import Columns


@dataclasses.dataclass(frozen=True)
class RunErrors:
    """A row for each run, in SI. A run's errors are NaN from its failure on.

    Attributes:
        run: its index.
        final: its errors at the end, by the quantities of a `Requirement`.
        outages: its horizontal error at the end of each outage, shape (runs, outages).
        requirements: the error that each requirement limits, shape (runs, requirements).
    """

    run: NDArray
    final: dict[str, NDArray]
    outages: NDArray
    requirements: NDArray


@dataclasses.dataclass(frozen=True)
class Compliance:
    """Whether a filter meets a requirement. A failed run counts as one that exceeds any limit.

    Attributes:
        requirement: the scenario's.
        value: the error's percentile, in SI.
        lower: the lower end of its 95% interval.
        upper: the upper end; infinite if there are too few runs to give one.
        verdict: "pass" if the whole interval is within the limit, "fail" if it is all beyond it,
            and otherwise "undecided".
        runs_to_decide: about how many runs in all would decide it, if the limit went on holding
            in the same share of them. None if it is decided, or if that share is just the one
            required.
        worst: the indices of up to ten runs, the largest error first.
    """

    requirement: Requirement
    value: float
    lower: float
    upper: float
    verdict: Literal["pass", "fail", "undecided"]
    runs_to_decide: int | None
    worst: tuple[int, ...]


def judge(requirement: Requirement, runs: NDArray, errors: NDArray) -> Compliance:
    found = percentile(errors, requirement.percentile)
    worst = tuple(runs[largest_first(errors)].tolist())
    if found.upper <= requirement.below:
        return Compliance(requirement, *found, "pass", None, worst)
    if found.lower > requirement.below:
        return Compliance(requirement, *found, "fail", None, worst)
    within = np.count_nonzero(errors <= requirement.below)
    needed = runs_to_decide(int(within), len(errors), requirement.percentile)
    return Compliance(requirement, *found, "undecided", needed, worst)


def interval_text(found: Compliance | Percentile, quantity: Quantity | None = None) -> str:
    """As in "1.8 m (1.65 to 1.97)". A bare percentile needs its `quantity`."""
    if isinstance(found, Compliance):
        quantity = QUANTITIES[found.requirement.quantity]
    assert quantity is not None
    value, lower, upper = np.array([found.value, found.lower, found.upper]) * quantity.scale
    if np.isnan(value):
        return "unknown"
    if np.isinf(value):
        return "too many failed runs"
    interval = f"{lower:.3g} to {upper:.3g}" if np.isfinite(upper) else f"{lower:.3g} or more"
    return f"{value:.3g} {quantity.unit} ({interval})"


def largest_first(errors: NDArray) -> NDArray:
    """The rows of the ten largest, among which NaN comes first."""
    return np.argsort(-np.where(np.isnan(errors), np.inf, errors), kind="stable")[:NAMED_RUNS]


def run_columns(errors: RunErrors, requirements: Sequence[Requirement]) -> Columns:
    """Those of runs.csv, for one filter."""
    columns = {"run": errors.run}
    for index, requirement in enumerate(requirements):
        column = QUANTITIES[requirement.quantity].column
        columns[f"requirement_{index + 1}_{column}"] = errors.requirements[:, index]
    for number, values in enumerate(errors.outages.T, 1):
        columns[f"outage_{number}_horizontal_m"] = values
    for name, values in errors.final.items():
        columns[f"final_{QUANTITIES[name].column}"] = values
    return columns
