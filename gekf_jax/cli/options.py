"""Arguments and options that several commands share, as annotations for their parameters."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from gekf_jax.checks import InputError
from gekf_jax.cli import console
from gekf_jax.ins.presets import FILTER_NAMES
from gekf_jax.ins.state import FRAMES

if TYPE_CHECKING:
    from gekf_jax.simulation import Scenario

    FilterName = str
    FrameName = str
else:
    FilterName = Literal[FILTER_NAMES]
    FrameName = Literal[FRAMES]

Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write to.")]
Filter = Annotated[FilterName, typer.Option("--filter", help="The filter's error definition.")]
Frame = Annotated[FrameName, typer.Option("--frame", help="The frame to navigate in.")]
Runs = Annotated[int, typer.Option("--runs", metavar="N", min=1, help="Monte Carlo runs.")]
Seed = Annotated[
    int, typer.Option("--seed", metavar="S", min=0, max=2**32 - 1, help="The random seed.")
]
Config = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="The configuration, in TOML.")
]
Reference = Annotated[
    Path | None, typer.Option("--reference", metavar="FILE", help="A trajectory to compare with.")
]
ImuFile = Annotated[
    Path,
    typer.Argument(
        metavar="LOG",
        help="A PX4, ArduPilot or u-blox log, a ROS bag, a folder or zip of tables such as Sensor "
        "Logger's, or the IMU's table: delimited text or Parquet.",
    ),
]
GnssFile = Annotated[
    Path | None,
    typer.Argument(
        metavar="GNSS",
        help="The fixes, unless LOG holds them or the configuration has satellites or a site: "
        "a table, RTKLIB .pos, NMEA or any kind of LOG.",
    ),
]
ScenarioSource = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO",
        help="A TOML file, or paper, paper-misaligned, car, drone or underwater.",
    ),
]


def describe_motion(scenario: "Scenario") -> None:
    """Say how a scenario's trajectory was fitted, if it has one."""
    if scenario.motion is not None:
        console.note(str(scenario.motion))


def log_names(*paths: Path | None) -> str:
    """For a report's subtitle."""
    return " and ".join(path.absolute().name or str(path) for path in paths if path is not None)


def parse_outage(text: str) -> tuple[float, float]:
    try:
        start, seconds = map(float, text.split(":"))
    except ValueError:
        start = seconds = math.nan
    if not (0 <= start < math.inf and 0 < seconds < math.inf):
        raise InputError(
            f"--outage {text}: write START:SECONDS, such as 300:15 for 15 s without fixes from "
            "300 s after the first one."
        )
    return start, seconds
