"""A run's inputs and readings, laid out on fixed-shape arrays with one row per step."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from gekf_jax import checks
from gekf_jax.checks import InputError, as_floats
from gekf_jax.filtering.models import Measurement
from gekf_jax.filtering.state import Belief
from gekf_jax.filtering.steps import Filter, Innovation, correct, innovate


class Reading(NamedTuple):
    """One row of an `Aid`."""

    value: Array
    sigma: Array
    context: Any
    due: Array | None
    weight: Array | None = None
    trust: Array | None = None


def _listed_as_array(value: Any) -> Any:
    return as_floats(value) if isinstance(value, list | tuple) else value


class Aid(eqx.Module):
    """A sensor and its readings, each taken at the end of its step.

    Attributes:
        sensor: the measurement model.
        value: shape (steps, m), with NaN where a component is missing.
        sigma: 1σ, as one value, or with shape (m,) or (steps, m).
        context: a pytree with a row per step, handed to the sensor.
        due: which steps have a reading; all, if None. Other steps skip the update's work, provided
            that `due` is not batched under `vmap`.
    """

    sensor: Measurement
    value: Float[Any, "steps m"] = eqx.field(converter=_listed_as_array)
    sigma: Float[Any, "..."] = eqx.field(converter=as_floats)
    context: PyTree = None
    due: Bool[Any, " steps"] | None = None

    def __check_init__(self) -> None:
        name = type(self.sensor).__name__
        checks.require_positive_or_missing(f"The sigma of {name}", self.sigma)

    def rows(self) -> Reading:
        """The arrays that a run scans over."""
        sigma = self.sigma if np.ndim(self.sigma) == 2 else None
        return Reading(self.value, sigma, self.context, self.due)  # type: ignore[arg-type]

    def initial_memory(self) -> PyTree:
        """What a subclass, such as an outlier gate, carries from one reading to the next."""
        return None

    def apply(
        self, filter: Filter, belief: Belief, memory: PyTree, reading: Reading
    ) -> tuple[Belief, PyTree, Innovation]:
        """Update a belief with one reading."""
        evidence = innovate(
            filter, belief, self.sensor, reading.value, reading.sigma, reading.context
        )
        belief, innovation = correct(filter, belief, *evidence)
        return belief, memory, innovation


class Schedule(eqx.Module):
    """Step k predicts over `dt[k]` with `inputs[k]`, then applies the aids in order of name.

    Attributes:
        dt: the length of each step (s), shape (steps,).
        inputs: a pytree with a row for each step, such as an `ImuSample` of the steps' means.
        aids: the sensors and their readings, by name.
    """

    dt: Float[Any, " steps"] = eqx.field(converter=as_floats)
    inputs: PyTree
    aids: dict[str, Aid] = eqx.field(default_factory=dict)

    def __check_init__(self) -> None:
        checks.require_type("aids", self.aids, dict, 'a dict by name, such as {"gnss": aid}')

    def rows(self) -> tuple[Array, PyTree, dict[str, Reading]]:
        """The arrays that a run scans over."""
        return self.dt, self.inputs, {name: aid.rows() for name, aid in self.aids.items()}

    def check(self) -> None:
        """Refuse a schedule whose arrays do not line up."""
        if np.ndim(self.dt) != 1:
            raise InputError(f"dt must have shape (steps,), not {np.shape(self.dt)}.")
        checks.require_non_negative("dt", self.dt)
        _, inputs, readings = self.rows()
        for path, leaf in jax.tree.leaves_with_path({"inputs": inputs, "aids": readings}):
            if np.shape(leaf)[:1] != np.shape(self.dt):
                raise InputError(
                    f"{jax.tree_util.keystr(path, simple=True, separator='.')} has shape "
                    f"{np.shape(leaf)}, but needs one row for each of the {len(self.dt)} steps."
                )
