import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from gekf_jax.geometry import conversions, quaternion

angles = st.floats(-3.14, 3.14)


def test_roll_10_pitch_20_yaw_30_in_every_form():
    euler = np.radians([10, 20, 30])
    theirs = Rotation.from_euler("ZYX", euler[::-1])
    q = conversions.from_euler(euler)
    wxyz = theirs.as_quat(scalar_first=True)
    np.testing.assert_allclose(conversions.to_hamilton(q), wxyz, atol=1e-15)
    np.testing.assert_allclose(conversions.to_scipy(q).as_matrix(), theirs.as_matrix(), atol=1e-15)
    for back in (conversions.from_scipy(theirs), conversions.from_hamilton(wxyz), -q):
        np.testing.assert_allclose(conversions.to_euler(back), euler, atol=1e-15)


def test_positive_yaw_and_pitch_point_the_nose_east_and_up():
    q = conversions.from_euler(np.radians([0, 30, 90]))
    nose = quaternion.to_reference(q, np.array([1.0, 0, 0]))
    np.testing.assert_allclose(nose, [0, np.sqrt(3) / 2, -0.5], atol=1e-15)


@given(angles, st.floats(-1.57, 1.57), angles)
def test_euler_angles_round_trip(roll, pitch, yaw):
    q = conversions.from_euler(np.array([roll, pitch, yaw]))
    theirs = Rotation.from_euler("ZYX", [yaw, pitch, roll])
    np.testing.assert_allclose(q, theirs.as_quat(), atol=1e-15)
    np.testing.assert_allclose(conversions.to_euler(q), [roll, pitch, yaw], atol=1e-11)


@pytest.mark.parametrize("short_of_vertical", [0, 1e-15, 1e-9, 1e-5])
@given(angles, st.sampled_from([1, -1]), angles)
def test_gimbal_lock_keeps_the_attitude(short_of_vertical, roll, sign, yaw):
    pitch = sign * (np.pi / 2 - short_of_vertical)
    theirs = Rotation.from_euler("ZYX", [yaw, pitch, roll])
    euler = np.array(conversions.to_euler(theirs.as_quat()))
    assert euler[1] == pytest.approx(pitch, abs=1e-14)
    assert (Rotation.from_euler("xyz", euler) * theirs.inv()).magnitude() < 1e-14
