"""Trajectories for other programs."""

from xml.etree import ElementTree

import numpy as np
import pymap3d
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from gekf_jax.logs import write_tum
from gekf_jax.logs.outputs.exchange import write_gpx
from gekf_jax.records import Trajectory

DEGREES = np.array([[-33.9, 151.2, 20], [np.nan] * 3, [-33.899, 151.202, 55]])
GEODETIC = np.column_stack([np.radians(DEGREES[:, :2]), DEGREES[:, 2]])
# Facing 30° east of north with the nose 10° up.
ATTITUDE = Rotation.from_euler("ZYX", [[30, 10, 0]] * 3, degrees=True).as_quat()
PATH = Trajectory(1_750_000_000.25 + np.arange(3), GEODETIC, attitude=ATTITUDE)


def test_evo_reads_the_tum_file(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # evo writes its settings there
    from evo.tools.file_interface import read_tum_trajectory_file

    write_tum(tmp_path / "a.tum", PATH)
    read = read_tum_trajectory_file(str(tmp_path / "a.tum"))
    assert read.check()[0] and read.timestamps.tolist() == [1_750_000_000.25, 1_750_000_002.25]
    assert_allclose(
        read.positions_xyz[1], pymap3d.geodetic2enu(*DEGREES[2], *DEGREES[0]), atol=1e-6
    )
    forward, left, _ = read.poses_se3[0][:3, :3].T
    level = np.cos(np.radians(10))
    assert_allclose(forward, [0.5 * level, 0.75**0.5 * level, np.sin(np.radians(10))], atol=1e-6)
    assert_allclose(left, [-(0.75**0.5), 0.5, 0], atol=1e-6)


def test_gpx(tmp_path):
    write_gpx(tmp_path / "a.gpx", PATH)
    _, last = ElementTree.parse(tmp_path / "a.gpx").findall(".//{*}trkpt")
    assert (float(last.get("lat")), float(last.get("lon"))) == (-33.899, 151.202)
    assert [child.text for child in last] == ["55.000", "2025-06-15T15:06:42.250Z"]
