"""A logger that polls the IMU on its own clock, against the sum of the sensor's own samples."""

import numpy as np
import pytest
from scipy.signal import butter, lfilter

from gekf_jax.logs.outputs.writers import write_imu
from gekf_jax.logs.readers import read_imu
from gekf_jax.logs.settings.reading import ImuFormat
from gekf_jax.records import ImuLog
from gekf_jax.screening.polling import mend_polling

ROWS = 12_000


def sensor(vibration):
    """Two resonances seen on six channels, with slow motion and white noise."""
    random, count = np.random.default_rng(0), round(1.1 * ROWS)
    bands = [(0.5, 0.62), (0.25, 0.32)]
    modes = [lfilter(*butter(2, band, "bandpass"), random.normal(size=count)) for band in bands]
    motion = np.sin(np.arange(count)[:, None] / 100 * np.arange(1, 7)) * 0.1 - [0, 0, 0, 0, 0, 9.8]
    shaking = vibration * np.transpose(modes) @ random.normal(size=(2, 6))
    return motion + shaking + 0.01 * random.normal(size=(count, 6))


def polled(ratio, jitter):
    """Which of the sensor's samples each row reads."""
    return np.floor(ratio * np.arange(ROWS) + jitter * (1 + np.sin(0.7 * np.arange(ROWS)))).astype(
        int
    )


def walk(rows, samples, read):
    """The 1σ by which a sum of 500 rows leaves the sensor's, once the motion is taken out."""
    still = sensor(0.0)
    sums = np.cumsum(rows - still[read], axis=0) - np.cumsum(samples - still, axis=0)[read]
    return np.diff(sums[::500], axis=0).std()


@pytest.mark.parametrize(("ratio", "jitter"), [(1.005, 0.1), (0.995, 0.1), (0.98, 0.0)])
def test_vibration_integrates_as_if_each_sample_were_read_once(ratio, jitter):
    samples, read = sensor(1.0), polled(ratio, jitter)
    rows = samples[read]
    excess, repeats, losses = mend_polling(rows[:, :3], rows[:, 3:])
    assert repeats == pytest.approx(np.sum(np.diff(read) == 0), abs=2)
    assert losses == pytest.approx(np.sum(np.diff(read) == 2), rel=0.1, abs=30)
    assert walk(rows + excess, samples, read) < walk(rows, samples, read) / 3


def test_a_quiet_imu_is_none_the_worse():
    samples, read = sensor(0.0), polled(1.005, 0.1)
    rows = samples[read]
    excess, _, _ = mend_polling(rows[:, :3], rows[:, 3:])
    # The white noise's own sum over as many rows is 0.22.
    assert walk(rows + excess, samples, read) < 0.06


@pytest.mark.parametrize(
    "rows",
    [sensor(1.0), sensor(0.0).round(1), (2 * sensor(0.0)).round(1), sensor(1.0).repeat(2, axis=0)],
    ids=["sound", "coarse", "less coarse", "each twice"],
)
def test_other_logs_are_left_alone(rows):
    assert mend_polling(rows[:, :3], rows[:, 3:]) == (None, 0, 0)


def test_the_reader_says_so_and_can_be_stopped(tmp_path):
    rows, path = sensor(0.3)[polled(1.005, 0.1)], tmp_path / "imu.csv"
    write_imu(path, ImuLog(np.arange(ROWS) / 100, rows[:, :3], rows[:, 3:]))
    log, (warning,) = read_imu(path)
    assert "polls the IMU" in warning and log.excess.any()
    np.testing.assert_allclose(log.gyro, rows[:, :3], atol=1e-6)
    log, warnings = read_imu(path, ImuFormat(even_stamps=False))
    assert log.excess is None and not warnings
