"""The report and the summary of `gekf design`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gekf_jax.montecarlo.design import TRADE_FACTORS, Design, Round
from gekf_jax.montecarlo.linear.loosest import Key
from gekf_jax.montecarlo.verdicts import interval_text
from gekf_jax.report import style
from gekf_jax.report.montecarlo_data import motion_summary
from gekf_jax.report.page import Block, Chart, Section, Table, render_page
from gekf_jax.report.requirements import (
    requirement_section,
    requirement_summaries,
    requirement_table,
)
from gekf_jax.simulation.requirements import QUANTITIES
from gekf_jax.units import parse_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Sources with a smaller share than this are not listed.
_LEAST_SHARE = 0.01
_WORSE = 1.2


def summary(design: Design) -> dict[str, Any]:
    chosen = design.chosen
    (stats,) = chosen.study.filters.values()
    requirements = requirement_summaries(stats)
    for index, keys in enumerate(requirements):
        keys |= {"analysis": chosen.analysis.values[index], "shares": _shares(chosen, index)}
    return {
        "feasible": chosen.passes,
        "conclusion": conclusion(design),
        "specifications": _specifications(design.keys, chosen) if chosen.passes else {},
        "requirements": requirements,
        "at_limit": design.at_limit,
        "runs": chosen.study.runs,
        "failed_runs": stats.failed_runs,
        "rounds": [
            {
                "specifications": _specifications(design.keys, one),
                "analysis": one.analysis.values,
                "values": [found.value for found in one.verdicts],
                "verdicts": [found.verdict for found in one.verdicts],
            }
            for one in design.rounds
        ],
        "warnings": chosen.study.warnings,
        **motion_summary(design.scenario),
    }


def _specifications(keys: list[Key], one: Round) -> dict[str, Any]:
    return {key.name: _as_one(value) for key, value in zip(keys, one.values, strict=True)}


def _as_one(value: np.ndarray) -> np.ndarray:
    """One value, if all axes have the same."""
    return value.flat[0] if np.all(value == value.flat[0]) else value


def _shares(one: Round, index: int) -> dict[str, float]:
    """The largest first."""
    shares = {name: float(own[index]) for name, own in one.analysis.shares.items()}
    return dict(sorted(shares.items(), key=lambda item: -item[1]))


def _in_unit(key: Key, value: np.ndarray) -> str:
    parts = np.atleast_1d(_as_one(value)) / parse_unit(key.unit).factor
    numbers = ", ".join(f"{float(f'{part:.3g}'):g}" for part in parts)
    return numbers if key.unit == "1" else f"{numbers} {key.unit}"


def round_text(one: Round) -> str:
    return "; ".join(f"{interval_text(found)}, {found.verdict}" for found in one.verdicts)


def conclusion(design: Design) -> str:
    chosen = design.chosen
    runs = chosen.study.runs
    if chosen.passes:
        text = f"These are the loosest values found that meet every requirement in {runs:,} runs."
        if design.at_limit:
            text += (
                f" The search goes no looser for {', '.join(design.at_limit)}, so a poorer sensor "
                "may do."
            )
        return text
    if design.is_tightest:
        text = "No values of these keys meet the requirements, down to a thousandth of the given."
    else:
        text = f"None of {len(design.rounds)} designs was shown to meet the requirements."
    varied = {key.name for key in design.keys}
    for index, found in enumerate(chosen.verdicts):
        if found.verdict == "pass":
            continue
        text += f" For the {found.requirement}, the best was {interval_text(found)}."
        expected = chosen.analysis.values[index]
        if found.verdict == "undecided":
            text += " More runs may decide it."
        elif expected < found.requirement.below:
            text += (
                " The covariance analysis expects it to pass, so what is in the way is not linear: "
                "a large starting error, outliers, or a wrong delay or lever arm."
            )
            continue
        shares = [(k, v) for k, v in _shares(chosen, index).items() if k not in varied]
        largest = [f"{name} ({share:.0%})" for name, share in shares[:3] if share >= _LEAST_SHARE]
        if largest:
            text += f" In the way are {', '.join(largest)}."
    return text


def specification_table(design: Design) -> Table:
    rows = []
    for key, value in zip(design.keys, design.chosen.values, strict=True):
        loosest = _in_unit(key, value) + (" or more" if key.name in design.at_limit else "")
        rows.append([key.name, loosest, _in_unit(key, key.given), f"{key.cost:g}"])
    return Table(("Key", "Loosest", "Given", "Cost"), rows, "scenario.toml has these values.")


def render(design: Design, seed: int) -> str:
    chosen = design.chosen
    opening: list[Block] = [conclusion(design)]
    if chosen.passes:
        opening.append(specification_table(design))
    opening.append(requirement_table(chosen.study))
    shares = (
        "Each source's part in the error, by the covariance analysis. The keys that were varied "
        "are blue. Improving a source by 10% takes about a tenth of its part off the error."
    )
    over_time = (
        "The RMS error by the analysis (line) and by the study (dots), up to the last requirement. "
        "GNSS outages are shaded."
    )
    checks: list[Block] = [Chart(_over_time(design), over_time), _round_table(design)]
    sections = [
        Section("What limits the result", [Chart(_limits(design), shares)]),
        *([_trade_section(design)] if design.trades else []),
        requirement_section(chosen.study),
        Section("The analysis against Monte Carlo", checks),
    ]
    if design.scenario.motion is not None:
        sections.append(Section("The motion", [str(design.scenario.motion)]))
    return render_page(
        f"Design for {design.scenario.name}",
        opening,
        sections,
        subtitle=f"Checked by {chosen.study.runs:,} runs of the navigator, seed {seed}",
        warnings=chosen.study.warnings,
    )


def _limits(design: Design) -> "Figure":
    verdicts = design.chosen.verdicts
    varied = {key.name for key in design.keys}
    shown = [
        {k: v for k, v in _shares(design.chosen, index).items() if v >= _LEAST_SHARE}
        for index in range(len(verdicts))
    ]
    height = sum(1.0 + 0.28 * max(map(len, shown)) for _ in shown)
    figure, grid = style.new_figure(len(verdicts), height=height)
    for axes, found, shares in zip(grid[:, 0], verdicts, shown, strict=True):
        colors = [style.BLUE if name in varied else style.GREY for name in shares]
        bars = axes.barh(list(shares), [100 * share for share in shares.values()], color=colors)
        axes.bar_label(bars, fmt="%.0f%%", padding=3)
        axes.invert_yaxis()
        axes.set_title(str(found.requirement).capitalize(), fontsize=11)
        axes.set_xlabel("Share (%)")
    return figure


def _trade_section(design: Design) -> Section:
    curves = (
        "Each error when one key changes and the others stay, by the analysis, scaled to meet the "
        "study. The dashed line is the limit. A flat curve is a key that matters little."
    )
    blocks: list[Block] = [Chart(_trade_curves(design), curves)]
    if len(design.keys) > 1:
        blocks.append(_exchange_table(design))
    return Section("How the keys trade", blocks)


def _trade_curves(design: Design) -> "Figure":
    from scipy.interpolate import CubicHermiteSpline

    verdicts = design.chosen.verdicts
    figure, grid = style.new_figure(len(verdicts), height=0.6 + 2.8 * len(verdicts))
    x = np.log(TRADE_FACTORS)
    fine = np.linspace(x[0], x[-1], 50)
    for index, (axes, found) in enumerate(zip(grid[:, 0], verdicts, strict=True)):
        quantity = QUANTITIES[found.requirement.quantity]
        scale = found.value / design.chosen.analysis.values[index] * quantity.scale
        for place, (key, points) in enumerate(zip(design.keys, design.trades, strict=True)):
            values = np.log([point.values[index] for point in points])
            curve = CubicHermiteSpline(x, values, [point.slopes[index, place] for point in points])
            dashes = "-" if place < len(style.PALETTE) else ":"
            axes.plot(np.exp(fine), scale * np.exp(curve(fine)), dashes, label=key.name)
        axes.axhline(found.requirement.below * quantity.scale, color=style.BLACK, ls="--", lw=1)
        axes.set_xscale("log")
        axes.set_xticks([1 / 3, 1 / 2, 1, 2, 3], ["1/3", "1/2", "1", "2", "3"])
        axes.minorticks_off()
        axes.set_title(str(found.requirement).capitalize(), fontsize=11)
        axes.set_xlabel("Factor on the key's designed value")
        axes.set_ylabel(f"Error ({quantity.unit})")
    grid[0, 0].legend(frameon=False, loc="upper left")
    return figure


def _exchange_table(design: Design) -> Table:
    """For the requirement that is nearest to its limit."""
    index = int(design.chosen.reach.argmax())
    slopes = design.chosen.analysis.slopes[index]
    values = design.chosen.values
    rows = []
    for place, key in enumerate(design.keys):
        cells: list[object] = [key.name, _in_unit(key, _WORSE * values[place])]
        for other, slope in enumerate(slopes):
            # Variances add, so the other key must shed what this one gains.
            left = 1 - slopes[place] * (_WORSE**2 - 1) / slope if slope > 0 else -1.0
            if other == place:
                cells.append(None)
            elif left > 0:
                cells.append(_in_unit(design.keys[other], min(left, 1) ** 0.5 * values[other]))
            else:
                cells.append("no value")
        rows.append(cells)
    caption = (
        "If the key of a row is 20% worse, any one of the values to its right about makes up for "
        f"it, and keeps the {design.chosen.verdicts[index].requirement}."
    )
    return Table(("Key", "20% worse", *(key.name for key in design.keys)), rows, caption)


def _over_time(design: Design) -> "Figure":
    chosen = design.chosen
    (stats,) = chosen.study.filters.values()
    count = len(chosen.verdicts)
    figure, grid = style.new_figure(count, sharex=True, height=0.6 + 2.2 * count)
    for axes, found, rms in zip(grid[:, 0], chosen.verdicts, chosen.analysis.rms, strict=True):
        name = found.requirement.quantity
        quantity = QUANTITIES[name]
        studied = np.linalg.norm(stats.blocks[quantity.block].rms[:, quantity.axes], axis=1)
        axes.plot(design.time, rms * quantity.scale, color=style.BLUE, lw=1.2)
        axes.plot(chosen.study.time, studied * quantity.scale, ".", color=style.VERMILION, ms=4)
        for outage in stats.outages:
            axes.axvspan(outage.start, outage.time, color=style.ORANGE, alpha=0.15, lw=0)
        axes.set_ylim(0, 1.2 * np.nanmax([*studied * quantity.scale, 1e-9]))
        axes.set_ylabel(f"{name.capitalize()} ({quantity.unit})")
    grid[-1, 0].set_xlabel("Time (s)")
    return figure


def _round_table(design: Design) -> Table:
    rows = []
    for number, one in enumerate(design.rounds, 1):
        for found, expected in zip(one.verdicts, one.analysis.values, strict=True):
            quantity = QUANTITIES[found.requirement.quantity]
            name = f"{number} (chosen)" if one is design.chosen else str(number)
            analysis = f"{expected * quantity.scale:.3g} {quantity.unit}"
            wanted = str(found.requirement).capitalize()
            rows.append([name, wanted, analysis, interval_text(found), found.verdict])
    caption = "Where a study disagrees with the analysis, the next design allows for that."
    return Table(("Design", "Requirement", "Analysis", "Study", "Verdict"), rows, caption)
