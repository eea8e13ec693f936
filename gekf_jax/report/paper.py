"""The report of the paper's study."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from gekf_jax.ins.presets import FILTER_NAMES
from gekf_jax.montecarlo.statistics import Estimate
from gekf_jax.paper import claims as rules
from gekf_jax.paper.claims import Claim
from gekf_jax.paper.study import PaperStudy
from gekf_jax.report import montecarlo, montecarlo_data, montecarlo_figures
from gekf_jax.report import paper_figures as figures
from gekf_jax.report.montecarlo_figures import label
from gekf_jax.report.page import Chart, Section, Table, Verdict, render_page
from gekf_jax.sensors.states import NAVIGATION_BLOCKS


def summary(study: PaperStudy, claims: Sequence[Claim]) -> dict[str, Any]:
    of = montecarlo_data.summary
    return {
        "runs": study.misaligned.runs,
        "claims": [claim._asdict() | {"verdict": claim.verdict} for claim in claims],
        "nominal": {frame: of(result) for frame, result in study.nominal.items()},
        "misaligned": of(study.misaligned),
        "figure_4": of(study.figure_4),
        "convergence": [
            {"start_error_deg": angle, **of(result)} for angle, result in study.convergence.items()
        ],
    }


def render(study: PaperStudy, claims: Sequence[Claim], seed: int) -> str:
    testable = [claim for claim in claims if claim.testable]
    failed = "; ".join(f"“{claim.statement}”" for claim in testable if not claim.holds)
    held = sum(bool(claim.holds) for claim in testable)
    conclusion = f"{held} of the {len(testable)} testable claims hold."
    if any(claim.holds is None for claim in testable):
        conclusion += f" This study is too small to refute the others: {failed}."
    elif failed:
        conclusion += f" These do not: {failed}."
    method = (
        f"Within 3σ means at least {rules.LEAST_COVERAGE:.0%} of all runs' errors; converging, "
        f"that the RMS error falls below {rules.CONVERGED_SHARE:.0%} of its first value. A "
        f"difference counts above {rules.VISIBLE_DIFFERENCE:.0%}; better means that it counts and "
        "that its 99% interval excludes zero, for more than half of the time."
    )
    rows = [[c.figure, c.statement, Verdict(c.verdict, c.holds), c.evidence] for c in claims]
    results = [*study.nominal.values(), study.misaligned, study.figure_4]
    return render_page(
        "Inertial navigation employing common frame error representations",
        [conclusion, Table(("Figure", "Claim", "Verdict", "Measured"), rows, method)],
        [*_paper_figures(study), _monte_carlo(study), _misalignment(study), _convergence(study)],
        subtitle=f"Section VII of Whittaker and Crassidis's paper, repeated with "
        f"{study.misaligned.runs} runs of {study.misaligned.time[-1]:g} s, seed {seed}",
        warnings=[warning for result in results for warning in montecarlo.failures(result)],
    )


def _paper_figures(study: PaperStudy) -> list[Section]:
    same = (
        "One run with the paper's stated biases. Each filter's own errors, inside its 3σ bounds; "
        "attitude errors are about the body axes. The first seconds may be off scale."
    )
    off = "The same, starting 10° off about each axis, which is three times the 1σ of its prior."
    plans = [
        (2, "in ECEF", "ecef", NAVIGATION_BLOCKS, same),
        (3, "in NED", "ned", NAVIGATION_BLOCKS, same),
        (4, "in NED, with large initial attitude errors", "ned", ("attitude",), off),
    ]
    return [
        Section(
            f"Figure {number}: the two filters {title}",
            [Chart(figures.side_by_side(study.figures[number], frame, blocks), caption)],
        )
        for number, title, frame, blocks, caption in plans
    ]


def _monte_carlo(study: PaperStudy) -> Section:
    tables = {frame: montecarlo.consistency_table(r) for frame, r in study.nominal.items()}
    rows = [[frame.upper(), *row] for frame, table in tables.items() for row in table.rows]
    nees = "The 21-state NEES is 21 on average if the errors fit the covariance."
    blocks = (
        "In NED. RMS errors and σ are physical, so the two filters' velocities can be compared. "
        "Coverage and NEES use each filter's own errors."
    )
    return Section(
        "The Monte Carlo view",
        [
            "One run cannot show that bounds are right. Here the starting errors, biases and scale "
            "factors are drawn from the prior, and both filters see the same noise.",
            Table(("Frame", *tables["ned"].header), rows),
            Chart(figures.nominal_nees(study.nominal), nees),
            Chart(montecarlo_figures.blocks(study.nominal["ned"], NAVIGATION_BLOCKS), blocks),
        ],
    )


def _misalignment(study: PaperStudy) -> Section:
    results = {
        "Every run 10° off on each axis": study.figure_4,
        "Starting errors drawn from the prior": study.misaligned,
    }
    table = montecarlo.consistency_table(study.misaligned)
    return Section(
        "Does the GEKF converge better?",
        [
            "The GEKF's error is the MEKF's in other coordinates. That alters neither the "
            "propagation nor the gain, so from the same physical prior Table 1 gives the estimates "
            "of an MEKF that resets its attitude covariance after each update. The library "
            "computes it in that form; its tests confirm this against Table 1 taken literally.",
            "The reset is thus all that sets the GEKF apart from the classic MEKF. Where it does "
            "harm, the likely reason, which we have not isolated, is this. At first the fixes say "
            "nothing about a turn around the specific force, whose direction in body axes is "
            "measured. The MEKF leaves its large variance on that axis. The reset turns it away by "
            "half of each tilt correction, so the heading's bounds shrink before the data justify "
            "it.",
            Chart(
                figures.misalignment(results),
                "Means over all runs with 99% confidence intervals. Below zero the GEKF is better.",
            ),
            dataclasses.replace(table, caption="With starting errors drawn from the prior."),
        ],
    )


def _interval(estimate: Estimate, sign: str = "") -> str:
    mean, _, upper = (np.degrees(values[-1]) for values in estimate)
    return f"{mean:{sign}.3f}\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}{upper - mean:.3f}"


def _convergence(study: PaperStudy) -> Section:
    names = FILTER_NAMES
    rows = [
        [
            f"{angle}°",
            *(_interval(result.filters[name].blocks["attitude"].mean_error) for name in names),
            *(
                _interval(result.differences["gekf", n]["attitude"], "+")
                for n in ("mekf", "invariant")
            ),
            sum(stats.failed_runs for stats in result.filters.values()),
        ]
        for angle, result in study.convergence.items()
    ]
    header = ("Start", *map(label, names), "GEKF minus MEKF", "GEKF minus invariant", "Failed")
    caption = (
        "Starting attitude errors are drawn from each prior. Bands are 99% confidence intervals. "
        "The NEES is that of the physical errors, and should be 21. The GEKF and the MEKF with "
        "reset coincide."
    )
    return Section(
        "Convergence from 1° to 90°",
        [
            Chart(figures.convergence(study.convergence), caption),
            Table(header, rows, "The mean final attitude error (deg), with its 99% interval."),
        ],
    )
