"""Differentiable inertial navigation in JAX. docs/api.md lists what is public."""

from gekf_jax.checks import InputError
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
from gekf_jax.records import GnssLog, ImuLog, ScalarLog, Trajectory
from gekf_jax.runtime import setup
from gekf_jax.simulation import scenario, simulate
from gekf_jax.specs import ImuSpec, StartSpec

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
    "Measurement",
    "MultiplicativeError",
    "RandomWalk",
    "ScalarLog",
    "Schedule",
    "StartSpec",
    "State",
    "Status",
    "Trajectory",
    "error_dynamics",
    "ins_filter",
    "mean_between",
    "monte_carlo",
    "predict",
    "replay",
    "run",
    "scenario",
    "setup",
    "simulate",
    "smooth",
    "sweep",
    "update",
]
