"""`gekf simulate`: one run of a scenario, as the files that `gekf run` takes."""

from typing import TYPE_CHECKING

from gekf_jax.checks import InputError
from gekf_jax.cli import console, options

if TYPE_CHECKING:
    from gekf_jax.simulation import Scenario

# The whole run is held in memory, at about a kilobyte a row.
_MOST_ROWS = 10_000_000


def command(source: options.ScenarioSource, out: options.Out, seed: options.Seed = 0) -> None:
    """Simulate one run: write imu.csv, gnss.csv, truth.csv and a config.toml that fits them."""
    from gekf_jax.logs.outputs import writers
    from gekf_jax.logs.outputs.folder import OutputFolder
    from gekf_jax.logs.settings.scenario_file import load_scenario
    from gekf_jax.simulation.runs import simulate

    scenario = load_scenario(source)
    if (rows := scenario.end_time * max(scenario.imu_rate, scenario.gnss.rate)) > _MOST_ROWS:
        raise InputError(
            f"{source}: this would write {rows:,.0f} rows, and the most is {_MOST_ROWS:,}. "
            "Shorten the duration or lower the rates."
        )
    folder = OutputFolder(out, ("imu.csv", "gnss.csv", "truth.csv", "config.toml"), [source])
    with console.progress(f"Simulating {scenario.end_time:g} s of {scenario.name}"):
        run = simulate(scenario, seed, frame="ned")
    true_errors: writers.Columns = {}
    for name, values in vars(run.imu_errors).items():
        true_errors |= writers.state_columns(name, values)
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
    from gekf_jax.logs.settings.config import Config, dump_config
    from gekf_jax.navigation import Settings

    gnss = scenario.gnss
    settings = Settings(imu=scenario.imu).replace(
        gnss={
            "lever_arm": gnss.lever_arm,
            "position_delay": gnss.delay,
            "velocity_delay": gnss.delay,
        },
        vehicle={"kind": scenario.vehicle},
        # The logs are simulated in NED, where the paper's gravity is the series.
        gravity="series" if scenario.gravity == "paper" else scenario.gravity,
    )
    return dump_config(Config().with_settings(settings), "The simulated sensors, for gekf run.")
