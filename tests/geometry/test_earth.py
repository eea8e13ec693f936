import itertools

import jax
import numpy as np
import pymap3d
import pytest

from gekf_jax.checks import InputError
from gekf_jax.geometry import earth, quaternion
from gekf_jax.geometry.gravity import (
    NormalGravity,
    PointMassGravity,
    SeriesGravity,
    gravity_model,
)

WGS84 = pymap3d.Ellipsoid(6378137.0, 6378137.0 * (1 - 1 / 298.257223563))
LATITUDES = np.radians([-90, -89.99, -60, -30, -1e-9, 0, 15, 38.4, 45, 75, 89.9999999, 90])
LONGITUDES = np.radians([-180, -76.5, 0, 90, 179.999999])


def grid(height):
    return np.array(list(itertools.product(LATITUDES, LONGITUDES, [height])))


def their_ecef(geodetic):
    return np.transpose(pymap3d.geodetic2ecef(*geodetic.T, WGS84, deg=False))


def their_ned_axes(geodetic, vector):
    return np.transpose(pymap3d.ecef2nedv(*vector.T, *geodetic.T[:2], deg=False))


PLACES = grid(244.0)
VECTORS = np.random.default_rng(0).normal(size=PLACES.shape)


@pytest.mark.parametrize("height", [-1e6, -1e4, 0, 1e4, 4e5, 6e6, 2.02e7, 3.6e7, 5e7])
def test_geodetic_and_ecef_agree_to_rounding_from_deep_below_to_beyond_geostationary(height):
    geodetic = grid(height)
    position = their_ecef(geodetic)
    rounding = 1e-15 * (earth.SEMI_MAJOR_AXIS + abs(height))
    np.testing.assert_allclose(earth.geodetic_to_ecef(geodetic), position, rtol=0, atol=rounding)
    back = np.asarray(earth.ecef_to_geodetic(position))
    np.testing.assert_allclose(back[:, :2], geodetic[:, :2], rtol=0, atol=1e-15)
    np.testing.assert_allclose(back[:, 2], height, rtol=0, atol=rounding)


@pytest.mark.parametrize("sign", [1, -1])
def test_on_the_polar_axis_values_and_derivatives_are_right(sign):
    position = np.array([0, 0, sign * (earth.SEMI_MINOR_AXIS + 100)])
    geodetic = jax.jit(earth.ecef_to_geodetic)(position)
    np.testing.assert_allclose(geodetic, [sign * np.pi / 2, 0, 100], rtol=0, atol=1e-8)
    of_up, of_height = jax.jit(jax.jacfwd(earth.vertical))(position)
    radius = earth.SEMI_MAJOR_AXIS**2 / earth.SEMI_MINOR_AXIS + 100
    np.testing.assert_allclose(of_up * radius, np.diag([1, 1, 0]), rtol=0, atol=1e-12)
    np.testing.assert_allclose(of_height, [0, 0, sign], rtol=0, atol=1e-12)


def test_radii_of_curvature():
    meridian, transverse = earth.radii(LATITUDES)
    np.testing.assert_allclose(meridian, pymap3d.rcurve.meridian(LATITUDES, WGS84, False), 1e-14)
    theirs = pymap3d.rcurve.transverse(LATITUDES, WGS84, False)
    np.testing.assert_allclose(transverse, theirs, 1e-14)


def test_metres_per_unit_is_the_derivative_of_the_ned_offset():
    jacobian = jax.jit(jax.vmap(jax.jacfwd(earth.geodetic_to_ned)))(PLACES, PLACES)
    expected = np.asarray(earth.metres_per_unit(PLACES))[:, None] * np.eye(3)
    np.testing.assert_allclose(jacobian, expected, rtol=0, atol=1e-8)


def test_ned_axes():
    theirs = their_ned_axes(PLACES, VECTORS)
    np.testing.assert_allclose(earth.to_ned_axes(PLACES, VECTORS), theirs, atol=1e-14)
    np.testing.assert_allclose(earth.to_ecef_axes(PLACES, theirs), VECTORS, atol=1e-14)
    by_quaternion = quaternion.to_body(earth.ned_attitude(PLACES), VECTORS)
    np.testing.assert_allclose(by_quaternion, theirs, atol=1e-14)


def test_offsets_of_hundreds_of_kilometres_across_poles_and_the_antimeridian():
    offset = 3e5 * VECTORS
    there = np.asarray(earth.ned_to_geodetic(offset, PLACES))
    theirs = pymap3d.geodetic2ned(*there.T, *PLACES.T, WGS84, deg=False)
    np.testing.assert_allclose(np.transpose(theirs), offset, rtol=0, atol=1e-8)
    np.testing.assert_allclose(earth.geodetic_to_ned(there, PLACES), offset, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "equator", "pole", "tolerance"),
    [
        (NormalGravity(), 9.7803253359, 9.8321849378, 2e-10),  # WGS-84
        (SeriesGravity(), 9.7803267715, 9.8321863685, 1e-6),  # GRS 80
    ],
)
def test_gravity_at_the_equator_and_the_pole(model, equator, pole, tolerance):
    gravity = model.ned(np.array([[0, 0, 0], [np.pi / 2, 0, 0]]))
    np.testing.assert_allclose(gravity, [[0, 0, equator], [0, 0, pole]], rtol=0, atol=tolerance)


def test_the_free_air_gradient_is_0_3086_milligal_a_metre():
    below, above = NormalGravity().ned(np.array([[np.pi / 4, 0, -1], [np.pi / 4, 0, 1]]))[:, 2]
    assert (below - above) / 2 == pytest.approx(3.086e-6, abs=1e-9)


@pytest.mark.parametrize("height", [0, 2e4])
def test_the_series_follows_normal_gravity(height):
    # With the printed h² coefficient the difference at 20 km would be 2.6e-4.
    places = grid(height)
    np.testing.assert_allclose(SeriesGravity().ned(places), NormalGravity().ned(places), 0, 5e-6)


def test_point_mass_gravity_vanishes_in_geostationary_orbit_and_is_newtons_on_the_axis():
    gravity = PointMassGravity().ecef(np.array([[42_164_173.0, 0, 0], [0, 0, 7e6]]))
    np.testing.assert_allclose(gravity, [[0, 0, 0], [0, 0, -8.1347029]], rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", ["normal", "series", "point-mass"])
def test_gravity_is_the_same_vector_in_both_frames(name):
    model = gravity_model(name, "ned")
    in_ecef = np.asarray(model.ecef(their_ecef(PLACES)))
    np.testing.assert_allclose(their_ned_axes(PLACES, in_ecef), model.ned(PLACES), 0, 1e-13)


def test_gravity_models_by_name():
    assert isinstance(gravity_model("paper", "ecef"), PointMassGravity)
    assert isinstance(gravity_model("paper", "ned"), SeriesGravity)
    with pytest.raises(InputError, match="choose from normal"):
        gravity_model("flat", "ned")


@pytest.mark.parametrize("place", [(0.7, -2.0, 300.0), (-np.pi / 2, 0.0, 0.0), (0.0, 1.0, 4e5)])
def test_the_verticals_derivative_is_that_of_its_iteration(place):
    position = earth.geodetic_to_ecef(np.array(place))
    for ours, plain in zip(
        *(jax.jacfwd(f)(position) for f in (earth.vertical, earth.vertical.fun)), strict=True
    ):
        np.testing.assert_allclose(ours, plain, atol=1e-12 * np.abs(plain).max())
