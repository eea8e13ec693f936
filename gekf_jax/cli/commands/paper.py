"""`gekf paper`: the paper's study, with a verdict on each of its claims."""

from typing import Annotated

import typer

from gekf_jax.cli import cluster, console, options

Runs = Annotated[int, typer.Option(metavar="N", min=2, help="Monte Carlo runs in each study.")]
Duration = Annotated[
    float, typer.Option(metavar="SECONDS", min=10, help="Less than the paper's gives a quick look.")
]


def command(
    out: options.Out,
    runs: Runs = 128,
    seed: options.Seed = 0,
    duration: Duration = 1800.0,
    cores: cluster.Cores = None,
) -> None:
    """Repeat the paper's study, and test its claims.

    The study is Section VII of Whittaker and Crassidis's paper.
    """
    from gekf_jax.logs.outputs.folder import OutputFolder
    from gekf_jax.logs.settings.scenario_file import scenario_to_dict
    from gekf_jax.paper.claims import judge_claims
    from gekf_jax.paper.study import paper_study
    from gekf_jax.report import paper as report
    from gekf_jax.simulation.builtin import scenario

    folder = OutputFolder(out)
    cluster.use_cores(cores)
    with console.progress("The paper's study") as progress:
        study = paper_study(runs, seed, duration, progress)
    claims = judge_claims(study)
    scenarios = {name: scenario_to_dict(scenario(name)) for name in ("paper", "paper-misaligned")}
    settings = {"duration": duration, "scenarios": scenarios}
    folder.write_text("report.html", report.render(study, claims, seed))
    folder.write_summary("paper", report.summary(study, claims), settings=settings, seed=seed)
    rows = [(claim.figure, claim.statement, claim.verdict) for claim in claims]
    console.table(("Figure", "Claim", "Verdict"), rows)
    console.note(f"The report is {folder.path('report.html')}")
