"""The report of a Monte Carlo study, and of one replayed run."""

import numpy as np

from gekf_jax.filtering.state import Status
from gekf_jax.metrics.consistency import Consistency
from gekf_jax.montecarlo.statistics import MonteCarloResult
from gekf_jax.montecarlo.verdicts import interval_text
from gekf_jax.report import montecarlo_figures as figures
from gekf_jax.report.montecarlo_data import peak
from gekf_jax.report.montecarlo_figures import label
from gekf_jax.report.page import Block, Chart, Section, Table, Verdict, render_page
from gekf_jax.report.requirements import outage_percentiles, requirement_section, requirement_table
from gekf_jax.sensors.states import DISPLAYS
from gekf_jax.simulation import Scenario
from gekf_jax.simulation.requirements import QUANTITIES

# Chance takes a right filter's mean NEES past its upper bound now and then, but never this far.
_FAR_ABOVE = 1.5


def verdict(nees: Consistency) -> Verdict:
    """What the mean NEES says of a filter's covariance."""
    if not np.isfinite(nees.mean[-1]):
        return Verdict("every run failed", False)
    if np.nanmax(nees.mean / nees.upper) > _FAR_ABOVE and nees.mean[-1] <= nees.upper[-1]:
        return Verdict("overconfident at times", False)
    if nees.inside[-1]:
        return Verdict("consistent", True)
    return Verdict("overconfident" if nees.mean[-1] > nees.upper[-1] else "too cautious", False)


def consistency_table(result: MonteCarloResult) -> Table:
    rows = [
        [
            label(name),
            stats.failed_runs,
            peak(stats.nees),
            float(stats.nees.mean[-1]),
            f"{stats.nees.lower[-1]:.2f} to {stats.nees.upper[-1]:.2f}",
            verdict(stats.nees),
            *(
                float(np.linalg.norm(stats.blocks[block].rms[-1]) * DISPLAYS[block].scale)
                for block in ("attitude", "position")
            ),
        ]
        for name, stats in result.filters.items()
    ]
    header = ("Filter", "Failed runs", "Peak NEES", "Final NEES", "99% bounds", "Verdict")
    caption = "The bounds are on the final NEES, and the RMS errors are those at the end."
    return Table((*header, "RMS attitude (deg)", "RMS position (m)"), rows, caption)


def outage_tables(result: MonteCarloResult) -> list[Table]:
    """One table, or none if the scenario has no outage."""
    rows = []
    for name, stats in result.filters.items():
        for index, one in enumerate(stats.outages):
            found = outage_percentiles(stats, index).values()
            shares = [interval_text(share, QUANTITIES["horizontal"]) for share in found]
            sizes = one.horizontal_rms, one.horizontal_sigma
            rows.append((label(name), one.start, one.seconds, *sizes, *shares))
    if not rows:
        return []
    header = (
        "Filter",
        "Outage at (s)",
        "Length (s)",
        "RMS (m)",
        "Predicted (m)",
        "CEP",
        "95% of runs",
    )
    caption = (
        "The horizontal error of each GNSS outage at its last step before a fix. The percentiles "
        "have their 95% intervals."
    )
    return [Table(header, rows, caption)]


def leading_tables(result: MonteCarloResult) -> list[Table]:
    verdicts = requirement_table(result)
    return [
        *([verdicts] if verdicts.rows else []),
        consistency_table(result),
        *outage_tables(result),
    ]


def failures(result: MonteCarloResult) -> list[str]:
    return [
        f"{stats.failed_runs} of {result.runs} {label(name)} runs failed (the first: run "
        f"{stats.worst[0].run}, {_status(stats.worst[0].status)}). Each is left out of the "
        "statistics from its failure on."
        for name, stats in result.filters.items()
        if stats.failed_runs
    ]


def _status(status: Status) -> str:
    return status.name.lower().replace("_", " ")


def render(
    result: MonteCarloResult, scenario: Scenario, frame: str, seed: int, navigator: bool
) -> str:
    findings = [f"{label(n)}: {verdict(stats.nees).text}." for n, stats in result.filters.items()]
    conclusion = (
        f"{' '.join(findings)} That is the verdict of a two-sided test of whether the final errors "
        "fit the covariance that the filter claims, and of a check of the peak before them."
    )
    if navigator:
        conclusion += (
            " The navigator is expected to be a little cautious: it allows for slip, for motion at "
            "rest and for a poor start, which a scenario does not have."
        )
    over_time = (
        "The normalised estimation error squared (NEES) of all the states, and the normalised "
        "innovation squared (NIS) of the readings. Above the band a filter is overconfident, "
        "below it too cautious. A consistent filter is outside at about one time in a hundred. "
    )
    title = f"Monte Carlo study of {scenario.name}"
    if navigator:
        title += ", with the navigator"
        over_time += "The navigator's cautious assumptions can put it below more often. "
    if any(statistics.outages for statistics in result.filters.values()):
        over_time += "GNSS outages are shaded in yellow."
    by_block = (
        "RMS errors and σ are physical, as the length of each vector. Coverage and NEES use each "
        "filter's own definition of error."
    )
    sections = [
        Section("Consistency over time", [Chart(figures.consistency(result), over_time)]),
        Section("Each state block", [Chart(figures.blocks(result), by_block)]),
        *([paired_section(result)] if result.differences else []),
        Section("The worst runs", [_worst_table(result)]),
    ]
    opening: list[Block] = [conclusion, consistency_table(result), *outage_tables(result)]
    if scenario.requirements:
        opening.insert(0, requirement_table(result))
        sections.insert(0, requirement_section(result))
    if scenario.motion is not None:
        sections.append(Section("The motion", [str(scenario.motion)]))
    return render_page(
        title,
        opening,
        sections,
        subtitle=f"{result.runs:,} runs of {result.time[-1]:g} s ({result.steps:,} steps) in "
        f"{frame.upper()}, seed {seed}",
        warnings=[*result.warnings, *failures(result)],
    )


def paired_section(result: MonteCarloResult) -> Section:
    caption = (
        "The mean difference in the length of the error, run by run on the same noise, with its "
        "99% confidence interval. Below zero the first filter is the better one."
    )
    return Section("Paired differences", [Chart(figures.differences(result), caption)])


def _worst_table(result: MonteCarloResult) -> Table:
    rows = []
    for name, stats in result.filters.items():
        quantities = [QUANTITIES[found.requirement.quantity] for found in stats.requirements]
        for run in stats.worst[:5]:
            errors = stats.errors.requirements[stats.errors.run == run.run].ravel()
            sizes = [
                error * quantity.scale for error, quantity in zip(errors, quantities, strict=False)
            ]
            step = None if run.status == Status.OK else run.failed_step
            rows.append(
                [label(name), str(run.run), *sizes, run.final_nees, _status(run.status), step]
            )
    limited = [f"Requirement {number} ({one.unit})" for number, one in enumerate(quantities, 1)]
    caption = "To see one in full, run again with --replay RUN, one --filter and another --out."
    return Table(
        ("Filter", "Run", *limited, "Final NEES", "Status", "Failed at step"), rows, caption
    )
