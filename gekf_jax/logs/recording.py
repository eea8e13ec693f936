"""All the files of one run, read and checked against each other."""

from pathlib import Path
from typing import Any

from gekf_jax.checks import require_type
from gekf_jax.logs import readers
from gekf_jax.logs.cleaning import timing
from gekf_jax.logs.settings.config import Config
from gekf_jax.records import Recording


def read_recording(
    imu: str | Path,
    gnss: str | Path,
    config: Config | None = None,
    reference: str | Path | None = None,
) -> Recording:
    """Read the files as `config` describes them."""
    config = config or Config()
    require_type("config", config, Config, "a Config, such as load_config(path)")
    samples, warnings = readers.read_imu(imu, config.imu)
    fixes, found = readers.read_gnss(gnss, config.gnss)
    warnings += found + timing.check_overlap(samples.time, fixes.time, str(imu), str(gnss))
    warnings += timing.check_motion(samples, fixes, str(imu), str(gnss))
    aids: dict[str, Any] = {}
    truth = None
    for name, path in config.files.items():
        format = getattr(config, name)
        aids[name], found = readers.read_sensor(path, format, format.sensor_type.columns)
        warnings += found + timing.check_overlap(samples.time, aids[name].time, str(imu), str(path))
    if reference is not None:
        truth, found = readers.read_trajectory(reference, config.reference)
        warnings += found + timing.check_overlap(samples.time, truth.time, str(imu), str(reference))
    return Recording(samples, fixes, sensors=aids, reference=truth, warnings=tuple(warnings))
