"""`gekf simulate`: one run of a scenario, as the files that `gekf run` takes."""

from typing import TYPE_CHECKING, Annotated

import typer

from gekf_jax.checks import InputError
from gekf_jax.cli import console, options

if TYPE_CHECKING:
    from gekf_jax.simulation import Scenario

# The whole run is held in memory, at about a kilobyte a row.
_MOST_ROWS = 10_000_000

ScenarioSource = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO", help="A TOML file, or paper, paper-misaligned, car or drone."
    ),
]


def command(source: ScenarioSource, out: options.Out, seed: options.Seed = 0) -> None:
    """Simulate one run: write imu.csv, gnss.csv, truth.csv and a config.toml that fits them."""
    from gekf_jax.logs import writers
    from gekf_jax.logs.output import OutputFolder
    from gekf_jax.logs.scenario_file import load_scenario
    from gekf_jax.simulation import simulate

    scenario = load_scenario(source)
    if (rows := scenario.end_time * max(scenario.imu_rate, scenario.gnss.rate)) > _MOST_ROWS:
        raise InputError(
            f"{source}: this would write {rows:,.0f} rows, and the most is {_MOST_ROWS:,}. "
            "Shorten the duration or lower the rates."
        )
    folder = OutputFolder(out, ("imu.csv", "gnss.csv", "truth.csv", "config.toml"), [source])
    with console.progress(f"Simulating {scenario.end_time:g} s of {scenario.name}"):
        run = simulate(scenario, seed)
    true_errors: writers.Columns = {}
    for name, unit in [("gyro_bias", "_rad_s"), ("accel_bias", "_m_s2")]:
        true_errors |= writers.axis_columns(f"{name}_{{}}{unit}", getattr(run.imu_errors, name))
    for name in ("gyro_scale", "accel_scale"):
        true_errors |= writers.axis_columns(f"{name}_{{}}", getattr(run.imu_errors, name))
    writers.write_imu(folder.path("imu.csv"), run.imu)
    writers.write_gnss(folder.path("gnss.csv"), run.gnss)
    writers.write_trajectory(folder.path("truth.csv"), run.truth, true_errors)
    folder.write_text("config.toml", _configuration(scenario))
    console.table(
        ("File", "Rows", "Rate (Hz)"),
        [
            (folder.path("imu.csv"), len(run.imu.time), scenario.imu_rate),
            (folder.path("gnss.csv"), len(run.gnss.time), scenario.gnss.rate),
            (folder.path("truth.csv"), len(run.truth.time), scenario.imu_rate),
            (folder.path("config.toml"), "", ""),
        ],
    )


def _configuration(scenario: "Scenario") -> str:
    """The settings that describe the simulated sensors to `gekf run`."""
    import tomllib

    import tomli_w

    from gekf_jax.logs.scenario_file import dump_scenario

    tables = tomllib.loads(dump_scenario(scenario))
    del tables["imu"]["rate"]
    gnss = {"lever_arm": list(scenario.gnss.lever_arm)}
    return tomli_w.dumps({"imu": tables["imu"], "gnss": gnss, "vehicle": tables["vehicle"]})
