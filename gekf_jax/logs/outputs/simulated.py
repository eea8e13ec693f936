"""A simulated run as the files that `gekf run` takes."""

import zlib
from collections.abc import Iterable
from pathlib import Path

from gekf_jax.checks import InputError
from gekf_jax.logs.outputs import writers
from gekf_jax.logs.outputs.folder import OutputFolder
from gekf_jax.logs.settings.config import config_for, dump_config
from gekf_jax.logs.settings.scenario_file import files_of
from gekf_jax.navigator.settings import Settings
from gekf_jax.sensors.imu import imu_states
from gekf_jax.sensors.states import blocks_of, displays
from gekf_jax.simulation import Scenario
from gekf_jax.simulation.runs import Simulation

_HEADING = "The simulated sensors, for gekf run."
_MARKS = "\n# Checksums by which gekf simulate knows its own files: "


class SimulatedLogs:
    """A CSV file for each sensor, truth.csv and config.toml. Make it before the work.

    Args:
        folder: where they go.
        scenario: whose sensors they are.
        inputs: files being read, which must not be replaced.

    Attributes:
        files: the path of each, by "imu", "gnss", a sensor's name, "truth" and "config".
    """

    def __init__(
        self, folder: Path, scenario: Scenario, inputs: Iterable[str | Path | None]
    ) -> None:
        receiver = ["gnss"] if scenario.gnss.enabled else []
        names = {name: f"{name}.csv" for name in ("imu", *receiver, *scenario.sensors, "truth")}
        self._scenario = scenario
        inputs = [*inputs, *files_of(scenario)]
        self._folder = OutputFolder(folder, [*names.values(), "config.toml"], inputs)
        self._tables = {name: self._folder.path(file) for name, file in names.items()}
        self.files = self._tables | {"config": self._folder.path("config.toml")}
        _require_own(self.files["config"], list(self._tables.values()))

    def write(self, run: Simulation, settings: Settings, noise_file: Path | None = None) -> None:
        scenario = self._scenario
        sensors = {name: scenario.sensors[name].sensor for name in run.sensors}
        receiver = scenario.settings().gnss.aids("gnss", scenario.imu)
        shown = displays(blocks_of(receiver | sensors | imu_states(scenario.imu)))
        true_errors: dict = {}
        for name, values in (vars(run.imu_errors) | run.sensor_errors).items():
            true_errors |= writers.state_columns(shown[name], values)
        writers.write_imu(self.files["imu"], run.imu)
        if scenario.gnss.enabled:
            writers.write_gnss(self.files["gnss"], run.gnss)
        for name, sensor in sensors.items():
            writers.write_readings(self.files[name], sensor, run.sensors[name])
        writers.write_trajectory(self.files["truth"], run.truth, true_errors)

        tables = {name: {"file": self.files[name].name} for name in sensors}
        config = config_for(sensors, noise_file=noise_file, **tables).with_settings(settings)
        text = dump_config(config, _HEADING)
        marks = [_mark(path) for path in self._tables.values() if path.exists()]
        marks.append(f"{zlib.crc32(text.encode()):08x}")
        self._folder.write_text("config.toml", f"{text}{_MARKS}{' '.join(marks)}\n")


def _mark(path: Path) -> str:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            checksum = zlib.crc32(block, checksum)
    return f"{checksum:08x}"


def _require_own(config: Path, tables: list[Path]) -> None:
    """These names are also those of people's own logs, which must not be replaced."""
    text, _, marks = (config.read_bytes() if config.exists() else b"").partition(_MARKS.encode())
    if (
        not marks
        and text.startswith(f"# {_HEADING}".encode())
        and config.with_name("truth.csv").exists()
    ):
        return  # format 1 had no checksums
    found = {table: _mark(table) for table in tables if table.exists()}
    found |= {config: f"{zlib.crc32(text):08x}"} if config.exists() else {}
    for path, mark in found.items():
        if mark.encode() not in marks.split():
            raise InputError(
                f"{path} would be replaced, and it is not as gekf simulate wrote it. Choose "
                "another --out, or delete the file."
            )
