"""`gekf simulate`: one run of a scenario, as the files that `gekf run` takes."""

import zlib
from pathlib import Path

from gekf_jax.checks import InputError
from gekf_jax.cli import console, options

# The whole run is held in memory, at about a kilobyte a row.
_MOST_ROWS = 10_000_000
_FORMAT_1_HEADING = b"# The simulated sensors, for gekf run."
_MARKS = "\n# Checksums by which gekf simulate knows its own files: "


def command(source: options.ScenarioSource, out: options.Out, seed: options.Seed = 0) -> None:
    """Simulate one run of a scenario, as log files.

    It writes a CSV file for each sensor, truth.csv, and a config.toml for `gekf run`.
    """
    from gekf_jax.logs.outputs import writers
    from gekf_jax.logs.outputs.folder import OutputFolder
    from gekf_jax.logs.settings.config import Config, dump_config
    from gekf_jax.logs.settings.scenario_file import load_scenario
    from gekf_jax.sensors.imu import imu_states
    from gekf_jax.sensors.states import blocks_of, displays
    from gekf_jax.simulation.runs import simulate

    scenario = load_scenario(source)
    rates = {"imu": scenario.imu_rate, "gnss": scenario.gnss.rate}
    rates |= {name: spec.rate for name, spec in scenario.sensors.items()} | {"truth": rates["imu"]}
    if (rows := scenario.end_time * max(rates.values())) > _MOST_ROWS:
        raise InputError(
            f"{source}: this would write {rows:,.0f} rows, and the most is {_MOST_ROWS:,}. "
            "Shorten the duration or lower the rates."
        )
    folder = OutputFolder(out, [*(f"{name}.csv" for name in rates), "config.toml"], [source])
    tables = [folder.path(f"{name}.csv") for name in rates]
    _require_own(folder.path("config.toml"), tables)
    with console.progress(f"Simulating {scenario.end_time:g} s of {scenario.name}"):
        run = simulate(scenario, seed, frame="ned")
    sensors = {name: spec.sensor for name, spec in scenario.sensors.items()}
    receiver = scenario.settings().gnss.aids("gnss", scenario.imu)
    shown = displays(blocks_of(receiver | sensors | imu_states(scenario.imu)))
    true_errors: dict = {}
    for name, values in (vars(run.imu_errors) | run.sensor_errors).items():
        true_errors |= writers.state_columns(shown[name], values)
    writers.write_imu(folder.path("imu.csv"), run.imu)
    writers.write_gnss(folder.path("gnss.csv"), run.gnss)
    for name, sensor in sensors.items():
        writers.write_readings(folder.path(f"{name}.csv"), sensor, run.sensors[name])
    writers.write_trajectory(folder.path("truth.csv"), run.truth, true_errors)
    files = Config(**{name: {"file": f"{name}.csv"} for name in sensors})
    config = files.with_settings(scenario.settings("ned"))
    text = dump_config(config, "The simulated sensors, for gekf run.")
    marks = [_mark(table) for table in tables] + [f"{zlib.crc32(text.encode()):08x}"]
    folder.write_text("config.toml", f"{text}{_MARKS}{' '.join(marks)}\n")
    logs = {"imu": run.imu, "gnss": run.gnss, **run.sensors, "truth": run.truth}
    listed = [
        (folder.path(f"{k}.csv"), len(vars(log)["time"]), rates[k]) for k, log in logs.items()
    ]
    console.table(("File", "Rows", "Rate (Hz)"), [*listed, (folder.path("config.toml"), "", "")])


def _mark(path: Path) -> str:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            checksum = zlib.crc32(block, checksum)
    return f"{checksum:08x}"


def _require_own(config: Path, tables: list[Path]) -> None:
    """These names are also those of people's own logs, which must not be replaced."""
    text, _, marks = (config.read_bytes() if config.exists() else b"").partition(_MARKS.encode())
    if not marks and text.startswith(_FORMAT_1_HEADING) and config.with_name("truth.csv").exists():
        return  # format 1 had no checksums
    found = {table: _mark(table) for table in tables if table.exists()}
    found |= {config: f"{zlib.crc32(text):08x}"} if config.exists() else {}
    for path, mark in found.items():
        if mark.encode() not in marks.split():
            raise InputError(
                f"{path} would be replaced, and it is not as gekf simulate wrote it. Choose "
                "another --out, or delete the file."
            )
