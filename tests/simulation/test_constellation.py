import jax
import numpy as np
import pymap3d
import pytest

from gekf_jax.checks import InputError
from gekf_jax.records import Trajectory
from gekf_jax.simulation.constellation import Constellation, simulate_pseudoranges
from gekf_jax.specs import ClockSpec


def parked(time):
    return Trajectory(time, np.tile([np.radians(-50), np.radians(20), 300.0], (len(time), 1)))


def test_the_orbits_obey_newton_in_the_turning_frame():
    before, now, after = np.asarray(jax.jit(Constellation().positions)(5000 + np.arange(3.0)))
    spin, velocity = np.array([0, 0, 7.292115e-5]), (after - before) / 2
    pull = -3.986004415e14 * now / np.linalg.norm(now, axis=1, keepdims=True) ** 3
    expected = pull - np.cross(spin, 2 * velocity + np.cross(spin, now))
    np.testing.assert_allclose(before - 2 * now + after, expected, atol=1e-6)


def test_channels_hold_the_highest_satellites_above_the_mask():
    path = parked(np.linspace(0, 86400, 100))
    log = jax.jit(lambda key: simulate_pseudoranges(path, key, sigma=0.0, channels=16))(
        jax.random.key(0)
    )
    _, elevation, distance = pymap3d.ecef2aer(
        *np.moveaxis(np.array(log.satellites), -1, 0), -50, 20, 300
    )
    seen = ~np.isnan(log.range)
    np.testing.assert_array_equal(seen, elevation >= 10)
    assert (np.diff(elevation) <= 0).all() and seen.sum(axis=1).min() >= 5 and not seen.all()
    np.testing.assert_allclose(
        (log.range - log.clock_bias[:, None])[seen], distance[seen], atol=1e-2
    )


def test_the_clock_has_the_covariance_of_its_continuous_model():
    clock, path, runs = ClockSpec(2.0, 0.5, 3.0, 0.4), parked(np.array([0.0, 7.0, 10.0])), 20_000

    def last(key):
        log = simulate_pseudoranges(path, key, channels=1, clock=clock)
        return log.clock_bias[-1], log.clock_drift[-1]

    samples = np.array(jax.jit(jax.vmap(last))(jax.random.split(jax.random.key(0), runs)))
    cross = 0.4**2 * 10 + 0.5**2 * 10**2 / 2
    bias = 3**2 + 0.4**2 * 10**2 + 2**2 * 10 + 0.5**2 * 10**3 / 3
    expected = [[bias, cross], [cross, 0.4**2 + 0.5**2 * 10]]
    np.testing.assert_allclose(np.cov(samples), expected, rtol=4 * np.sqrt(2 / runs))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Constellation(mask=10), "radians"),
        (lambda: Constellation(radius=26_560), "metres"),
        (lambda: simulate_pseudoranges(parked(np.arange(2.0)), None, channels=31), "30 satellites"),
        (lambda: ClockSpec(bias_walk=-1), "bias_walk"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
