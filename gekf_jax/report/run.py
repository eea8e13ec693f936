"""The report of `gekf run`."""

import numpy as np

from gekf_jax.navigation.scoring import Comparison
from gekf_jax.navigation.solution import Solution
from gekf_jax.navigator.steps import main_aid
from gekf_jax.records import GnssLog
from gekf_jax.report import run_figures as figures
from gekf_jax.report.page import Block, Code, Section, Table, Verdict, format_cell, render_page
from gekf_jax.report.plots import Plot
from gekf_jax.report.run_summary import (
    QUANTITIES,
    error_figures,
    headline_rows,
    median_differences,
    verdict,
)
from gekf_jax.report.style import FILTER_LABELS
from gekf_jax.sensors.sensor import label_of

_MOST_LISTED = 15


def run_page(
    solution: Solution,
    gnss: GnssLog,
    errors: Comparison | None,
    source: str = "",
    filter: str = "",
    frame: str = "",
    configuration: str = "",
    onboard: Comparison | None = None,
) -> str:
    """The HTML. `source` names the logs, and `configuration` is the TOML that repeats the run."""
    sections = []
    if np.isfinite(solution.trajectory.geodetic).any():
        sections = [
            _path(solution, gnss),
            *([_outages(solution)] if solution.outages else []),
            *([_reference(errors)] if errors else []),
            *([_onboard(onboard)] if onboard else []),
            _calibration(solution),
            _readings(solution),
        ]
    direction = "smoothed" if solution.smoothed else "forward"
    method = f"{source}: {FILTER_LABELS[filter]} in {frame.upper()}, " if source else "Solution: "
    if configuration:
        sections.append(Section("Settings used", [Code(configuration)]))
    return render_page(
        "Navigation solution",
        [verdict(solution, errors), Table(("Result", "Value"), headline_rows(solution, errors))],
        sections,
        subtitle=method + direction,
        warnings=solution.warnings,
        axis=figures.time_axis(solution, gnss),
    )


def _path(solution: Solution, gnss: GnssLog) -> Section:
    about_sigmas = "The filter's own estimate of its errors."
    if solution.outages:
        about_sigmas += " Outages are shaded in yellow."
    about_track = "The IMU's path" + (" and the antenna's fixes." if len(gnss.time) else ".")
    site = figures.site_of(solution)
    if site is not None:
        about_track += f" Its x, y and z are {site.axes} from the site's origin."
    return Section(
        "Track and attitude",
        [
            Plot(
                figures.track(solution, gnss),
                f"{about_track} The map shows the chosen span of time.",
                columns=2,
            ),
            Plot(
                figures.motion(solution),
                "The band on the yaw is 3σ. It fills the circle until the data give the heading.",
            ),
            Plot(
                figures.sigmas(solution),
                about_sigmas,
            ),
        ],
    )


def _outages(solution: Solution) -> Section:
    header = ("Start (s)", "Length (s)", "Horizontal error (m)", "Its 1σ (m)", "Height error (m)")
    rows = [
        (o.start, o.seconds, o.horizontal, o.horizontal_sigma, o.height, o.largest)
        for o in solution.outages
    ]
    caption = "The antenna's estimate against the last withheld fix, and the worst of them all."
    return Section("Outages", [Table((*header, "Largest horizontal error (m)"), rows, caption)])


def _reference(errors: Comparison) -> Section:
    rows = []
    for name in errors.error:
        unit, size, parts = QUANTITIES[name]
        for part, rms, largest, inside in zip(
            parts, *error_figures(errors, name).values(), strict=True
        ):
            verdict = None if np.isnan(inside) else Verdict(f"{inside:.1%}", bool(inside >= 0.97))
            rows.append(
                (f"{name.capitalize()}, {part} ({unit})", rms / size, largest / size, verdict)
            )
    chart = Plot(
        figures.reference_errors(errors),
        "The reference minus the solution, in the filter's 3σ band. Zoom in to see an initial "
        "transient that leaves the scale.",
        columns=3,
    )
    table = Table(("Error", "RMS", "Largest", "Within 3σ"), rows, "The reference counts as exact.")
    return Section("Against the reference", [table, chart])


def _onboard(differences: Comparison) -> Section:
    rows = [
        (f"{name.capitalize()}, {part} ({QUANTITIES[name][0]})", median / QUANTITIES[name][1])
        for name, medians in median_differences(differences).items()
        for part, median in zip(QUANTITIES[name][2], medians, strict=True)
    ]
    caption = "It comes from the same sensors, so it is a comparison and not the truth."
    chart = Plot(
        figures.reference_errors(differences, "difference"),
        "The autopilot's estimate minus this solution, in this solution's 3σ band.",
        columns=3,
    )
    table = Table(("Difference", "Median size"), rows, caption)
    return Section("Against the autopilot's own estimate", [table, chart])


def _calibration(solution: Solution) -> Section:
    rows = []
    for name, display in solution.displays.items():
        value, sigma = (x[name][-1] * display.scale for x in (solution.estimates, solution.sigma))
        pairs = zip(value, sigma, display.components, strict=True)
        texts = [f"{part} {format_cell(v)} ± {format_cell(s)}".strip() for v, s, part in pairs]
        rows.append((display.label, ";   ".join(texts).replace("– ± –", "unknown")))
    chart = Plot(figures.calibration(solution), "The estimates, with 3σ bands.", columns=2)
    return Section("Sensor errors", [Table(("State", "At the end, ± 1σ"), rows), chart])


def _readings(solution: Solution) -> Section:
    counts = [
        (
            label_of(name, solution.sensors[name]),
            h.used.sum(),
            h.rejected.sum(),
            h.recovered.sum(),
            h.nis_per_dof,
        )
        for name, h in solution.aids.items()
    ]
    header = ("Aid", "Used", "Rejected", "Recovered", "NIS per dof")
    caption = (
        "The normalised innovation squared is near 1 per degree of freedom when the noise settings "
        "are right. Standstill and no-slip are assumptions, and are meant to stay below 1. "
        "Recovered counts the times that the gate timed out and followed the sensor again."
    )
    blocks: list[Block] = [Table(header, counts, caption)]
    fixes = solution.fixes
    start = solution.trajectory.time[0]
    if any(history.dof.any() for history in solution.aids.values()):
        caption = (
            "The forward filter's innovations. Dense readings are sampled evenly: zoom in to see "
            "more of them, and residuals beyond 6σ."
        )
        blocks.append(Plot(figures.innovations(solution), caption, columns=2))
    rejected = np.flatnonzero(fixes.rejected)
    if len(rejected) and any(sensor.gives_position for sensor in solution.sensors.values()):
        rows = [
            (
                f"{fixes.time[i] - start:.2f}",
                f"{fixes.time[i]:.3f}",
                *fixes.residual[i],
                fixes.nis[i],
            )
            for i in rejected[:_MOST_LISTED]
        ]
        parts = solution.sensors[main_aid(solution.sensors)].columns or ("north", "east", "down")
        columns = ("Time (s)", "Stamp (s)", *(f"{part.capitalize()} (m)" for part in parts), "NIS")
        caption = f"Rejected fixes minus their predictions: {len(rows)} of {len(rejected):,}."
        blocks.append(Table(columns, rows, caption))
    return Section("Readings", blocks)
