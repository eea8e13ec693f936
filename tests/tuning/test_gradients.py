"""Reverse mode, and the derivatives from nudged runs, on a log with gaps, outliers and rest."""

import numpy as np
import pytest

from gekf_jax import GnssLog, Recording, tune
from gekf_jax.geometry import earth
from gekf_jax.navigation.chunks import one_form
from gekf_jax.tuning import OutageLikelihood
from gekf_jax.tuning.loss import Loss
from gekf_jax.tuning.parameters import Space
from gekf_jax.tuning.passes import Logs
from gekf_jax.tuning.search import Search
from gekf_jax.tuning.windows import window_gradient, window_loss, windows_of

NAMES = (
    *("imu.gyro_noise", "imu.accel_noise", "imu.accel_bias_walk", "standstill.velocity_sigma"),
    *("gnss.position_sigma_factor", "gnss.position_delay", "gnss.lever_arm.x"),
)


@pytest.fixture(scope="module")
def loss(make_flight, right):
    # The nanometre to which a position rounds must be lost in its sigma, or differences fail.
    log = make_flight(sigma=2.0)
    jumps = np.zeros_like(log.gnss.geodetic)
    jumps[60::20, 0] = np.geomspace(8, 30, len(jumps[60::20]))
    geodetic = np.array(earth.ned_to_geodetic(jumps, log.gnss.geodetic))
    geodetic[7::31], geodetic[11::13, 2] = np.nan, np.nan
    log = Recording(log.imu, GnssLog(log.gnss.time, geodetic, log.gnss.position_sigma))
    # Clear of the corners where a noise meets the standstill's scatter or the measured vibration.
    noise = {key: 3 * getattr(right.imu, key) for key in ("gyro_noise", "accel_noise")}
    settings = right.replace(imu=noise)
    space = Space(settings.replace(gnss={"position_delay": 0.2}), NAMES)
    return Loss(Logs([log]).passes(space.origin, [OutageLikelihood()], None)[0], space)


@pytest.fixture(scope="module")
def differences(loss):
    """Of the whole loss: central, and of fourth order."""

    def central(nudge):
        ahead, behind = loss.at(nudge, -nudge)
        return (ahead.value - behind.value) / 2

    # Long steps keep clear of rounding. But the fixes' settings move outliers along the gate's
    # curve, which has corners.
    steps = np.array([1e-2, 1e-2, 1e-2, 1e-2, 3e-4, 3e-3, 3e-3])
    return np.array([8 * central(e) - central(2 * e) for e in np.diag(steps)]) / (6 * steps)


def test_reverse_mode_matches_differences(loss, differences):
    (point,) = loss.at(np.zeros(len(NAMES)))
    _, _, dof, weight = point.recorded[0].rows["gnss_position"]
    assert (weight == 0).any() and ((weight > 0) & (weight < 1)).any() and (dof == 2).any()
    settings = loss.space.origin
    (window,) = windows_of(loss.passes, settings)
    value, by_leaf = window_gradient(one_form(settings), window)
    assert value == pytest.approx(point.value)
    np.testing.assert_allclose(loss.space.gradient(point.x, by_leaf), differences, 1e-5, 3e-5)


def test_nudged_runs_give_the_gradient_to_a_fraction_of_its_own_scatter(loss, differences):
    (point,) = loss.at(np.zeros(len(NAMES)))
    found = loss.derivatives(point, np.ones(len(NAMES), bool))
    scatter = np.sqrt(np.diag(found.expected))
    assert np.abs(differences / scatter).max() > 1
    assert np.abs((found.gradient - differences) / scatter).max() < 0.3


def test_windows_add_up_to_the_whole(loss):
    settings = one_form(loss.space.origin)
    parts = [window_loss(settings, one) for one in windows_of(loss.passes, settings, chunks=1)]
    assert len(parts) > 2 and sum(parts) == pytest.approx(loss.at(np.zeros(len(NAMES)))[0].value)


def test_adam_nears_the_optimum_by_itself(log, right, monkeypatch):

    reached, adam = [], Search.adam
    monkeypatch.setattr(Search, "adam", lambda self: (adam(self), reached.append(self.point.x)))
    start = right.replace(gnss={"lever_arm": (0.7, 0, 0)})
    fit = tune(log, start, parameters=["gnss.lever_arm.x"], optimizer="adam")
    arm = fit.parameters["gnss.lever_arm.x"]
    assert fit.converged and 0.9 < arm.lower < 1.0 < arm.upper < 1.1
    assert arm.lower < 0.7 + 0.5 * reached[0][0] < arm.upper
