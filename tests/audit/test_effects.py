"""The matrices are the textbook ones, derived apart from the library."""

import ctypes
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import gekf_jax as gekf
from gekf_jax.audit import ErrorStates
from gekf_jax.simulation import Start, Steady

CAR = gekf.scenario("car")
STATES = ["position", "velocity", "attitude", "accel_bias", "gyro_bias"]
EARTH = 7.292115e-5
IN_C = """
void flat_earth(const double *geodetic, const double *velocity, const double *C, const double *gyro,
                const double *accel, double F[15][15]) {
    double f[3] = {0, 0, 0};
    for (int i = 0; i < 3; i++) {
        F[i][3 + i] = 1;
        for (int j = 0; j < 3; j++) {
            f[i] += C[3 * i + j] * accel[j];
            F[3 + i][9 + j] = F[6 + i][12 + j] = -C[3 * i + j];
        }
    }
    for (int i = 0; i < 3; i++) {
        F[3 + (i + 1) % 3][6 + (i + 2) % 3] = f[i];
        F[3 + (i + 2) % 3][6 + (i + 1) % 3] = -f[i];
    }
}
"""


def skew(vector):
    return np.cross(np.eye(3), vector)


def flat_earth(motion):
    F = np.zeros((15, 15))
    F[0:3, 3:6] = np.eye(3)
    F[3:6, 6:9] = -skew(motion.body_to_ned @ motion.accel)
    F[3:6, 9:12] = F[6:9, 12:15] = -motion.body_to_ned
    return F


def audit(matrix, grade, states=STATES, **options):
    imu = gekf.ImuSpec.preset(grade)
    return gekf.audit_by_effect(matrix, states, CAR, begin=60, imu=imu, **options)


@pytest.mark.parametrize("grade", ["consumer", "navigation"])
@pytest.mark.parametrize(
    ("name", "row", "column"), [("velocity/attitude", 3, 6), ("attitude/gyro_bias", 6, 12)]
)
def test_a_wrong_sign_ranks_first_and_the_earths_rate_counts_for_a_good_imu(
    grade, name, row, column
):
    def planted(motion):
        F = flat_earth(motion)
        F[row : row + 3, column : column + 3] *= -1
        return F

    ranking = audit(planted, grade)
    print(ranking)
    first = ranking.differences[0]
    assert first.name == name and first.large and first.slip.startswith("its sign is wrong")
    assert ranking["attitude/attitude"].slip == "it is missing"
    assert ranking["attitude/attitude"].large == (grade == "navigation")
    assert grade == "navigation" or not any(one.large for one in ranking.differences[1:])


def test_the_effect_of_the_earths_rate_is_that_of_the_closed_form():
    parked = replace(CAR, start=Start(0.7, 0.0, 0.0), segments=(Steady(30),), duration=None)
    imu = gekf.ImuSpec.preset("navigation")
    start = gekf.StartSpec([0, 0, 0.01], 0.0, 0.0)
    ranking = gekf.audit_by_effect(flat_earth, STATES, parked, seconds=20, imu=imu, start=start)
    drift = 0.01 * EARTH * np.cos(0.7)
    found = ranking["attitude/attitude"]
    wanted = drift * np.array([20, 9.8 * 20**2 / 2, 9.8 * 20**3 / 6])
    assert [found.attitude, found.velocity, found.position] == pytest.approx(wanted, rel=2e-3)


def test_another_order_other_units_axes_and_signs_change_no_effect():
    states = [
        ErrorStates("attitude", "enu", "deg", sign=-1),
        ErrorStates("gyro_bias", unit="deg/h", sign=(1, -1, -1)),
        ErrorStates("velocity", "enu"),
        ErrorStates("position", unit="km", components=(1, 0)),
        ErrorStates("accel_bias", unit="mg"),
        ErrorStates("position", unit="km", components=[2], sign=-1),
    ]
    enu = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
    T = np.zeros((15, 15))
    T[0:3, 6:9] = -np.degrees(enu)
    T[3:6, 12:15] = 3600 * np.degrees(np.diag([1, -1, -1]))
    T[6:9, 3:6] = enu
    T[[9, 10, 14], 0:3] = enu / 1000
    T[11:14, 9:12] = np.eye(3) / 9.80665e-3
    theirs = audit(lambda motion: T @ flat_earth(motion) @ np.linalg.inv(T), "tactical", states)
    ours = audit(flat_earth, "tactical")
    assert [one.name for one in theirs.differences] == [one.name for one in ours.differences]
    for one in ours.differences:
        assert theirs[one.name].position == pytest.approx(one.position, rel=1e-5)


def test_a_right_matrix_in_ecef_with_a_body_attitude_has_no_difference():
    def in_ecef(motion):
        latitude, longitude, _ = motion.geodetic
        up = np.array([np.cos(longitude), np.sin(longitude), np.tan(latitude)]) * np.cos(latitude)
        east = np.array([-np.sin(longitude), np.cos(longitude), 0])
        C = np.column_stack([np.cross(up, east), east, -up]) @ motion.body_to_ned
        return np.block(
            [
                [-skew(motion.gyro), np.zeros((3, 3))],
                [-C @ skew(motion.accel), -2 * skew([0, 0, EARTH])],
            ]
        )

    states = [ErrorStates("attitude", "body"), ErrorStates("velocity", "ecef")]
    assert str(audit(in_ecef, "navigation", states)).startswith("Every block agrees")


def test_latitude_and_longitude_as_errors():
    def geodetic(motion):
        latitude, _, height = motion.geodetic
        w = 1 - 0.00669437999014 * np.sin(latitude) ** 2
        across = 6378137 / np.sqrt(w)
        radii = across * (1 - 0.00669437999014) / w + height, (across + height) * np.cos(latitude)
        F = np.zeros((6, 6))
        F[:3, 3:] = np.diag([*np.degrees(1 / np.array(radii)), -1])
        return F

    ranking = audit(geodetic, "consumer", [ErrorStates("position", "geodetic", "deg"), "velocity"])
    assert "position/velocity" not in str(ranking) and "position/position" in str(ranking)


def test_a_c_function_gives_what_numpy_does(tmp_path):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    command = ["cc", "-x", "c", "-shared", "-fPIC", "-", "-o", tmp_path / "f.so"]
    subprocess.run(command, input=IN_C, text=True, check=True)
    function = ctypes.CDLL(str(tmp_path / "f.so")).flat_earth
    assert str(audit(function, "tactical")) == str(audit(flat_earth, "tactical"))
    with pytest.raises(gekf.InputError, match="writes more than the 9 by 9"):
        audit(function, "tactical", STATES[:3])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ErrorStates("clock"), "'clock' is no block"),
        (lambda: ErrorStates("velocity", unit="deg"), "must be like m/s"),
        (lambda: ErrorStates("gyro_bias", "ned"), "one of body"),
        (lambda: audit(flat_earth, "consumer", ["position"] * 5), "listed twice"),
        (lambda: audit(flat_earth, "consumer", STATES[:3]), "but 9 error states"),
        (lambda: audit(flat_earth, "consumer", seconds=1e6), "within the scenario"),
        (lambda: audit(lambda m: flat_earth(m) * np.nan, "consumer"), r"F\[0, 0\] is nan"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(gekf.InputError, match=message):
        call()
