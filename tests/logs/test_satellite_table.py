"""The table of satellites, as `gekf simulate` writes it and as users have it."""

import dataclasses
import json

import numpy as np
import polars as pl
import pytest

from gekf_jax import InputError, scenario, simulate
from gekf_jax.cli.app import main
from gekf_jax.logs import dump_scenario, load_config, read_log
from gekf_jax.sensors import Satellites
from gekf_jax.simulation import SensorSpec

pytestmark = pytest.mark.optimised


@pytest.fixture(scope="module")
def drive():
    sensors = {"satellites": SensorSpec(Satellites(channels=8), rate=2)}
    return dataclasses.replace(scenario("car"), duration=60, sensors=sensors, vehicle="free")


@pytest.fixture(scope="module")
def folder(drive, tmp_path_factory):
    folder = tmp_path_factory.mktemp("satellites")
    (folder / "drive.toml").write_text(dump_scenario(drive))
    assert main(["simulate", str(folder / "drive.toml"), "--out", str(folder)]) == 0
    return folder


@pytest.fixture
def read(folder, tmp_path):
    def read(change=lambda table: table, keys="channels = 8"):
        change(pl.read_csv(folder / "satellites.csv")).write_csv(tmp_path / "table.csv")
        (tmp_path / "config.toml").write_text(f'[satellites]\nfile = "table.csv"\n{keys}')
        return read_log(folder / "imu.csv", load_config(tmp_path / "config.toml"))

    return read


def test_a_run_needs_no_file_of_fixes(folder, tmp_path):
    files = [folder / "imu.csv", "--config", folder / "config.toml", "--out", tmp_path]
    assert main(["run", *map(str, files), "--reference", str(folder / "truth.csv")]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["warnings"] == [] and 0.85 < summary["gnss"]["nis_per_dof"] < 1.15
    assert min(summary["reference"]["position"]["coverage"]) > 0.95
    columns = pl.read_csv(tmp_path / "solution.csv").columns
    assert "clock_bias_m" in columns and not any("range_error" in name for name in columns)


def test_the_order_of_rows_and_the_spelling_of_headings_do_not_matter(drive, read):
    names = {"satellite": "PRN", "range_m": "Pseudorange (m)", "cn0": "C/N0 (dB-Hz)"}
    found = read(lambda table: table.sort("satellite").rename(names))
    wanted = simulate(drive, frame="ned").sensors["satellites"]
    assert found.warnings == ()
    np.testing.assert_allclose(found.sensors["satellites"].value, wanted.value, rtol=1e-15)
    for name, column in wanted.context.items():
        np.testing.assert_allclose(found.sensors["satellites"].context[name], column, atol=1e-9)


def test_rows_at_fault_are_skipped_with_a_warning(read):
    def spoil(table):
        zeros = pl.when(pl.int_range(pl.len()) == 20).then(0.0).otherwise("range_m")
        return pl.concat([table.with_columns(range_m=zeros), table[-1]]).drop("vz_m_s")

    found = read(spoil, "channels = 5\ntime_offset = 0.01")
    for text in ("line 22: skipped 1 row", "has already", "rates are not used", "best 5 are used"):
        assert sum(text in warning for warning in found.warnings) == 1, text
    readings = found.sensors["satellites"]
    assert readings.time[0] == 0.01 and np.isnan(readings.value[:, 5:]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop("y_m"), "no column for y"),
        (lambda t: t.rename({"vx_m_s": "vx"}), "as in vx_m_s"),
        (lambda t: t.with_columns(pl.col("range_rate_m_s") / -0.19), "minus the wavelength"),
        (lambda t: t.with_columns(pl.col("x_m", "y_m", "z_m") / 1e3), "table.csv: .* their units"),
        (lambda t: t.group_by("time_s", maintain_order=True).head(3), "four satellites"),
    ],
)
def test_a_table_that_cannot_be_used_is_refused(read, change, message):
    with pytest.raises(InputError, match=message):
        read(change)


@pytest.mark.slow
def test_a_city_is_navigated_inside_its_bounds(recordings, tmp_path):
    city = recordings / "city"
    config = (
        f'[satellites]\nfile = "{(city / "satellites.csv").as_posix()}"\n[vehicle]\nkind = "car"'
    )
    (tmp_path / "config.toml").write_text(config)
    files = [city / "imu.csv", "--config", tmp_path / "config.toml", "--out", tmp_path / "out"]
    assert main(["run", *map(str, files), "--reference", str(city / "truth.csv")]) == 0
    position = json.loads((tmp_path / "out/summary.json").read_text())["reference"]["position"]
    assert min(position["coverage"]) >= 0.95 and np.hypot(*position["rms"][:2]) < 3
