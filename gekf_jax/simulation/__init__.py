"""Scenarios, their true motion, and the logs that imperfect sensors would record of it."""

from gekf_jax.simulation.constellation import Constellation, simulate_pseudoranges
from gekf_jax.simulation.imu import ImuErrors
from gekf_jax.simulation.requirements import Requirement
from gekf_jax.simulation.runs import add_errors
from gekf_jax.simulation.scenarios import Scenario
from gekf_jax.simulation.segments import Drive, Fly, Start, Steady
from gekf_jax.simulation.sensor_specs import GnssSpec, SensorSpec
from gekf_jax.simulation.truth import true_motion

__all__ = [
    "Constellation",
    "Drive",
    "Fly",
    "GnssSpec",
    "ImuErrors",
    "Requirement",
    "Scenario",
    "SensorSpec",
    "Start",
    "Steady",
    "add_errors",
    "simulate_pseudoranges",
    "true_motion",
]
