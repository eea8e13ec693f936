"""`gekf montecarlo`: many simulated runs of a scenario, and whether the filters' bounds hold."""

import hashlib
import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from gekf_jax.checks import InputError
from gekf_jax.cli import cluster, console, options, own_sensors
from gekf_jax.cli.sweeps import parse_sweeps
from gekf_jax.ins.presets import FILTER_NAMES

if TYPE_CHECKING:
    from gekf_jax.logs.outputs.folder import OutputFolder
    from gekf_jax.montecarlo.replay import Replay
    from gekf_jax.montecarlo.statistics import MonteCarloResult
    from gekf_jax.simulation import Scenario

Filters = Annotated[
    list[str] | None,
    typer.Option(
        "--filter",
        metavar=f"[{'|'.join(FILTER_NAMES)}]",
        help="Repeat it to compare filters on the same noise. [default: gekf]",
    ),
]
Assumed = Annotated[
    str | None,
    typer.Option(metavar="SCENARIO", help="The sensors that the filters believe in, if others."),
]
Stated = Annotated[
    bool,
    typer.Option(
        "--stated", help="Start every run with the scenario's imu_errors and attitude_error."
    ),
]
Navigator = Annotated[
    bool,
    typer.Option(
        "--navigator",
        help="Study what gekf run would do: all sensors, the gate, standstill and no slip.",
    ),
]
NavigatorConfig = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="Study the navigator with these settings."),
]
Precision = Annotated[
    Literal["double", "mixed"],
    typer.Option(help="mixed holds the covariance in float32, which suits a GPU."),
]
ChunkSize = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="The most runs to hold at once.")
]
ReplayRun = Annotated[
    int | None,
    typer.Option(
        "--replay",
        metavar="RUN",
        min=0,
        help="Repeat only this run, and write it out, with its logs for gekf run in log/.",
    ),
]
Sweeps = Annotated[
    list[str] | None,
    typer.Option(
        "--sweep",
        metavar="KEY=V1,V2,...",
        help="Study each of these values of a scenario's key. Repeat it for a grid.",
    ),
]


def command(
    source: options.ScenarioSource,
    out: options.Out,
    filters: Filters = None,
    frame: options.Frame = "ecef",
    runs: options.Runs = 128,
    seed: options.Seed = 0,
    assumed: Assumed = None,
    stated: Stated = False,
    replay_run: ReplayRun = None,
    chunk_size: ChunkSize = None,
    cores: cluster.Cores = None,
    coordinator: cluster.Coordinator = None,
    processes: cluster.Processes = None,
    process_id: cluster.ProcessId = None,
    navigator: Navigator = False,
    config: NavigatorConfig = None,
    precision: Precision = "double",
    sweep: Sweeps = None,
    sensor: own_sensors.Option = None,
) -> None:
    """Run a Monte Carlo study. If it is interrupted, the same command resumes it."""
    from gekf_jax.logs.outputs.checkpoint import Checkpoint
    from gekf_jax.logs.outputs.folder import OutputFolder
    from gekf_jax.logs.outputs.simulated import SimulatedLogs
    from gekf_jax.logs.settings.config import Config, load_config
    from gekf_jax.logs.settings.scenario_file import files_of, load_scenario, scenario_to_dict
    from gekf_jax.montecarlo.campaign import Campaign, require_count
    from gekf_jax.montecarlo.plan import studied
    from gekf_jax.montecarlo.replay import replay

    kinds = own_sensors.load(sensor)
    scenario = load_scenario(source, sensors=kinds)
    belief = load_scenario(assumed, sensors=kinds) if assumed else None
    names = list(dict.fromkeys(filters or ["gekf"]))
    require_count("--runs", runs, 1)
    settings: dict[str, Any] = {
        "filters": names,
        "frame": frame,
        "scenario": scenario_to_dict(scenario),
        "assumed": belief and scenario_to_dict(belief),
        "stated": stated,
    }
    navigator = bool(studied(scenario, navigator))
    choices: dict[str, Any] = {"navigator": navigator, "assumed": belief, "stated": stated}
    given = load_config(config, sensors=kinds)
    if precision != "double":  # left out otherwise, so that older checkpoints still match
        settings["precision"] = choices["precision"] = precision
    if config is not None:
        choices["navigator"] = given.settings()
    if choices["navigator"]:
        used = choices["navigator"] if config else (belief or scenario).settings("ned")
        settings["config"] = Config(noise_file=given.noise_file).with_settings(used)
    if given.noise_file is not None:  # so that no campaign is resumed with other weights
        settings["noise_sha256"] = hashlib.sha256(given.noise_file.read_bytes()).hexdigest()
    grid = parse_sweeps(sweep or [])
    if grid and (belief or replay_run is not None):
        raise InputError(
            "--sweep goes with neither --assumed nor --replay. To vary what the filters believe, "
            "sweep keys such as assumed.imu.gyro_noise."
        )
    files = ("summary.json", "report.html", "statistics.csv", "runs.csv", "sweep.csv", "replay.csv")
    inputs = [source, assumed, config, given.noise_file, *files_of(scenario)]
    folder = OutputFolder(out, files, inputs)
    options.describe_motion(scenario)
    if replay_run is not None:
        if len(names) > 1:
            raise InputError("--replay takes one --filter.")
        if folder.path("statistics.csv").exists():
            raise InputError(f"--replay would replace the study in {out}. Choose another --out.")
        logs = SimulatedLogs(out / "log", scenario, inputs)
        with console.progress(f"Replaying run {replay_run}"):
            one = replay(scenario, names[0], run=replay_run, frame=frame, seed=seed, **choices)
        logs.write(one.log, one.settings, given.noise_file)
        _write_replay(folder, one, settings | {"run": replay_run}, seed, scenario.gnss.outages)
        return

    # Without a sweep there is one point, which changes nothing.
    typed = [dict(zip(grid, texts, strict=True)) for texts in itertools.product(*grid.values())]
    points = [{key: grid[key][text] for key, text in texts.items()} for texts in typed]
    studies = [(scenario, choices)]
    if grid:
        settings["sweep"] = {key: list(values) for key, values in grid.items()}
    identity = settings | {"runs": runs, "seed": seed}
    for key, side in {"scenario": scenario, "assumed": belief}.items():
        if side is not None and side.motion is not None:  # by its rows, wherever its file may be
            identity[key] = settings[key] | {"motion": side.motion._digest}
    checkpoints = [Checkpoint(out / "checkpoint", identity)]
    if grid:
        studies = [_at_point(scenario, point, choices) for point in points]
        checkpoints = [
            Checkpoint(out / f"checkpoint-{n + 1}", identity) for n in range(len(points))
        ]
    done = sum(runs - sum(map(len, one.missing(range(runs)))) for one in checkpoints)
    if done:
        console.note(f"Resuming: {done} of {runs * len(points)} runs are done.")
    cluster.use_cores(cores)
    place = cluster.Cluster.join(coordinator, processes, process_id, out)
    share = place.share(runs)
    timelines: dict = {}
    results: list[MonteCarloResult] = []
    for texts, (true, own), checkpoint in zip(typed, studies, checkpoints, strict=True):
        title = ", ".join([scenario.name, *(f"{key} = {text}" for key, text in texts.items())])
        with console.progress(f"{len(share)} runs of {title}") as progress, place.own_card():
            campaign = Campaign.of(true, names, frame, seed, timelines=timelines, **own)
            if not results:
                console.warn(*campaign.plan.warnings)
            checkpoint.complete(campaign, share, chunk_size, progress)
            results.append(campaign.summarize(checkpoint.total(campaign, runs), runs))
        console.warn(*results[-1].warnings[len(campaign.plan.warnings) :])
    place.leave()
    if place.index > 0:
        return

    if grid:
        _write_sweep(
            folder, list(zip(typed, points, results, strict=True)), scenario, settings, seed
        )
    else:
        _write_study(folder, results[0], scenario, settings, seed)
    for checkpoint in checkpoints:
        checkpoint.remove()


