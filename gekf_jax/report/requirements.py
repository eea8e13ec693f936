"""Requirements and percentiles, in tables, figures and summary.json."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gekf_jax.metrics.percentiles import Percentile, percentile
from gekf_jax.montecarlo.statistics import FilterStatistics, MonteCarloResult
from gekf_jax.montecarlo.verdicts import Compliance, interval_text
from gekf_jax.report import style
from gekf_jax.report.montecarlo_figures import label, line_style
from gekf_jax.report.page import Chart, Section, Table, Verdict
from gekf_jax.simulation.requirements import QUANTITIES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IS_GOOD = {"pass": True, "fail": False, "undecided": None}


def verdict_of(found: Compliance) -> Verdict:
    text: str = found.verdict
    if found.runs_to_decide is not None:
        text += f" (needs about {found.runs_to_decide:,} runs)"
    return Verdict(text, _IS_GOOD[found.verdict])


def requirement_table(result: MonteCarloResult) -> Table:
    rows = [
        [label(name), str(one.requirement).capitalize(), interval_text(one), verdict_of(one)]
        for name, stats in result.filters.items()
        for one in stats.requirements
    ]
    caption = (
        "A requirement passes or fails only if the whole interval is on one side of its limit."
    )
    return Table(("Filter", "Requirement", "Found (95% interval)", "Verdict"), rows, caption)


def requirement_section(result: MonteCarloResult) -> Section:
    caption = (
        "The share of the runs whose error is below each value. A requirement is met where the "
        "curve passes to the left of its cross. The bar is the percentile's 95% interval."
    )
    return Section("Requirements", [Chart(_distributions(result), caption)])


def _distributions(result: MonteCarloResult) -> "Figure":
    count = len(next(iter(result.filters.values())).requirements)
    figure, grid = style.new_figure(count, height=0.4 + 2.6 * count)
    for index, (name, stats) in enumerate(result.filters.items()):
        line = line_style(name, index, len(result.filters))
        for axes, found, errors in zip(
            grid[:, 0], stats.requirements, stats.errors.requirements.T, strict=True
        ):
            wanted = found.requirement
            quantity = QUANTITIES[wanted.quantity]
            shares = 100 * np.arange(1, len(errors) + 1) / len(errors)
            axes.step(
                np.sort(errors) * quantity.scale, shares, where="post", label=label(name), **line
            )
            ends = np.minimum([found.lower, found.upper], np.nanmax(errors, initial=0.0))
            axes.plot(ends * quantity.scale, [wanted.percentile] * 2, "|-", color=line["color"])
            axes.plot(wanted.below * quantity.scale, wanted.percentile, "kx", ms=9, mew=2)
            axes.set_title(str(wanted).capitalize(), fontsize=11)
            axes.set_xlabel(f"{wanted.quantity.capitalize()} error ({quantity.unit})")
            axes.set_ylabel("Runs (%)")
    for axes in grid.flat:
        axes.set_xlim(left=0)
        axes.set_ylim(0, 103)
    grid[0, 0].legend(frameon=False, loc="lower right")
    return figure


def outage_percentiles(stats: FilterStatistics, index: int) -> dict[int, Percentile]:
    """The CEP and the 95th percentile of the horizontal error at the end of an outage."""
    return {share: percentile(stats.errors.outages[:, index], share) for share in (50, 95)}


def outage_summaries(stats: FilterStatistics) -> list[dict[str, Any]]:
    summaries = []
    for index, outage in enumerate(stats.outages):
        keys = outage._asdict()
        for share, found in outage_percentiles(stats, index).items():
            name = f"horizontal_p{share}"
            keys |= {name: found.value, f"{name}_lower": found.lower, f"{name}_upper": found.upper}
        summaries.append(keys)
    return summaries


def requirement_summaries(stats: FilterStatistics) -> list[dict[str, Any]]:
    """Each requirement's own keys, beside those of its verdict."""
    summaries = []
    for found in stats.requirements:
        keys = vars(found.requirement) | vars(found)
        del keys["requirement"]
        summaries.append(keys)
    return summaries
