"""The report of `gekf tune`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gekf_jax.report.page import Chart, Code, Section, Table, Verdict, render_page
from gekf_jax.report.style import BLUE, GREY, VERMILION, new_figure
from gekf_jax.tuning.results import Assessment, Fitted, Innovations, Tuning
from gekf_jax.units import parse_unit

_BINS = 60
_VAGUE = 1000


def summary(tuning: Tuning) -> dict[str, Any]:
    return {
        "improved": tuning.improved,
        "converged": tuning.converged,
        "parameters": tuning.parameters,
        "before": _summary(tuning.before),
        "after": _summary(tuning.after),
        "history": tuning.history,
    }


def _summary(assessment: Assessment) -> dict[str, Any]:
    return {
        "loss": assessment.loss,
        "held_out_loss": assessment.held_out_loss,
        "held_out_nis_per_dof": assessment.held_out_nis_per_dof,
        "aids": {
            name: {
                "nis_per_dof": rows.nis_per_dof(held_out=False),
                "held_out_nis_per_dof": rows.nis_per_dof(held_out=True),
                "used": rows.used.sum(),
                "rejected": (~rows.used).sum(),
            }
            for name, rows in assessment.aids.items()
        },
    }


def parameter_table(tuning: Tuning) -> Table:
    rows = []
    for name, fitted in tuning.parameters.items():
        unit = tuning.settings.unit_of(name)
        start, value, _, lower, upper = (_short(v / parse_unit(unit).factor) for v in fitted[:5])
        interval = f"{lower} to {upper}"
        if not fitted.determined:
            # So wide an interval of a noise is only the prior's.
            vague = fitted.upper > _VAGUE * fitted.lower > 0
            interval = "not determined" if vague else f"not determined: about {interval}"
        rows.append((name, "" if unit == "1" else unit, start, value, interval))
    caption = (
        "An offset keeps its start unless the data contradict it. A noise that they do not "
        "determine falls only as far as they demand."
    )
    return Table(("Parameter", "Unit", "Start", "Result", "95% interval"), rows, caption)


def held_out_table(tuning: Tuning) -> Table:
    before, after = tuning.before, tuning.after
    rows: list[tuple] = [("loss", before.held_out_loss, after.held_out_loss)]
    for name in sorted(before.aids.keys() & after.aids.keys()):
        both = before.aids[name], after.aids[name]
        rows.append((f"{name}: NIS per dof", *(aid.nis_per_dof(held_out=True) for aid in both)))
        rows.append((f"{name}: rejected", *(_rejected(aid) for aid in both)))
    caption = "The fit did not score this fifth of the log. With honest bounds the NIS is near 1."
    return Table(("Held out", "Before", "After"), rows, caption)


def render_tune(tuning: Tuning, source: str, config: str, warnings: Sequence[str]) -> str:
    """The HTML report on the logs called `source`, with the `config` written for them."""
    determined = sum(fitted.determined for fitted in tuning.parameters.values())
    before, after = (part.held_out_nis_per_dof for part in (tuning.before, tuning.after))
    outcome = f"went from {before:.3g} to {after:.3g}" if tuning.improved else f"stays {before:.3g}"
    conclusion = (
        f"On the held-out part, the GNSS NIS per degree of freedom {outcome}. "
        f"These data determine {determined} of the {len(tuning.parameters)} parameters."
    )
    last = tuning.history[-1]
    effort = f"{last.runs:,.0f} runs of the filter and {last.gradients:,.0f} gradients"
    nis = "Means over the readings that the gate let in. Shaded spans were held out."
    return render_page(
        "Tuning",
        [conclusion, held_out_table(tuning)],
        [
            Section("Parameters", [_with_verdicts(tuning)]),
            Section("NIS before and after", [Chart(nis_figure(tuning), nis)]),
            Section("Loss", [Chart(loss_figure(tuning), f"The fit took {effort}.")]),
            Section("config.toml", [Code(config)]),
        ],
        subtitle=source,
        warnings=warnings,
    )


def loss_figure(tuning: Tuning) -> Figure:
    """The loss above its last value, which a logarithmic axis shows from start to end."""
    figure, grid = new_figure(height=3.0)
    loss = np.array([step.loss for step in tuning.history])
    axes = grid[0, 0]
    axes.plot(np.where(np.isfinite(loss), loss - loss[-1], np.nan), ".-")
    axes.set_yscale("symlog", linthresh=1.0)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(xlabel="Step", ylabel="Loss above the last")
    return figure


def nis_figure(tuning: Tuning) -> Figure:
    """A panel for each aid."""
    names = sorted(tuning.after.aids)
    figure, grid = new_figure(len(names), sharex=True)
    for axes, name in zip(grid[:, 0], names, strict=True):
        parts = [("before", tuning.before, VERMILION), ("after", tuning.after, BLUE)]
        for label, assessment, color in parts:
            if name in assessment.aids:
                axes.plot(*_binned(assessment.aids[name]), color=color, label=label)
        rows = tuning.after.aids[name]
        edges = np.flatnonzero(np.diff(rows.held_out, prepend=False, append=False))
        for first, stop in edges.reshape(-1, 2):
            axes.axvspan(rows.time[first], rows.time[stop - 1], color=GREY, alpha=0.15, linewidth=0)
        axes.axhline(1.0, color=GREY, linewidth=1)
        axes.set(title=name, ylabel="NIS per dof", yscale="log")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    grid[-1, 0].set_xlabel("Time from the first IMU sample (s)")
    return figure


def _with_verdicts(tuning: Tuning) -> Table:
    def marked(row: Sequence[object], fitted: Fitted) -> Sequence[object]:
        return row if fitted.determined else (*row[:-1], Verdict(str(row[-1]), None))

    table = parameter_table(tuning)
    rows = list(map(marked, table.rows, tuning.parameters.values()))
    return Table(table.header, rows, table.caption)


def _binned(rows: Innovations) -> tuple[np.ndarray, np.ndarray]:
    edges = np.histogram_bin_edges(rows.time, min(_BINS, len(rows.time) // 5 + 1))
    time = rows.time[rows.used]
    nis, dof = (np.histogram(time, edges, weights=x[rows.used])[0] for x in (rows.nis, rows.dof))
    return (edges[1:] + edges[:-1]) / 2, nis / np.where(dof > 0, dof, np.nan)


def _rejected(rows: Innovations) -> str:
    return f"{np.sum(rows.held_out & ~rows.used)} of {rows.held_out.sum()}"


def _short(value: float) -> str:
    if not math.isfinite(value) or 0 < abs(value) < 1e-4:
        return f"{value:.3g}"
    return np.format_float_positional(value, 3, fractional=False, trim="-")
