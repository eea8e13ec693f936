"""`gekf allan`: starting values for the IMU's noise, from a log taken at rest."""

from gekf_jax.checks import InputError
from gekf_jax.cli import console, options, own_sensors


def command(
    imu: options.ImuFile,
    out: options.Out,
    config: options.Config = None,
    sensor: own_sensors.Option = None,
) -> None:
    """Measure an IMU's noise from a log at rest.

    It fits the Allan deviation, and writes the noise settings to config.toml.
    """
    from gekf_jax.logs.outputs.folder import OutputFolder
    from gekf_jax.logs.readers import read_imu
    from gekf_jax.logs.settings.config import dump_config, load_config, rounded
    from gekf_jax.report.allan import overview, render_allan, summary
    from gekf_jax.tuning.allan import analyze_allan

    own = own_sensors.load(sensor)
    given = load_config(config, sensors=own)
    folder = OutputFolder(out, ("config.toml", "summary.json", "report.html"), (imu, config))
    log, warnings = read_imu(imu, given.imu)
    console.warn(*warnings)
    try:
        with console.progress("Fitting the Allan deviation"):
            analysis = analyze_allan(log)
    except InputError as error:
        raise InputError(f"{imu}: {error}") from None
    console.warn(*analysis.warnings)
    warnings += analysis.warnings

    noise = analysis.noise_settings()
    fitted = rounded(given.settings().replace(imu=noise), [f"imu.{key}" for key in noise], digits=3)
    comment = "\n".join(["The IMU's noise and bias walks are from gekf allan.", *analysis.warnings])
    text = dump_config(given.with_settings(fitted), comment)
    page = render_allan(analysis, imu.name, text, warnings)
    folder.write_text("config.toml", text)
    used = {"imu_file": imu, "config": given.with_settings(given.settings())}
    folder.write_summary("allan", {"warnings": warnings, **summary(analysis)}, settings=used)
    folder.write_text("report.html", page)
    table = overview(analysis)
    console.table(table.header, table.rows)
