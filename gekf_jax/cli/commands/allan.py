"""`gekf allan`: starting values for the IMU's noise, from a log taken at rest."""

from typing import TYPE_CHECKING, Any

from gekf_jax.checks import InputError
from gekf_jax.cli import console, options

if TYPE_CHECKING:
    from gekf_jax.tuning.allan import AllanAnalysis


def command(imu: options.ImuFile, out: options.Out, config: options.Config = None) -> None:
    """Fit the Allan deviation of a stationary IMU log, and write its noise to a config.toml."""
    from gekf_jax.logs.config import load_config
    from gekf_jax.logs.output import OutputFolder
    from gekf_jax.logs.readers import read_imu
    from gekf_jax.logs.toml_file import dump_toml
    from gekf_jax.report.allan import overview, render_allan
    from gekf_jax.tuning.allan import analyse_allan

    settings = load_config(config)
    folder = OutputFolder(out, ("config.toml", "summary.json", "report.html"), (imu, config))
    log, warnings = read_imu(imu, settings.imu)
    console.warn(*warnings)
    try:
        with console.progress("Fitting the Allan deviation"):
            analysis = analyse_allan(log)
    except InputError as error:
        raise InputError(f"{imu}: {error}") from None
    console.warn(*analysis.warnings)
    warnings += analysis.warnings

    comment = "\n".join(["The IMU's noise and bias walks are from gekf allan.", *analysis.warnings])
    fitted = settings.imu.model_copy(update=_rounded_settings(analysis))
    text = dump_toml(settings.model_copy(update={"imu": fitted}), comment)
    page = render_allan(analysis, imu.name, text, warnings)
    folder.write_text("config.toml", text)
    folder.write_summary("allan", {"warnings": warnings, **_results(analysis)}, settings=settings)
    folder.write_text("report.html", page)
    table = overview(analysis)
    console.table(table.header, table.rows)


def _rounded_settings(analysis: "AllanAnalysis") -> dict[str, Any]:
    """In SI, and to three digits in the units that they will be written in."""
    from gekf_jax.logs.units import parse_unit
    from gekf_jax.report.allan import UNITS

    rounded = {}
    for name, values in analysis.noise_settings().items():
        factor = parse_unit(UNITS[name]).factor
        rounded[name] = tuple(float(f"{value / factor:.3g}") * factor for value in values)
    return rounded


def _results(analysis: "AllanAnalysis") -> dict[str, Any]:
    from gekf_jax.report.allan import terms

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
