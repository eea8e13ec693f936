"""The public loss and the search's derivatives, on a log with gaps, outliers and rest."""

import equinox as eqx
import jax
import numpy as np
import pytest

from gekf_jax import GnssLog, InputError, Recording, tune
from gekf_jax.geometry import earth
from gekf_jax.navigation.chunks import one_form
from gekf_jax.tuning import InnovationLikelihood, Loss, OutageLikelihood
from gekf_jax.tuning.derivatives import Landscape
from gekf_jax.tuning.parameters import Space
from gekf_jax.tuning.passes import Logs
from gekf_jax.tuning.search import Search
from gekf_jax.tuning.validation import assess
from gekf_jax.tuning.windows import window_loss, windows_of

NAMES = (
    *("imu.gyro_noise", "imu.accel_noise", "imu.accel_bias_walk", "standstill.velocity_sigma"),
    *("gnss.position_sigma_factor", "gnss.position_delay", "gnss.lever_arm.x"),
)


@pytest.fixture(scope="module")
def spoilt(make_flight):
    # The nanometre to which a position rounds must be lost in its sigma, or differences fail.
    log = make_flight(sigma=2.0)
    jumps = np.zeros_like(log.gnss.geodetic)
    jumps[60::20, 0] = np.geomspace(8, 30, len(jumps[60::20]))
    geodetic = np.array(earth.ned_to_geodetic(jumps, log.gnss.geodetic))
    geodetic[7::31], geodetic[11::13, 2] = np.nan, np.nan
    return Recording(log.imu, GnssLog(log.gnss.time, geodetic, log.gnss.position_sigma))


@pytest.fixture(scope="module")
def loss(spoilt, right):
    # Clear of the corners where a noise meets the standstill's scatter or the measured vibration.
    noise = {key: 3 * getattr(right.imu, key) for key in ("gyro_noise", "accel_noise")}
    settings = right.replace(imu=noise)
    space = Space(settings.replace(gnss={"position_delay": 0.2}), NAMES)
    return Landscape(Logs([spoilt]).passes(space.origin, [OutageLikelihood()], None)[0], space)


def differences(loss, gate_of=None):
    """Of the whole loss: central, and of fourth order."""

    def central(nudge):
        ahead, behind = loss.at(nudge, -nudge, gate_of=gate_of)
        return (ahead.value - behind.value) / 2

    # Long steps keep clear of rounding. But the fixes' settings move outliers along the gate's
    # curve, which has corners.
    steps = np.array([1e-2, 1e-2, 1e-2, 1e-2, 3e-4, 3e-3, 3e-3])
    return np.array([8 * central(e) - central(2 * e) for e in np.diag(steps)]) / (6 * steps)


def test_reverse_mode_matches_differences(spoilt, loss):
    (point,) = loss.at(np.zeros(len(NAMES)))
    _, _, dof, weight = point.recorded[0].rows["gnss_position"]
    assert (weight == 0).any() and ((weight > 0) & (weight < 1)).any() and (dof == 2).any()
    public = Loss(spoilt, loss.space.origin, imu_rate=None)
    function = jax.value_and_grad(lambda x, public: public(loss.space.settings(x)))
    value, gradient = jax.jit(function)(point.x, public)
    assert value == pytest.approx(point.value)
    np.testing.assert_allclose(gradient, differences(loss), 1e-5, 3e-5)


@pytest.fixture(scope="module")
def held_misses(loss):
    """How far the search's gradient is from the exact one, in units of its own scatter."""
    (point,) = loss.at(np.zeros(len(NAMES)))
    found = loss.derivatives(point, np.ones(len(NAMES), bool))
    scatter = np.sqrt(np.diag(found.expected))
    exact = differences(loss, gate_of=point)
    assert np.abs(exact / scatter).max() > 1
    return dict(zip(NAMES, np.abs(found.gradient - exact) / scatter, strict=True))


KNOWN_MISS = pytest.mark.xfail(strict=True, reason="held Jacobians put a delay's slope 0.45 off")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[KNOWN_MISS] if n.endswith("delay") else []) for n in NAMES]
)
def test_held_jacobians_give_the_gradient_to_a_fraction_of_its_own_scatter(held_misses, name):
    assert held_misses[name] < 0.3


def test_a_run_can_repeat_the_decisions_of_anothers_gate(loss):
    (point,) = loss.at(np.zeros(len(NAMES)))
    wider = np.log(3) * (np.array(NAMES) == "gnss.position_sigma_factor")
    held, same = loss.at(wider, point.x, gate_of=point)
    (free,) = loss.at(wider)
    here, held, free = (p.recorded[0].rows["gnss_position"][3] for p in (point, held, free))
    np.testing.assert_allclose(held, here, atol=1e-12)
    assert (free == 0).sum() < (here == 0).sum()
    assert same.value == pytest.approx(point.value, rel=1e-10)


def test_the_public_loss_is_the_one_that_a_fit_reports(spoilt, log, right):
    shorter = Recording(jax.tree.map(lambda column: column[:2000], log.imu), log.gnss)
    objectives = [OutageLikelihood(), lambda trace: InnovationLikelihood()(trace)]
    public = Loss([spoilt, shorter], right, objective=objectives, imu_rate=None)
    reported = assess(Logs([spoilt, shorter]), objectives, right)
    assert jax.jit(Loss.__call__)(public, right) == pytest.approx(reported.loss, rel=1e-9)
    assert public(right, held_out=True) == pytest.approx(reported.held_out_loss, rel=1e-9)
    broken = jax.tree.map(lambda leaf: leaf * np.nan, right.imu)
    assert public(eqx.tree_at(lambda settings: settings.imu, right, broken)) == np.inf
    with pytest.raises(InputError, match="must be a Settings"):
        public({"imu": right.imu})
    with pytest.raises(InputError, match="Loss"):
        jax.jit(lambda settings: Loss(log, settings))(right)


def test_windows_add_up_to_the_whole(loss):
    settings = one_form(loss.space.origin)
    parts = [window_loss(settings, one) for one in windows_of(loss.passes, settings, chunks=1)]
    assert len(parts) > 2 and sum(parts) == pytest.approx(loss.at(np.zeros(len(NAMES)))[0].value)


@pytest.mark.slow
def test_adam_nears_the_optimum_by_itself(log, right, monkeypatch):
    reached, adam = [], Search.adam
    monkeypatch.setattr(Search, "adam", lambda self: (adam(self), reached.append(self.point.x)))
    start = right.replace(gnss={"lever_arm": (0.7, 0, 0)})
    fit = tune(log, start, parameters=["gnss.lever_arm.x"], optimizer="adam")
    arm = fit.parameters["gnss.lever_arm.x"]
    assert fit.converged and 0.9 < arm.lower < 1.0 < arm.upper < 1.1
    assert arm.lower < 0.7 + 0.5 * reached[0][0] < arm.upper
