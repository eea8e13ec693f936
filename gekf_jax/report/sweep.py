"""The report, the table and the summary of `gekf montecarlo --sweep`."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gekf_jax.metrics.percentiles import Percentile, percentile
from gekf_jax.montecarlo.statistics import FilterStatistics, MonteCarloResult
from gekf_jax.montecarlo.verdicts import Compliance, interval_text
from gekf_jax.report import montecarlo_data, style
from gekf_jax.report.montecarlo import failures, verdict
from gekf_jax.report.montecarlo_figures import label
from gekf_jax.report.page import Chart, Section, Table, render_page
from gekf_jax.report.requirements import verdict_of
from gekf_jax.simulation.requirements import QUANTITIES, Quantity
from gekf_jax.tables import Columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKS = {
    "pass": ("o", style.GREEN),
    "undecided": ("s", style.ORANGE),
    "fail": ("X", style.VERMILION),
    None: ("o", style.BLUE),
}


class Point(NamedTuple):
    """The study at one point of a grid, whose values by key are as they were typed."""

    typed: Mapping[str, str]
    values: Mapping[str, Any]
    result: MonteCarloResult


class _Measure(NamedTuple):
    title: str
    column: str
    quantity: Quantity
    found: Percentile | Compliance


def _measures(stats: FilterStatistics) -> list[_Measure]:
    """The requirements; or with none, the horizontal error after outages, or else at the end."""
    measures = []
    for number, found in enumerate(stats.requirements, 1):
        quantity = QUANTITIES[found.requirement.quantity]
        title = str(found.requirement).capitalize()
        measures.append(_Measure(title, f"requirement_{number}_{quantity.column}", quantity, found))
    if measures:
        return measures
    errors = stats.errors.outages.max(axis=1) if stats.outages else stats.errors.final["horizontal"]
    title = "Horizontal error in 95% of runs, after the worst outage or else at the end"
    return [_Measure(title, "horizontal_p95_m", QUANTITIES["horizontal"], percentile(errors, 95))]


def _studies(points: list[Point]) -> Iterator[tuple[Point, str, FilterStatistics]]:
    for point in points:
        for name, stats in point.result.filters.items():
            yield point, name, stats


def columns(points: list[Point]) -> Columns:
    """Those of sweep.csv: a row for each point and filter."""
    rows = []
    for index, (point, name, stats) in enumerate(_studies(points)):
        number = index // len(point.result.filters) + 1
        row: dict[str, Any] = {"point": number, **point.typed, "filter": name}
        row |= {"failed_runs": stats.failed_runs, "final_nees": stats.nees.mean[-1]}
        for _, column, _, found in _measures(stats):
            row |= {column: found.value, f"{column}_lower": found.lower}
            row[f"{column}_upper"] = found.upper
            if isinstance(found, Compliance):
                row[f"{column}_verdict"] = found.verdict
        rows.append(row)
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def summary(points: list[Point]) -> dict[str, Any]:
    """The first point's summary, and under "sweep" each point's."""
    each = [{"values": p.values} | montecarlo_data.summary(p.result) for p in points]
    return montecarlo_data.summary(points[0].result) | {"sweep": each}


def tables(points: list[Point]) -> list[tuple[str, Table]]:
    """A title and a table for each requirement."""
    found: dict[int, tuple[str, Table]] = {}
    for point, name, stats in _studies(points):
        for index, measure in enumerate(_measures(stats)):
            header = [*point.typed, "Filter", "Found (95% interval)"]
            row: list[object] = [*point.typed.values(), label(name)]
            row.append(interval_text(measure.found, measure.quantity))
            if isinstance(measure.found, Compliance):
                header.append("Verdict")
                row.append(verdict_of(measure.found))
            earlier = found[index][1].rows if index in found else []
            rows = [*earlier, [*row, verdict(stats.nees).text]]
            found[index] = measure.title, Table([*header, "Covariance"], rows)
    return list(found.values())


def by_point(tables: list[Columns]) -> Columns:
    """A table of each point as one, with the point's number in sweep.csv first."""
    numbered = [
        {"point": np.full(len(table["filter"]), number)} | table
        for number, table in enumerate(tables, 1)
    ]
    return montecarlo_data.stacked(numbered)


def failed_runs(points: list[Point]) -> list[str]:
    return [f"At {_name(point)}: {text}" for point in points for text in failures(point.result)]


def _name(point: Point) -> str:
    return ", ".join(f"{key} = {value}" for key, value in point.typed.items())


def render(points: list[Point], scenario: str, frame: str, seed: int) -> str:
    studies = list(_studies(points))
    if studies[0][2].requirements:
        passing = sum(all(one.verdict == "pass" for one in s.requirements) for *_, s in studies)
        conclusion = f"{passing} of {len(studies)} studies pass every requirement."
    else:
        conclusion = "The scenario has no requirements, so there are no verdicts."
    caption = (
        "Each percentile with its 95% interval. The dashed line is the limit, if there is one."
    )
    shared = dict.fromkeys(text for point in points for text in point.result.warnings)
    return render_page(
        f"Sweep of {scenario}",
        [f"{conclusion} All points have the same random draws.", Chart(_figure(points), caption)],
        [Section(title, [table]) for title, table in tables(points)],
        subtitle=f"{points[0].result.runs:,} runs at each of {len(points)} points in "
        f"{frame.upper()}, seed {seed}",
        warnings=[*shared, *failed_runs(points)],
    )


def _figure(points: list[Point]) -> "Figure":
    """A row for each study, which suits any number of keys and values that are no numbers."""
    studies = list(_studies(points))
    measures = [_measures(stats) for *_, stats in studies]
    names = [", ".join(point.typed.values()) for point, *_ in studies]
    if len(studies) > len(points):
        names = [f"{text}, {label(one[1])}" for text, one in zip(names, studies, strict=True)]
    count = len(measures[0])
    figure, grid = style.new_figure(count, height=count * (1.3 + min(0.28 * len(studies), 30)))
    for axes, column in zip(grid[:, 0], zip(*measures, strict=True), strict=True):
        title, _, quantity, first = column[0]
        ends = np.array([[m.found.lower, m.found.value, m.found.upper] for m in column])
        ends *= quantity.scale
        reach = ends[np.isfinite(ends)].max(initial=0.0)
        if isinstance(first, Compliance):
            axes.axvline(first.requirement.below * quantity.scale, color=style.BLACK, ls="--", lw=1)
        verdicts = np.array([getattr(measure.found, "verdict", None) for measure in column])
        for word, (marker, color) in _MARKS.items():
            rows = np.flatnonzero(verdicts == word)
            if len(rows):
                lower, value, upper = np.minimum(ends[rows], 1.1 * reach).T
                axes.hlines(rows, lower, upper, color=color)
                axes.plot(value, rows, marker, color=color, label=word)
        axes.set_yticks(range(len(names)), names)
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.set_xlim(left=0)
        axes.set_title(title, fontsize=11)
        axes.set_xlabel(f"Error ({quantity.unit})")
        axes.set_ylabel("\n".join(points[0].typed))
        if isinstance(first, Compliance):
            axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
