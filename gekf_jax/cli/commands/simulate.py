"""`gekf simulate`: one run of a scenario, as the files that `gekf run` takes."""

from gekf_jax.checks import InputError
from gekf_jax.cli import console, options, own_sensors

# The whole run is held in memory, at about a kilobyte a row.
_MOST_ROWS = 10_000_000


def command(
    source: options.ScenarioSource,
    out: options.Out,
    seed: options.Seed = 0,
    sensor: own_sensors.Option = None,
) -> None:
    """Simulate one run of a scenario, as log files.

    It writes a CSV file for each sensor, truth.csv, and a config.toml for `gekf run`.
    """
    from gekf_jax.logs.outputs.simulated import SimulatedLogs
    from gekf_jax.logs.settings.scenario_file import load_scenario
    from gekf_jax.simulation.runs import simulate

    own = own_sensors.load(sensor)
    scenario = load_scenario(source, sensors=own)
    rates = {"imu": scenario.imu_rate, "gnss": scenario.gnss.rate}
    rates |= {name: spec.rate for name, spec in scenario.sensors.items()} | {"truth": rates["imu"]}
    rows = scenario.end_time * max(rates.values())
    if rows > _MOST_ROWS:
        raise InputError(
            f"{source}: this would write {rows:,.0f} rows, and the most is {_MOST_ROWS:,}. "
            "Shorten the duration or lower the rates."
        )
    folder = SimulatedLogs(out, scenario, [source])
    options.describe_motion(scenario)
    if scenario.motion is not None:
        console.warn(*scenario.motion._warnings)
    with console.progress(f"Simulating {scenario.end_time:g} s of {scenario.name}"):
        run = simulate(scenario, seed, frame="ned")
    folder.write(run, scenario.settings("ned"))
    logs = {"imu": run.imu, "gnss": run.gnss, **run.sensors, "truth": run.truth}
    logs = {name: log for name, log in logs.items() if name in folder.files}
    listed = [(folder.files[k], len(vars(log)["time"]), rates[k]) for k, log in logs.items()]
    console.table(("File", "Rows", "Rate (Hz)"), [*listed, (folder.files["config"], "", "")])
