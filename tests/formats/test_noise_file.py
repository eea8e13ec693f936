"""Stored noise models give the factors that they gave. The files in v2/ must never change."""

import json
import pickle
from pathlib import Path

import numpy as np

from gekf_jax import InputError
from gekf_jax.logs import load_config
from gekf_jax.logs.outputs.checkpoint import Checkpoint
from gekf_jax.logs.settings.noise_file import load_noise_models

FEATURES = {"turn_rate": 0.1, "specific_force": 9.8, "log_stated_sigma": -1.7}
FACTORS = {"gnss_position": [2.122601, 1.918432, 1.955605], "imu": [0.779418, 0.997924]}


def test_stored_noise_models():
    models = load_config(Path(__file__).with_name("v2") / "with-noise.toml").settings().noise_models
    assert models.keys() == FACTORS.keys()
    for name, model in models.items():
        np.testing.assert_allclose(model(FEATURES), FACTORS[name], atol=1e-6)


def test_no_flipped_bit_gives_a_traceback_or_other_numbers(tmp_path):
    folder = Path(__file__).parent

    def checkpoint(path):
        return [tally for _, tally, _ in Checkpoint(path.parent, settings).parts()]

    (stored,) = folder.glob("v3/checkpoint/*.npz")
    with np.load(stored) as file:
        settings = json.loads(file["header"].item())["settings"]
    draw = np.random.default_rng(0)
    for source, read in ((stored, checkpoint), (next(folder.glob("v2/*.npz")), load_noise_models)):
        data = source.read_bytes()
        sound = pickle.dumps(read(source))
        refused = 0
        for place in (*draw.integers(len(data), size=100), *draw.integers(-700, 0, size=200)):
            damaged = bytearray(data)
            damaged[place] ^= 1 << draw.integers(8)
            path = tmp_path / source.name
            path.write_bytes(damaged)
            try:
                assert pickle.dumps(read(path)) == sound
            except InputError as error:
                assert "\n" not in str(error)
                refused += 1
        assert refused > 50
