"""The report of `gekf allan`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gekf_jax.fields import numeric_settings
from gekf_jax.report.page import Chart, Code, Section, Table, Verdict, render_page
from gekf_jax.report.style import PALETTE, new_figure
from gekf_jax.specs import ImuSpec
from gekf_jax.tuning.allan import AllanAnalysis, AllanTerm
from gekf_jax.units import parse_unit

UNITS = {
    f"{sensor}_{term}": getattr(numeric_settings(ImuSpec).get(f"{sensor}_{term}"), "unit", floor)
    for sensor, floor in (("gyro", "deg/h"), ("accel", "ug"))
    for term in ("noise", "bias_instability", "bias_walk")
}


def terms(analysis: AllanAnalysis) -> Iterator[tuple[str, AllanTerm]]:
    """Each term under its name in `UNITS`."""
    for name in UNITS:
        sensor, term = name.split("_", 1)
        yield name, getattr(getattr(analysis, sensor), term)


def summary(analysis: AllanAnalysis) -> dict[str, Any]:
    return {
        "stretch": {"start": analysis.start, "end": analysis.end, "rate": analysis.rate},
        "terms": {
            name: estimate._asdict() | {"determined": estimate.determined}
            for name, estimate in terms(analysis)
        },
        "deviation": {
            "tau": analysis.gyro.tau,
            "gyro": analysis.gyro.deviation,
            "accel": analysis.accel.deviation,
        },
    }


def overview(analysis: AllanAnalysis) -> Table:
    """A row for each term. One that the log does not determine shows its upper limit."""
    rows = []
    for name, estimate in terms(analysis):
        shown = zip(_in_unit(estimate.setting, name), estimate.determined, strict=True)
        rows.append((name, UNITS[name], *(f"{'' if sure else '< '}{v}" for v, sure in shown)))
    caption = "A < marks an upper limit: this log does not determine the term."
    return Table(("Term", "Unit", "x", "y", "z"), rows, caption)


def render_allan(analysis: AllanAnalysis, source: str, config: str, warnings: Sequence[str]) -> str:
    """The HTML report on the log called `source`, with the `config` written for it."""
    walks = np.append(analysis.gyro.bias_walk.determined, analysis.accel.bias_walk.determined)
    noises = np.append(analysis.gyro.noise.determined, analysis.accel.noise.determined)
    conclusion = (
        f"{analysis.end - analysis.start:,.0f} s at rest, at {analysis.rate:.4g} Hz, determine the "
        f"white noise on {noises.sum()} of the 6 axes and the bias walk on {walks.sum()}. "
        "Use these as starting values: on a moving vehicle the effective noise is usually larger, "
        "and gekf tune fits it."
    )
    caption = (
        "Points are measured and lines are fitted. White noise falls with slope −½, bias "
        "instability is the flat floor, and a bias walk rises with slope +½."
    )
    return render_page(
        "Allan deviation",
        [conclusion, overview(analysis)],
        [
            Section("Curves", [Chart(_curves(analysis), caption)]),
            Section("Intervals", [_intervals(analysis)]),
            Section("config.toml", [Code(config)]),
        ],
        subtitle=source,
        warnings=warnings,
    )


def _in_unit(values: np.ndarray, name: str) -> list[str]:
    scaled = values / parse_unit(UNITS[name]).factor
    return [np.format_float_positional(v, 3, fractional=False, trim="-") for v in scaled]


def _intervals(analysis: AllanAnalysis) -> Table:
    rows = []
    for name, estimate in terms(analysis):
        columns = (_in_unit(part, name) for part in estimate)
        for axis, sure, *cells in zip("xyz", estimate.determined.tolist(), *columns, strict=True):
            verdict = Verdict("yes", True) if sure else Verdict("no", None)
            rows.append((name, axis, UNITS[name], *cells, verdict))
    header = ("Term", "Axis", "Unit", "Best fit", "Lower", "Upper", "Determined")
    caption = "Approximate 95% intervals. Determined means confined to a factor of four."
    return Table(header, rows, caption)


def _curves(analysis: AllanAnalysis) -> Figure:
    figure, grid = new_figure(1, 2, height=4.2)
    panels = [("Gyros", analysis.gyro, "deg/h"), ("Accelerometers", analysis.accel, "µg")]
    for axes, (title, fit, unit) in zip(grid[0], panels, strict=True):
        factor = parse_unit(unit).factor
        for axis, name in enumerate("xyz"):
            color = PALETTE[axis]
            axes.loglog(fit.tau, fit.deviation[:, axis] / factor, ".", color=color, label=name)
            axes.loglog(fit.tau, fit.model[:, axis] / factor, color=color, linewidth=1)
        axes.set(title=title, xlabel="Averaging time (s)", ylabel=f"Allan deviation ({unit})")
        axes.legend(frameon=False)
    return figure
