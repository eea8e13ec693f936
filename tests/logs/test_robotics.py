"""Local coordinates: EuRoC and TUM files, and the tables of positions, ranges and velocities."""

import numpy as np
import pymap3d
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from gekf_jax.checks import InputError
from gekf_jax.logs import Config, dump_config, load_config, read_imu, read_log, read_trajectory

SITE = {"latitude": "47 deg", "longitude": "8 deg", "height": 400, "axes": "east-north-up"}
TIME = np.arange(20) / 10
PLACES = np.column_stack([TIME, 2 * TIME, 1 + 0 * TIME])
# The IMU's x axis points up and its z axis forward, as on the EuRoC vehicle, which faces east.
AXES = "up-right-forward"
POSE = Rotation.from_matrix([[0, 0, 1], [0, -1, 0], [1, 0, 0]]).as_quat()
EUROC_IMU = ",".join(
    ["#timestamp [ns]"]
    + [f"w_RS_S_{axis} [rad s^-1]" for axis in "xyz"]
    + [f"a_RS_S_{axis} [m s^-2]" for axis in "xyz"]
)
EUROC_TRUTH = ", ".join(
    ["#timestamp"]
    + [f"p_RS_R_{axis} [m]" for axis in "xyz"]
    + [f"q_RS_{axis} []" for axis in "wxyz"]
    + [f"v_RS_R_{axis} [m s^-1]" for axis in "xyz"]
)


def table(path, header, *columns, delimiter=","):
    rows = np.column_stack([np.broadcast_to(c, (len(TIME), np.shape(c)[-1])) for c in columns])
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, rows, "%.10g", delimiter, header=header, comments="")
    return path


@pytest.fixture
def sequence(tmp_path):
    samples = np.random.default_rng(0).normal([0, 0, 0, 9.8, 0, 0], 0.01, (len(TIME), 6))
    table(tmp_path / "V1" / "mav0" / "imu0" / "data.csv", EUROC_IMU, 1e9 * TIME[:, None], samples)
    return tmp_path / "V1"


def poses(folder, kind):
    if kind == "euroc":
        columns = 1e9 * TIME[:, None], PLACES, np.roll(POSE, 1), [1, 2, 0]
        return table(folder / "data.csv", EUROC_TRUTH, *columns)
    header = {"tum": "# ground truth\n# timestamp tx ty tz qx qy qz qw", "bare": ""}[kind]
    return table(folder / "poses.txt", header, TIME[:, None], PLACES, POSE, delimiter=" ")


@pytest.mark.parametrize("kind", ["euroc", "tum", "bare"])
def test_poses_serve_as_the_aid_and_as_the_reference(sequence, tmp_path, kind):
    file = poses(tmp_path, kind)
    config = Config(site=SITE, imu={"axes": AXES}, position={"file": file})
    logs = read_log(sequence, config, reference=file)
    assert not logs.warnings and not len(logs.gnss.time)
    assert_allclose(logs.imu.accel.mean(axis=0), [0, 0, -9.8], atol=0.02)
    assert_allclose(logs.sensors["position"].time, logs.imu.time, atol=1e-9)
    assert_allclose(logs.sensors["position"].value, PLACES)
    latitude, _, height = pymap3d.enu2geodetic(*PLACES.T, 47, 8, 400)
    assert_allclose(logs.reference.geodetic[:, 0], np.radians(latitude), atol=1e-12, rtol=0)
    assert_allclose(logs.reference.geodetic[:, 2], height, atol=1e-6)
    angles = Rotation.from_quat(logs.reference.attitude).as_euler("xyz", degrees=True)
    assert_allclose(angles, np.tile([0, 0, 90], (len(TIME), 1)), atol=1e-3)
    if kind == "euroc":
        assert_allclose(logs.reference.velocity[0], [2, 1, 0], atol=1e-5)


def test_local_poses_need_a_site_and_unit_quaternions(tmp_path):
    with pytest.raises(InputError, match=r"local coordinates.*\[site\]"):
        read_trajectory(poses(tmp_path, "tum"))
    other = table(tmp_path / "other.txt", "", TIME[:, None], PLACES, [3, 4, 5, 6], delimiter=" ")
    with pytest.raises(InputError, match=r"line 1: the quaternion has a length of 9\.27"):
        read_trajectory(other, site=Config(site=SITE).settings().site)


def test_a_geodetic_reference_may_have_quaternions(tmp_path):
    turn = Rotation.from_euler("xyz", [0.1, 0.2, 0.3]).as_quat()
    header = "time_s,lat_deg,lon_deg,height_m,qw,qx,qy,qz"
    path = table(tmp_path / "a.csv", header, TIME[:, None], [47, 8, 400], np.roll(turn, 1))
    assert_allclose(read_trajectory(path)[0].attitude[0], turn, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "header", "row", "expected"),
    [
        ("position", "Time (s);Pos X (mm);Pos Y (mm);Pos Z (mm)", [10, 20, 30], [0.01, 0.02, 0.03]),
        ("ranges", "time_s;range_1_m;range_2_m;range_3_m", [4, 0, -1], [4, np.nan, np.nan]),
        ("ranges", "Survey\n\nt [s];D3 [cm];D2 [cm];D1 [cm]", [300, 200, 100], [1, 2, 3]),
        ("body_velocity", "time_s;vx (mm/s);vy (mm/s);vz (mm/s)", [1500, 0, 10], [1.5, 0, 0.01]),
        ("barometer", "time_s;depth_m;altitude_m", [30, 4], [-30]),
    ],
)
def test_the_tables_of_the_sensors(sequence, tmp_path, name, header, row, expected):
    file = table(tmp_path / "aid.csv", header, TIME[:, None], row, delimiter=";")
    tables = {"site": SITE, "ranges": {"anchors": np.eye(3).tolist()}}
    tables[name] = tables.get(name, {}) | {"file": file}
    assert_allclose(read_log(sequence, Config(**tables)).readings[name].value[3], expected)


def test_each_range_needs_its_anchor(sequence, tmp_path):
    header = "time_s,range_1_m,range_2_m,range_3_m"
    file = table(tmp_path / "aid.csv", header, TIME[:, None], [1, 2, 3])
    for count, message in ((2, "has range_3, but only 2 anchors"), (4, "no column for range_4")):
        config = Config(site=SITE, ranges={"file": file, "anchors": [[0, 0, 1]] * count})
        with pytest.raises(InputError, match=message):
            read_log(sequence, config)


def test_an_imu_alone_is_told_what_else_would_do(sequence):
    assert len(read_imu(sequence)[0].time) == len(TIME)
    with pytest.raises(InputError, match=r"another file.*\[site\]"):
        read_log(sequence)


def test_a_configuration_keeps_its_site_and_anchors(tmp_path):
    config = Config(site=SITE, ranges={"anchors": [[0, 0, "50 cm"]]}, start={"at_rest": "2 min"})
    (tmp_path / "a.toml").write_text(dump_config(Config().with_settings(config.settings())))
    again = load_config(tmp_path / "a.toml").settings()
    assert again.ranges.anchors.tolist() == [[0, 0, 0.5]] and again.start.at_rest == 120
    assert again.site.axes == "east-north-up" and again.site.height == 400
    assert "site" not in dump_config(Config().with_settings(Config().settings()))