def _at_point(scenario: "Scenario", point: dict[str, Any], choices: dict[str, Any]) -> tuple:
    from gekf_jax.montecarlo.studies import at_point

    try:
        true, own = at_point(scenario, point, choices["navigator"])
    except InputError as error:
        values = " ".join(f"{key}={value}" for key, value in point.items())
        raise InputError(f"--sweep {values}: {error}") from None
    return true, choices | own


def _write_study(
    folder: "OutputFolder",
    result: "MonteCarloResult",
    scenario: "Scenario",
    settings: dict,
    seed: int,
) -> None:
    from gekf_jax.logs.outputs.writers import write_columns
    from gekf_jax.report import montecarlo as report
    from gekf_jax.report import montecarlo_data as data

    console.warn(*report.failures(result))
    console.show(*report.leading_tables(result))
    write_columns(folder.path("statistics.csv"), result._columns())
    write_columns(folder.path("runs.csv"), data.runs_table(result))
    page = report.render(result, scenario, settings["frame"], seed, "config" in settings)
    folder.write_text("report.html", page)
    summary = data.summary(result) | data.motion_summary(scenario)
    folder.write_summary("montecarlo", summary, settings=settings, seed=seed)


def _write_sweep(
    folder: "OutputFolder", studies: list[tuple], scenario: "Scenario", settings: dict, seed: int
) -> None:
    from gekf_jax.logs.outputs.writers import write_columns
    from gekf_jax.report import montecarlo_data as data
    from gekf_jax.report import sweep as report

    points = [report.Point(*study) for study in studies]
    console.warn(*report.failed_runs(points))
    for title, table in report.tables(points):
        console.say(title)
        console.show(table)
    write_columns(folder.path("sweep.csv"), report.columns(points))
    statistics = [point.result._columns() for point in points]
    write_columns(folder.path("statistics.csv"), report.by_point(statistics))
    errors = [data.runs_table(point.result) for point in points]
    write_columns(folder.path("runs.csv"), report.by_point(errors))
    folder.write_text("report.html", report.render(points, scenario.name, settings["frame"], seed))
    summary = report.summary(points) | data.motion_summary(scenario)
    folder.write_summary("montecarlo", summary, settings=settings, seed=seed)


def _write_replay(
    folder: "OutputFolder", run: "Replay", settings: dict, seed: int, outages: tuple
) -> None:
    from gekf_jax.logs.outputs.writers import write_columns
    from gekf_jax.report.replay import replay_page

    title = f"Run {settings['run']} of {settings['scenario']['name']}"
    write_columns(folder.path("replay.csv"), run._columns())
    folder.write_text("report.html", replay_page(run, title, settings["filters"][0], outages))
    results = {"run": settings["run"], "status": run.status.name, "final_nees": run.nees[-1]}
    folder.write_summary("montecarlo-replay", results, settings=settings, seed=seed)
    console.table(("Run", "Status", "Final NEES"), [list(results.values())])
