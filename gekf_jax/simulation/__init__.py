"""Scenarios, their true motion, and the logs that imperfect sensors would record of it."""

from gekf_jax.simulation.builtin import SCENARIO_NAMES, scenario
from gekf_jax.simulation.perfect import Truth
from gekf_jax.simulation.runs import Simulation, add_errors, simulate
from gekf_jax.simulation.scenarios import GnssSpec, Scenario
from gekf_jax.simulation.segments import Drive, Fly, Segment, Start, Steady
from gekf_jax.simulation.sensors import ImuErrors, draw_imu_errors, measure_imu, measure_position
from gekf_jax.simulation.truth import TruthWindow, true_motion, truth_windows

__all__ = [
    "SCENARIO_NAMES",
    "Drive",
    "Fly",
    "GnssSpec",
    "ImuErrors",
    "Scenario",
    "Segment",
    "Simulation",
    "Start",
    "Steady",
    "Truth",
    "TruthWindow",
    "add_errors",
    "draw_imu_errors",
    "measure_imu",
    "measure_position",
    "scenario",
    "simulate",
    "true_motion",
    "truth_windows",
]
