"""Differentiable inertial navigation in JAX: the names that most programs need."""

import gc
import importlib
import time
from typing import TYPE_CHECKING, Any

_IMPORT_TIME = time.time()  # a source file that is newer than this may not be the code that runs

# Importing JAX makes many objects that stay. Collecting among them takes a quarter of the time.
_was_collecting = gc.isenabled()
gc.disable()
try:
    from gekf_jax.checks import InputError
    from gekf_jax.fields import setting
    from gekf_jax.filtering.continuous import ContinuousEstimate, ContinuousGekf
    from gekf_jax.filtering.errors import ErrorDefinition, GeometricError, MultiplicativeError
    from gekf_jax.filtering.models import Dynamics, Measurement, RandomWalk
    from gekf_jax.filtering.run import run
    from gekf_jax.filtering.schedule import Aid, Schedule
    from gekf_jax.filtering.smoother import smooth
    from gekf_jax.filtering.state import Belief, State, Status
    from gekf_jax.filtering.steps import Filter, error_dynamics, predict, update
    from gekf_jax.ins.dynamics import ImuSample, mean_between
    from gekf_jax.ins.gnss import GnssPosition, GnssVelocity
    from gekf_jax.ins.invariant import InvariantError
    from gekf_jax.ins.presets import ins_filter
    from gekf_jax.montecarlo.replay import replay
    from gekf_jax.montecarlo.studies import monte_carlo, sweep
    from gekf_jax.records import (
        GnssLog,
        ImuLog,
        Readings,
        Recording,
        ScalarLog,
        SensorLog,
        Trajectory,
    )
    from gekf_jax.runtime import setup
    from gekf_jax.sensors.sensor import Sensor
    from gekf_jax.sensors.states import StateBlock
    from gekf_jax.simulation.builtin import scenario
    from gekf_jax.simulation.runs import simulate
    from gekf_jax.specs import ImuSpec, StartSpec
finally:
    if _was_collecting and not gc.get_freeze_count():
        gc.freeze()  # this pair moves them to the oldest generation without looking at them
        gc.unfreeze()
    if _was_collecting:
        gc.enable()

if TYPE_CHECKING:
    from gekf_jax.audit import assert_jacobian, audit_jacobian
    from gekf_jax.navigation import LiveNavigator, Settings, navigate
    from gekf_jax.tuning import tune

__version__ = "0.1.0"

__all__ = [
    "Aid",
    "Belief",
    "ContinuousEstimate",
    "ContinuousGekf",
    "Dynamics",
    "ErrorDefinition",
    "Filter",
    "GeometricError",
    "GnssLog",
    "GnssPosition",
    "GnssVelocity",
    "ImuLog",
    "ImuSample",
    "ImuSpec",
    "InputError",
    "InvariantError",
    "LiveNavigator",
    "Measurement",
    "MultiplicativeError",
    "RandomWalk",
    "Readings",
    "Recording",
    "ScalarLog",
    "Schedule",
    "Sensor",
    "SensorLog",
    "Settings",
    "StartSpec",
    "State",
    "StateBlock",
    "Status",
    "Trajectory",
    "assert_jacobian",
    "audit_jacobian",
    "error_dynamics",
    "ins_filter",
    "mean_between",
    "monte_carlo",
    "navigate",
    "predict",
    "replay",
    "run",
    "scenario",
    "setting",
    "setup",
    "simulate",
    "smooth",
    "sweep",
    "tune",
    "update",
]


# These bring in SciPy and optax, which filtering alone does not need.
_IMPORTED_ON_USE = {
    "LiveNavigator": "navigation",
    "Settings": "navigation",
    "navigate": "navigation",
    "tune": "tuning",
    "assert_jacobian": "audit",
    "audit_jacobian": "audit",
}


def __getattr__(name: str) -> Any:
    if name not in _IMPORTED_ON_USE:
        raise AttributeError(f"module 'gekf_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"gekf_jax.{_IMPORTED_ON_USE[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
