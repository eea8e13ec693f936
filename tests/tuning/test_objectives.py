import numpy as np
import pytest
import scipy.stats

from gekf_jax.checks import InputError
from gekf_jax.navigation import Settings
from gekf_jax.tuning import InnovationLikelihood, OutageLikelihood
from gekf_jax.tuning.objectives import Residuals, Trace
from gekf_jax.tuning.parameters import Space


def test_the_likelihood_is_the_mixture_that_scipy_gives():
    S = np.array([[4.0, 1.0], [1.0, 0.5]])
    residuals, ones = np.array([[0.3, -0.2], [8.0, 0.0], [1e4, 3.0]]), np.ones(3)
    rows = Residuals(ones, residuals, np.tile(S, (3, 1, 1)), 2 * ones, ones, ones)
    density = (1 - 1e-6) * scipy.stats.multivariate_normal(cov=S).pdf(residuals)
    density += 1e-6 * scipy.stats.multivariate_t(shape=S, df=1).pdf(residuals)
    loss = InnovationLikelihood()(Trace({"aid": rows}, None))
    assert loss == pytest.approx(-np.log(density).sum())


def test_outages_must_leave_some_fixes():
    with pytest.raises(InputError, match="seconds < period"):
        OutageLikelihood(seconds=30, period=30)


def test_tied_axes_keep_their_ratios_and_a_zero_can_move():
    settings = Settings().replace(imu={"gyro_noise": (1, 2, 3), "accel_bias_walk": 0})
    space = Space(settings, ["imu.gyro_noise", "imu.accel_bias_walk.z", "gnss.lever_arm"])
    moved = space.settings(np.array([np.log(2), 1.0, 0.0, -2.0, 0.0]))
    np.testing.assert_allclose(moved.imu.gyro_noise, [2, 4, 6])
    np.testing.assert_allclose(moved.gnss.lever_arm, [0, -1, 0])
    assert (moved.imu.accel_bias_walk > 0).tolist() == [False, False, True]
