"""A simulated receiver with a white and a slow error."""

from dataclasses import replace

import numpy as np
import pytest

from gekf_jax import monte_carlo, scenario, simulate
from gekf_jax.geometry.host import offsets
from gekf_jax.logs.settings.scenario_file import load_scenario, scenario_to_dict


def car(**receiver):
    white = replace(scenario("car"), imu_rate=50)
    return replace(white, gnss=replace(white.gnss, **receiver))


def test_the_slow_error_is_gauss_markov_and_leaves_other_draws_alone():
    white = replace(car(rate=10, position_sigma=0.6, outages=()), duration=300, imu_rate=10)
    slow = replace(white, gnss=replace(white.gnss, slow_sigma=0.8, slow_time=1.0))
    before, after = simulate(white, 3), simulate(slow, 3)
    np.testing.assert_array_equal(before.imu.gyro, after.imu.gyro)
    np.testing.assert_allclose(after.gnss.position_sigma, 1.0)
    error = offsets(after.gnss.geodetic, before.gnss.geodetic)
    np.testing.assert_allclose(error, after.sensor_errors["gnss_slow_error"], atol=1e-4)
    np.testing.assert_allclose(error.std(), 0.8, rtol=0.08)
    np.testing.assert_allclose(
        np.mean(error[10:] * error[:-10]) / error.var(), np.exp(-1), atol=0.08
    )


def test_scenario_files_are_white_unless_they_say_otherwise(tmp_path):
    assert not any("slow" in key for key in scenario_to_dict(scenario("car"))["gnss"])
    assert not scenario("car").settings().gnss.correlated
    path = tmp_path / "slow.toml"
    path.write_text(
        'base = "car"\n[gnss]\nslow_sigma = ["1 m", "1 m", "3 m"]\nslow_time = "2 min"\n'
    )
    receiver = load_scenario(path).gnss
    assert (receiver.slow_sigma, receiver.slow_time) == ((1, 1, 3), 120)


@pytest.mark.slow
def test_the_navigator_is_consistent_with_both_parts():
    study = car(position_sigma=0.5, slow_sigma=(1.5, 1.5, 3), slow_time=30)
    study = replace(study, vehicle="free")
    settings = study.settings().replace(standstill={"detect": False})
    stats = monte_carlo(study, navigator=settings, runs=128).filters["gekf"]
    assert stats.failed_runs == 0
    assert stats.nees.dof[-1] == 24
    assert stats.nees.inside.mean() > 0.85
    assert 0.85 < stats.nees.mean.min() / 24 < stats.nees.mean.max() / 24 < 1.15
    for name in ("position", "gnss_slow_error"):
        block = stats.blocks[name]
        np.testing.assert_allclose(block.rms[-1], block.sigma[-1], rtol=0.2)
