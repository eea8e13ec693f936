import numpy as np
import pytest
from scipy import stats

from gekf_jax.metrics import chi_square_bounds, nees
from gekf_jax.metrics.consistency import Consistency


def test_nees_does_not_depend_on_units():
    rng = np.random.default_rng(0)
    root, error, units = rng.normal(size=(5, 8)), rng.normal(size=5), 10.0 ** np.arange(-12, 8, 4)
    P = root @ root.T
    scaled = nees(error * units, P * np.outer(units, units))
    assert float(scaled) == pytest.approx(error @ np.linalg.solve(P, error))


def test_nees_leaves_out_what_is_known_and_shows_an_indefinite_covariance():
    assert float(nees(np.array([2.0, 0.0]), np.diag([4.0, 0.0]))) == 1
    assert np.isnan(nees(np.ones(2), np.array([[1.0, 2.0], [2.0, 1.0]])))


def test_bounds_are_two_sided():
    np.testing.assert_allclose(
        chi_square_bounds(3, 50, 0.9), stats.chi2.interval(0.9, 150, scale=0.02)
    )
    assert Consistency.of([19.0, 21.0, 23.0], 21, 128).inside.tolist() == [False, True, False]
