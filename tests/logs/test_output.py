import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from gekf_jax.checks import InputError
from gekf_jax.logs import readers
from gekf_jax.logs.outputs import writers
from gekf_jax.logs.outputs.folder import OutputFolder, atomic
from gekf_jax.records import GnssLog, ImuLog, Trajectory

RANDOM = np.random.default_rng(0).normal(size=(4, 40, 3))
TIME = 1.75e9 + np.arange(40) / 200
PLACE = RANDOM[0] * 1e-6 + [0.7, -1.8, 1600]


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_an_input_is_never_an_output_even_through_a_link(tmp_path):
    (tmp_path / "config.toml").write_text("")
    (tmp_path / "link.toml").symlink_to(tmp_path / "config.toml")
    with pytest.raises(InputError, match="is an input"):
        OutputFolder(tmp_path, ["config.toml"], [None, tmp_path / "link.toml"])
    with pytest.raises(InputError, match="it is a file"):
        OutputFolder(tmp_path / "config.toml")


def test_the_summary_is_strict_json(tmp_path):
    results = {"nees": {"mean": np.array([1.5, np.nan, np.inf]), "dof": np.int64(9)}}
    OutputFolder(tmp_path).write_summary("run", results, settings={"out": tmp_path}, seed=3)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["nees"] == {"mean": [1.5, None, None], "dof": 9}
    assert (summary["format_version"], summary["seed"]) == (1, 3)
    assert summary["versions"]["jax"] == jax.__version__
    assert summary["settings"] == {"out": str(tmp_path)}


def test_an_imu_log_reads_back_exactly(tmp_path):
    imu = ImuLog(TIME, RANDOM[0] * 1e-5, RANDOM[1] + [0, 0, -9.8])
    writers.write_imu(tmp_path / "imu.csv", imu)
    back, warnings = readers.read_imu(tmp_path / "imu.csv")
    jax.tree.map(assert_array_equal, back, imu)
    assert not warnings


def test_fixes_read_back_with_their_missing_values(tmp_path):
    velocity = RANDOM[1].copy()
    velocity[3, 2] = np.nan
    gnss = GnssLog(TIME, PLACE, abs(RANDOM[2]), velocity, abs(RANDOM[3]))
    writers.write_gnss(tmp_path / "gnss.csv", gnss)
    back, warnings = readers.read_gnss(tmp_path / "gnss.csv")
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-15), back, gnss)
    assert not warnings


def test_a_solution_has_the_promised_columns_and_serves_as_a_reference(tmp_path):
    turn = Rotation.from_euler("ZYX", [[30, 20, 10]] * 40, degrees=True)
    path, solution = tmp_path / "solution.csv", Trajectory(TIME, PLACE, RANDOM[1], turn.as_quat())
    writers.write_trajectory(path, solution, {"sigma_yaw_deg": np.ones(40)})
    header, first, *_ = path.read_text().splitlines()
    assert header == (
        "time_s,lat_deg,lon_deg,height_m,vel_n_m_s,vel_e_m_s,vel_d_m_s,"
        "roll_deg,pitch_deg,yaw_deg,sigma_yaw_deg"
    )
    assert_allclose(np.array(first.split(","), float)[7:], [10, 20, 30, 1])
    back, _ = readers.read_trajectory(path)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-14), back, solution)


@pytest.mark.parametrize("beyond", [-179, 181])
def test_a_track_is_cut_at_the_antimeridian(tmp_path, beyond):
    geodetic = np.radians([[10, 179, 0], [np.nan, 0, 0], [12, beyond, 0]])
    writers.write_geojson(tmp_path / "t.geojson", Trajectory([0, 1, 2], geodetic))
    (feature,) = json.loads((tmp_path / "t.geojson").read_text())["features"]
    assert feature["geometry"] == {
        "type": "MultiLineString",
        "coordinates": [[[179, 10, 0], [180, 11, 0]], [[-180, 11, 0], [-179, 12, 0]]],
    }


def test_a_long_track_is_thinned_and_keeps_its_ends(tmp_path):
    writers.write_geojson(tmp_path / "t.geojson", Trajectory(TIME, PLACE), max_points=5)
    (feature,) = json.loads((tmp_path / "t.geojson").read_text())["features"]
    points = np.array(feature["geometry"]["coordinates"])
    assert points.shape == (5, 3)
    assert_allclose(points[[0, -1], 1::-1], np.degrees(PLACE[[0, -1], :2]), atol=1e-9, rtol=0)
