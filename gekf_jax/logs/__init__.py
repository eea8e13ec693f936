"""Files and units in, arrays out."""

from gekf_jax.logs.outputs.exchange import write_tum
from gekf_jax.logs.outputs.solution_file import write_solution
from gekf_jax.logs.readers import read_gnss, read_imu, read_scalar, read_trajectory
from gekf_jax.logs.recording import read_log, read_recording
from gekf_jax.logs.settings.config import Config, dump_config, load_config
from gekf_jax.logs.settings.noise_file import save_noise_models
from gekf_jax.logs.settings.reading import GnssFormat, ImuFormat, ScalarFormat, TrajectoryFormat
from gekf_jax.logs.settings.scenario_file import dump_scenario, load_scenario

__all__ = [
    "Config",
    "GnssFormat",
    "ImuFormat",
    "ScalarFormat",
    "TrajectoryFormat",
    "dump_config",
    "dump_scenario",
    "load_config",
    "load_scenario",
    "read_gnss",
    "read_imu",
    "read_log",
    "read_recording",
    "read_scalar",
    "read_trajectory",
    "save_noise_models",
    "write_solution",
    "write_tum",
]
