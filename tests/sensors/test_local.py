"""The site, and the sensors of navigation without GNSS, against pymap3d and SciPy."""

import numpy as np
import pymap3d
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import gekf_jax as gekf
from gekf_jax.ins.state import nav_state
from gekf_jax.sensors import Barometer, BodyVelocity, Position, Ranges, Site

ORIGIN = (-33.9, 151.2, 40.0)
ENU = np.array([3000.0, -2000.0, 50.0])
ARM = np.array([0.5, -0.2, -1.0])
ATTITUDE = Rotation.from_euler("xyz", [0.2, -0.3, 2.0])
VELOCITY = np.array([1.0, -2.0, 0.3])


def site(**keys):
    return Site(*np.radians(ORIGIN[:2]), ORIGIN[2], **keys)


def geodetic_of(enu):
    latitude, longitude, height = pymap3d.enu2geodetic(*enu, *ORIGIN)
    return np.array([np.radians(latitude), np.radians(longitude), height])


def state_with(frame, **blocks):
    state = nav_state(frame, geodetic_of(ENU), VELOCITY, ATTITUDE.as_quat())
    for name, value in blocks.items():
        state = state.with_block(name, np.atleast_1d(value), "frameless")
    return state


def tip(arm):
    """East, north and up of the point at a lever arm."""
    place = pymap3d.enu2geodetic(*ENU, *ORIGIN)
    return np.array(
        pymap3d.geodetic2enu(*pymap3d.ned2geodetic(*ATTITUDE.apply(arm), *place), *ORIGIN)
    )


@pytest.mark.parametrize(
    ("keys", "local"),
    [
        ({}, [-2000, 3000, -50]),
        ({"axes": "ENU"}, ENU),
        ({"axes": "east-up-south"}, [3000, 50, 2000]),
        ({"heading": "90 deg"}, [3000, 2000, -50]),  # its north is the true east
    ],
)
def test_a_sites_coordinates(keys, local):
    own = site(**keys)
    assert_allclose(own.to_local(geodetic_of(ENU)), local, atol=1e-6)
    assert_allclose(own.to_geodetic(local), geodetic_of(ENU), atol=1e-7, rtol=0)
    assert_allclose(own.coordinates(state_with("ecef").position), local, atol=1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"axes": "north-east-up"}, "left-handed"), ({"latitude": 48.0}, "beyond the pole")],
)
def test_a_site_that_cannot_be(keys, message):
    with pytest.raises(gekf.InputError, match=message):
        Site(**keys)


@pytest.mark.parametrize("frame", ["ecef", "ned"])
def test_a_position_and_ranges(frame):
    marker = Position(lever_arm=ARM, site=site(axes="ENU"))
    state = state_with(frame, marker_offset=[0.1, 0.0, 0.0])
    assert_allclose(marker.expected(state, None), tip(ARM + np.array([0.1, 0, 0])), atol=1e-6)

    anchors = ENU + np.array([[10, 0, 0], [0, -20, 5]])
    ranges = Ranges(anchors=anchors, lever_arm=ARM, site=site(axes="ENU"))
    state = state_with(frame, anchor_bias=[0.1, -0.2], range_scale=0.01)
    expected = 1.01 * np.linalg.norm(anchors - tip(ARM), axis=1) + [0.1, -0.2]
    assert_allclose(ranges.expected(state, None), expected, atol=1e-5)
    assert ranges.columns == ("range_1", "range_2")


@pytest.mark.parametrize("frame", ["ecef", "ned"])
def test_a_velocity_in_the_sensors_axes(frame):
    mounting, error, rate = [0.0, 0.1, np.pi / 4], [0.01, -0.02, 0.03], np.array([0.1, 0.2, -0.3])
    state = state_with(frame, body_velocity_scale=0.02, body_velocity_mounting=error)
    sensor = ATTITUDE * Rotation.from_euler("xyz", mounting) * Rotation.from_rotvec(error)
    moving = VELOCITY + ATTITUDE.apply(np.cross(rate, ARM))
    found = BodyVelocity(lever_arm=ARM, mounting=mounting).expected(state, rate)
    assert_allclose(found, 1.02 * sensor.inv().apply(moving), atol=1e-9)


def test_a_depth_gauge_reads_from_its_datum():
    height = geodetic_of(ENU)[2]
    state = state_with("ecef", barometer_offset=0.25)
    assert_allclose(Barometer(datum=height + 30).expected(state, None), [-29.75], atol=1e-6)
