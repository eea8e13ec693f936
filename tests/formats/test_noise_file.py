"""Stored noise models give the factors that they gave. The files in v2/ must never change."""

from pathlib import Path

import numpy as np

from gekf_jax.logs import load_config

FEATURES = {"turn_rate": 0.1, "specific_force": 9.8, "log_stated_sigma": -1.7}
FACTORS = {"gnss_position": [2.122601, 1.918432, 1.955605], "imu": [0.779418, 0.997924]}


def test_stored_noise_models():
    models = load_config(Path(__file__).with_name("v2") / "with-noise.toml").settings().noise_models
    assert models.keys() == FACTORS.keys()
    for name, model in models.items():
        np.testing.assert_allclose(model(FEATURES), FACTORS[name], atol=1e-6)
