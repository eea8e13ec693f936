"""`gekf jacobians`: the paper's closed forms and misprints against autodiff."""

from typing import Annotated

import typer

from gekf_jax.cli import console, options

States = Annotated[
    int, typer.Option("--states", metavar="N", min=10, max=20_000, help="How many states to try.")
]


def command(out: options.Out, states: States = 1000, seed: options.Seed = 0) -> None:
    """Audit the paper's Jacobians.

    It compares their closed forms with autodiff and with finite differences.
    """
    from gekf_jax.logs.outputs.folder import OutputFolder
    from gekf_jax.paper.jacobians_study import study_jacobians
    from gekf_jax.report import jacobians as report

    folder = OutputFolder(out)
    with console.progress(f"Auditing the paper's Jacobians on {states:,} states") as progress:
        study = study_jacobians(states, seed, progress)
    folder.write_text("report.html", report.render(study))
    folder.write_summary("jacobians", report.summary(study), settings={"states": states}, seed=seed)
    console.table(
        ("Matrix", "Eq.", "Closed form's error", "Finite differences' error", "Verdict"),
        [
            (name, equation, error, differences, verdict.text)
            for name, equation, _, error, differences, verdict in report.overview(study)
        ],
    )
    print()
    console.table(
        ("Misprint in Eq.", "Block", "Error as printed", "Corrected"),
        [
            (m.equation, m.block, f"{printed.error:.1e}", f"{corrected.error:.1e}")
            for m, printed, corrected in study.misprints
        ],
    )
