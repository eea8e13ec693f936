"""Arguments and options that several commands share, as annotations for their parameters."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from gekf_jax.ins.presets import FILTER_NAMES
from gekf_jax.ins.state import FRAMES

if TYPE_CHECKING:
    FilterName = str
    FrameName = str
else:
    FilterName, FrameName = Literal[FILTER_NAMES], Literal[FRAMES]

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
    Path, typer.Argument(metavar="IMU", help="The IMU log: delimited text or Parquet.")
]
GnssFile = Annotated[
    Path,
    typer.Argument(metavar="GNSS", help="The fixes: delimited text, Parquet, RTKLIB .pos or NMEA."),
]
ScenarioSource = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO", help="A TOML file, or paper, paper-misaligned, car or drone."
    ),
]
