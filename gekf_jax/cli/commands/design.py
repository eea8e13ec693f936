"""`gekf design`: the loosest sensors that meet a scenario's requirements."""

import math
from pathlib import Path
from typing import Annotated

import typer

from gekf_jax.checks import InputError
from gekf_jax.cli import cluster, console, options, own_sensors

Vary = Annotated[
    list[str],
    typer.Option(
        "--vary",
        metavar="KEY ...",
        help="The keys of the scenario to loosen, such as imu.gyro_noise imu.accel_noise.",
    ),
]
MoreKeys = Annotated[list[str] | None, typer.Argument(hidden=True, metavar="")]
Cost = Annotated[
    list[str] | None,
    typer.Option(
        "--cost",
        metavar="KEY=WEIGHT",
        help="What halving a key costs against the others; by default 1. Repeat it for each.",
    ),
]
Config = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The navigator's settings, for all but the IMU."),
]


def command(
    source: options.ScenarioSource,
    out: options.Out,
    vary: Vary,
    more_keys: MoreKeys = None,
    cost: Cost = None,
    config: Config = None,
    runs: options.Runs = 512,
    seed: options.Seed = 0,
    cores: cluster.Cores = None,
    sensor: own_sensors.Option = None,
) -> None:
    """Find the loosest sensors that meet a scenario's requirements, and check them."""
    from gekf_jax.logs.outputs.folder import OutputFolder
    from gekf_jax.logs.settings.config import Config, dump_config, load_config
    from gekf_jax.logs.settings.scenario_file import (
        dump_scenario,
        files_of,
        load_scenario,
        scenario_to_dict,
    )
    from gekf_jax.montecarlo.campaign import require_count
    from gekf_jax.montecarlo.design import Round, design
    from gekf_jax.navigator.settings import Settings
    from gekf_jax.report import design as report
    from gekf_jax.report.requirements import requirement_table

    costs = _costs([*vary, *(more_keys or ())], cost or [])
    require_count("--runs", runs, 1)
    cluster.use_cores(cores)
    own = own_sensors.load(sensor)
    scenario = load_scenario(source, sensors=own)
    given = load_config(config, sensors=own)
    files = ("summary.json", "report.html", "scenario.toml", "config.toml")
    folder = OutputFolder(out, files, [source, config, given.noise_file, *files_of(scenario)])
    options.describe_motion(scenario)

    def say(one: Round) -> None:
        console.note(f"{runs} runs of a design: {report.round_text(one)}.")

    console.note(f"Designing for {scenario.name} ...")
    found = design(scenario, costs, given.settings() if config else None, runs, seed, say)
    console.warn(*found.chosen.study.warnings)
    console.say(report.conclusion(found))
    if found.chosen.passes:
        console.show(report.specification_table(found))
    console.show(requirement_table(found.chosen.study))

    believed = found.navigator
    if not isinstance(believed, Settings):
        believed = found.scenario.settings("ned")
    used = Config(noise_file=given.noise_file).with_settings(believed)
    if found.chosen.passes:
        folder.write_text("scenario.toml", dump_scenario(found.scenario))
        folder.write_text("config.toml", dump_config(used, "The navigator that was designed for."))
    elif folder.path("scenario.toml").exists():
        console.warn(f"{folder.path('scenario.toml')} is from an earlier run, not from this one.")
    settings = {"scenario": scenario_to_dict(scenario), "costs": costs, "config": used}
    folder.write_text("report.html", report.render(found, seed))
    folder.write_summary("design", report.summary(found), settings=settings, seed=seed)


def _costs(keys: list[str], weights: list[str]) -> dict[str, float]:
    costs = {key.strip(): 1.0 for text in keys for key in text.split(",")}
    for text in weights:
        key, _, number = text.partition("=")
        try:
            weight = float(number)
        except ValueError:
            weight = math.nan
        if key not in costs or not 0 < weight < math.inf:
            raise InputError(
                f"--cost {text}: write KEY=WEIGHT, with a weight above zero and a key that is "
                f"varied, such as {next(iter(costs))}=3."
            )
        costs[key] = weight
    return costs
