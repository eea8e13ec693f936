"""`gekf tune`: noise, delays and lever arm from a log, with error bars."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from gekf_jax.checks import InputError
from gekf_jax.cli import console, options

if TYPE_CHECKING:
    from gekf_jax.navigation import Settings
    from gekf_jax.tuning.results import Assessment, Tuning

ObjectiveName = Literal[
    "outage-likelihood", "innovation-likelihood", "reference-likelihood", "reference-distance"
]
Objectives = Annotated[
    ObjectiveName | None,
    typer.Option(
        "--objective",
        help="What to minimise. By default outage-likelihood, plus reference-likelihood if there "
        "is a reference.",
    ),
]
Parameters = Annotated[
    list[str] | None,
    typer.Option(
        "--parameter",
        metavar="NAME",
        help="Fit only this, such as imu.gyro_noise or gnss.lever_arm.x. Repeatable.",
    ),
]
Optimizer = Annotated[
    Literal["lbfgs", "adam"],
    typer.Option("--optimizer", help="adam takes its steps on short windows, for long logs."),
]


def command(
    imu: options.ImuFile,
    gnss: options.GnssFile,
    out: options.Out,
    config: options.Config = None,
    reference: options.Reference = None,
    filter: options.Filter = "gekf",
    frame: options.Frame = "ecef",
    objective: Objectives = None,
    parameter: Parameters = None,
    optimizer: Optimizer = "lbfgs",
) -> None:
    """Fit the noise, delays and lever arm to your own logs, and write them to a config.toml."""
    from gekf_jax import tuning
    from gekf_jax.logs.config import load_config
    from gekf_jax.logs.output import OutputFolder
    from gekf_jax.logs.recording import read_recording
    from gekf_jax.logs.toml_file import dump_toml
    from gekf_jax.report.tune import held_out_table, parameter_table, render_tune

    kinds = {
        "outage-likelihood": tuning.OutageLikelihood,
        "innovation-likelihood": tuning.InnovationLikelihood,
        "reference-likelihood": tuning.ReferenceLikelihood,
        "reference-distance": tuning.ReferenceDistance,
    }
    usual = ["outage-likelihood"] + ["reference-likelihood"] * (reference is not None)
    objectives = [objective] if objective else usual
    if objective and objective.startswith("reference") != (reference is not None):
        verb = "takes no" if reference else "needs"
        raise InputError(f"--objective {objective} {verb} --reference FILE.")
    given = load_config(config)
    names = ("config.toml", "summary.json", "report.html")
    folder = OutputFolder(out, names, [imu, gnss, config, reference, *given.files.values()])
    logs = read_recording(imu, gnss, given, reference)
    console.warn(*logs.warnings)
    console.note("The first fit for a set of sensors spends a minute or so on compiling.")
    with console.progress(f"Tuning on {len(logs.imu.time):,} samples") as report:
        result = tuning.tune(
            logs,
            given.settings(),
            parameters=parameter or None,
            objective=[kinds[name]() for name in objectives],
            optimizer=optimizer,
            filter=filter,
            frame=frame,
            progress=report,
        )
    console.warn(*result.warnings)
    warnings = [*logs.warnings, *result.warnings]

    tuned = given.with_settings(_rounded(result))
    text = dump_toml(tuned, "\n".join(["Written by gekf tune.", *result.warnings]))
    folder.write_text("config.toml", text)
    results = {
        "warnings": warnings,
        "improved": result.improved,
        "converged": result.converged,
        "parameters": result.parameters,
        "before": _summary(result.before),
        "after": _summary(result.after),
        "history": result.history,
    }
    files = {"imu_file": imu, "gnss_file": gnss, "reference_file": reference}
    choices = {"filter": filter, "frame": frame, "objectives": objectives, "optimizer": optimizer}
    used = files | choices | given.with_settings(given.settings()).model_dump(exclude_none=True)
    folder.write_summary("tune", results, settings=used)
    page = render_tune(result, f"{imu.name} and {gnss.name}", text, warnings)
    folder.write_text("report.html", page)
    for table in (parameter_table(result), held_out_table(result)):
        console.table(table.header, table.rows)


def _rounded(result: "Tuning") -> "Settings":
    """The settings, with each fitted one to four digits in the unit that it will be written in."""
    import numpy as np

    from gekf_jax.logs.units import parse_unit
    from gekf_jax.report.tune import unit_of

    tables: dict[str, dict[str, Any]] = {}
    for name, fitted in result.parameters.items():
        if fitted.value != fitted.start:
            (table, key, *_), factor = name.split("."), parse_unit(unit_of(name)).factor
            scaled = getattr(getattr(result.settings, table), key) / factor
            short = np.vectorize(lambda value: float(f"{value:.4g}"))(scaled)
            tables.setdefault(table, {})[key] = short * factor
    return result.settings.replace(**tables)


def _summary(assessment: "Assessment") -> dict[str, Any]:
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
