"""The manual's range sensor, through everything that a built-in one goes through."""

import contextlib
import re
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pymap3d
import pytest

import gekf_jax as gekf
from gekf_jax import logs
from gekf_jax.filtering.gate import Gate
from gekf_jax.logs.outputs import writers
from gekf_jax.sensors.aiding import AidRows, aid_of
from gekf_jax.simulation import SensorSpec

PAGE = Path(__file__).parents[2] / "docs" / "sensors.md"
EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    names = {"__name__": "__main__", "folder": tmp_path_factory.mktemp("page")}
    with contextlib.chdir(names["folder"]):
        for example in EXAMPLES:
            exec(compile(example, PAGE.name, "exec"), names)
    return names


def test_it_is_simulated_late_with_its_bias_and_noise(page):
    assert len(EXAMPLES[0].splitlines()) <= 25
    log, sensor = page["log"], page["radio"].sensor
    _, _, true = pymap3d.geodetic2aer(*sensor.mast, *log.truth.geodetic[::5].T, deg=False)
    readings = log.sensors["radio"]
    np.testing.assert_allclose(readings.time, log.truth.time[::5] + 0.08)
    noise = readings.value[:, 0] - true - log.sensor_errors["range_bias"][0]
    assert abs(noise.mean()) < 0.03 and 0.28 < noise.std() < 0.32


def test_it_is_studied(page):
    bias = page["study"].filters["gekf"].blocks["range_bias"]
    assert bias.nees.inside[-1] and bias.sigma[-1] < 0.1


def test_its_noise_and_delay_are_fitted(page):
    fitted = page["fit"].settings.radio
    assert fitted.sigma == pytest.approx(0.3, rel=0.1)
    assert fitted.delay == pytest.approx(0.08, abs=0.015)
    solution, true = page["solution"], page["log"].sensor_errors["range_bias"][-1]
    assert 0.85 < solution.aids["radio"].nis_per_dof < 1.15
    assert abs(solution.estimates["range_bias"][-1] - true) < 3.5 * solution.sigma["range_bias"][-1]


def test_an_h_of_the_wrong_size_is_named(page):
    class Doubled(page["Range"]):
        def expected(self, state, context):
            return state.velocity_ned[:2]

    with pytest.raises(gekf.InputError, match=r"not \(1,\), to match what Doubled\.expected"):
        gekf.navigate(page["recording"], gekf.Settings(sensors={"radio": Doubled()}))


def test_it_is_written_and_drawn(page):
    header = (page["folder"] / "solution.csv").read_text().partition("\n")[0]
    assert header.endswith("range_bias_m,sigma_range_bias_m")
    assert "Range bias (m)" in (page["folder"] / "report.html").read_text()


def test_its_tables_and_its_log_are_read_back(page, tmp_path):
    own, log = {"radio": page["Range"]}, page["log"]
    (tmp_path / "s.toml").write_text(logs.dump_scenario(page["scenario"]))
    assert logs.load_scenario(tmp_path / "s.toml", sensors=own).sensors == page["scenario"].sensors
    writers.write_imu(tmp_path / "imu.csv", log.imu)
    writers.write_gnss(tmp_path / "gnss.csv", log.gnss)
    writers.write_readings(tmp_path / "r.csv", page["radio"].sensor, log.sensors["radio"])
    (tmp_path / "c.toml").write_text('[radio]\nfile = "r.csv"\nsigma = "30 cm"')
    config = logs.load_config(tmp_path / "c.toml", sensors=own)
    assert config.settings().radio.sigma == pytest.approx(0.3)
    assert 'sigma = "0.3 m"' in logs.dump_config(config.with_settings(config.settings()))
    read = logs.read_recording(tmp_path / "imu.csv", tmp_path / "gnss.csv", config)
    np.testing.assert_array_equal(read.sensors["radio"].value, log.sensors["radio"].value)
    with pytest.raises(gekf.InputError, match="describe no sensor 'radio'"):
        gekf.navigate(read)


def test_its_settings_are_swept_in_pairs(page):
    grid = {"radio.sigma": [0.3, 3.0]}
    fine, coarse = gekf.sweep(page["scenario"], grid, navigator=True, runs=64).values()
    gap = coarse.baseline_differences["gekf"]["range_bias"]
    means = [one.filters["gekf"].blocks["range_bias"].mean_error.mean for one in (coarse, fine)]
    np.testing.assert_allclose(gap.mean, means[0] - means[1], atol=1e-12)
    assert gap.lower[-1] > 0 and fine.baseline_differences == {}


R = np.array([[0.04, 0.03], [0.03, 0.09]])


class Correlated(gekf.Sensor):
    sigma: float = gekf.setting("1 m/s", sign="positive")

    def expected(self, state, context):
        return state.velocity_ned[:2]

    def covariance(self, sigma, context):
        return jnp.asarray(R)


@pytest.mark.parametrize("value", [[0.3, -0.2], [np.nan, -0.2]])
def test_a_full_covariance_gives_the_textbook_update(value):
    filter = gekf.ins_filter("mekf", "ned", gekf.ImuSpec.preset("tactical"))
    start = filter.start([0.5, 1.0, 0.0], [0, 0, 0], [0, 0, 0, 1])
    nothing, one = np.full((1, 2), np.nan), np.zeros(1)
    rows = AidRows(one, None, np.array([value]), nothing, np.zeros((1, 6)), np.array([True]))
    aids = {"own": aid_of(Correlated(), rows, Gate())}
    schedule = gekf.Schedule(one, gekf.ImuSample(np.zeros((1, 3)), np.zeros((1, 3))), aids)
    after = gekf.run(filter, start, schedule).belief
    seen = np.isfinite(value)
    gain = np.eye(2)[:, seen] @ np.linalg.inv((np.eye(2) + R)[seen][:, seen])
    np.testing.assert_allclose(after.state.velocity[:2], gain @ np.array(value)[seen], atol=1e-12)
    np.testing.assert_allclose(
        after.covariance[6:8, 6:8], np.eye(2) - gain @ np.eye(2)[seen], atol=1e-12
    )


def test_a_full_covariance_is_simulated():
    spec = SensorSpec(Correlated(), rate=100)
    log = gekf.simulate(replace(gekf.scenario("car"), duration=20, sensors={"own": spec}))
    np.testing.assert_allclose(np.cov(log.sensors["own"].value.T), R, rtol=0.15)
