"""`gekf tune`: noise, delays and lever arm from a log, with error bars."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from gekf_jax.checks import InputError
from gekf_jax.cli import console, options, own_sensors

_LONGEST_DELAY = 0.5  # s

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
Outages = Annotated[
    list[str] | None,
    typer.Option(
        "--outage",
        metavar="START:SECONDS",
        help="Tune without the fixes from START seconds after the first. Repeatable.",
    ),
]
Learn = Annotated[
    list[str] | None,
    typer.Option(
        "--learn",
        metavar="AID",
        help="Then learn this noise as a function, and write it to noise.npz: satellites, "
        "gnss_position, odometer, imu and so on. Repeatable.",
    ),
]
Optimizer = Annotated[
    Literal["lbfgs", "adam"],
    typer.Option("--optimizer", help="adam first takes steps on short windows of the log."),
]


def command(
    imu: options.ImuFile,
    out: options.Out,
    gnss: options.GnssFile = None,
    config: options.Config = None,
    reference: options.Reference = None,
    filter: options.Filter = "gekf",
    frame: options.Frame = "ecef",
    objective: Objectives = None,
    parameter: Parameters = None,
    optimizer: Optimizer = "lbfgs",
    outage: Outages = None,
    learn: Learn = None,
    sensor: own_sensors.Option = None,
) -> None:
    """Fit the noise, delays and lever arm to your logs.

    It writes them to a config.toml for `gekf run`, with a report.
    """
    from gekf_jax.accel.traces import preload

    preload("begin_run", "filter", "describe", "filter_steps", "begin_slopes", "filter_slopes")

    from gekf_jax import tuning
    from gekf_jax.logs.outputs.folder import OutputFolder
    from gekf_jax.logs.recording import load
    from gekf_jax.logs.settings.config import dump_config, load_config, rounded
    from gekf_jax.logs.settings.gnss_time import has_own_receiver_file, on_gnss_time
    from gekf_jax.logs.settings.noise_file import save_noise_models
    from gekf_jax.report.tune import held_out_table, parameter_table, render_tune, summary

    usual = ["outage-likelihood"]
    if reference is not None:
        usual.append("reference-likelihood")
    objectives = [objective] if objective else usual
    if objective and objective.startswith("reference") != (reference is not None):
        verb = "takes no" if reference else "needs"
        raise InputError(f"--objective {objective} {verb} --reference FILE.")
    outages = [options.parse_outage(text) for text in outage or ()]
    own = own_sensors.load(sensor)
    given = load_config(config, sensors=own)
    accuracy = {k: v for k, v in given.reference if k.endswith("_sigma") and v is not None}
    kinds: dict[str, Any] = {
        "outage-likelihood": tuning.OutageLikelihood(),
        "innovation-likelihood": tuning.InnovationLikelihood(),
        "reference-likelihood": tuning.ReferenceLikelihood(**accuracy),
        "reference-distance": tuning.ReferenceDistance(),
    }
    names = ["config.toml", "summary.json", "report.html"]
    if learn or given.noise_file:
        names.append("noise.npz")
    inputs = [imu, gnss, config, reference, given.noise_file, *given.files.values()]
    folder = OutputFolder(out, names, inputs)
    # A short offset between the clocks is left for the fit to find as a delay.
    fits_delay = not parameter or any("delay" in name for name in parameter)
    logs = load(imu, gnss, given, reference, _LONGEST_DELAY * fits_delay).recording
    console.warn(*logs.warnings)
    with console.progress(f"Tuning on {len(logs.imu.time):,} samples") as report:
        result = tuning.tune(
            logs,
            given.settings(),
            parameters=parameter or None,
            objective=[kinds[name] for name in objectives],
            optimizer=optimizer,
            filter=filter,
            frame=frame,
            outages=outages,
            learn=learn or (),
            progress=report,
        )

    moved = [name for name, fitted in result.parameters.items() if fitted.value != fitted.start]
    written = given
    if result.settings.noise_models:
        save_noise_models(folder.path("noise.npz"), result.settings.noise_models)
        written = given.model_copy(update={"noise_file": Path("noise.npz")})
    tuned = written.with_settings(rounded(result.settings, moved, digits=4))
    notes = list(result.warnings)
    # A reference has settled the solution's clock, and a single log has only one.
    if reference is None and has_own_receiver_file(given, gnss):
        tuned, shift = on_gnss_time(tuned, given, logs.gnss.time)
        if shift:
            notes.append(
                f"The fixes are stamped with the receiver's own epochs, so their delay of "
                f"{shift:.3g} s is an error of the IMU's clock. It is written as imu.time_offset, "
                "which puts the solution on GNSS time."
            )
    console.warn(*notes)
    warnings = [*logs.warnings, *notes]
    text = dump_config(tuned, "\n".join(["Written by gekf tune.", *notes]))
    folder.write_text("config.toml", text)
    files = {"imu_file": imu, "gnss_file": gnss, "reference_file": reference}
    choices = {"filter": filter, "frame": frame, "objectives": objectives, "optimizer": optimizer}
    used = {
        "parameters": parameter,
        "learn": learn,
        "outages": outages,
        "config": given.with_settings(given.settings()),
    }
    results = {"warnings": warnings, **summary(result)}
    folder.write_summary("tune", results, settings=files | choices | used)
    page = render_tune(result, options.log_names(imu, gnss), text, warnings)
    folder.write_text("report.html", page)
    for table in (parameter_table(result), held_out_table(result)):
        console.table(table.header, table.rows)
    console.note(f"The report is {folder.path('report.html')}")
