"""Any `Filter` with its aids, as `run` takes them, in C."""

import functools
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from gekf_jax import checks
from gekf_jax.checks import InputError
from gekf_jax.export import carried, files
from gekf_jax.export.carried import Carrier, Leaves, unless_bad
from gekf_jax.export.interface import Call, Code, Field, Library, Parameter, Struct, Values
from gekf_jax.export.vectors import Recorder
from gekf_jax.filtering.gate import GatedAid
from gekf_jax.filtering.precision import in_float64, require_precision
from gekf_jax.filtering.schedule import Aid, Reading, Schedule
from gekf_jax.filtering.state import Belief
from gekf_jax.filtering.steps import Filter

_DOC = """An extended Kalman filter of {size} error states, in {precision} precision.

Units are SI, and blocks and inputs are as in the JAX filter. Arrays are laid out row by row.
Call gekf_start once. Then call gekf_predict for each step, and after it an update for each reading
that was taken at the end of that step. gekf_estimate may be called at any time.
Nothing here allocates or keeps data of its own, so each thread may have its own filter."""
# The vectors take this many steps, and as many readings of each aid.
_VECTORS = 3
# An outlier is this many sigmas from the estimate.
_FAR = 100


def export_filter(
    filter: Filter,
    belief: Belief,
    schedule: Schedule,
    folder: str | Path,
    *,
    precision: str = "double",
) -> list[Path]:
    """Write a filter as C99, with a Makefile whose `test` replays vectors from JAX.

    Args:
        filter: any filter. Its arrays, such as noise densities, become `gekf_settings`.
        belief: the default start.
        schedule: a few steps. They show the inputs and the aids, and give the test vectors.
        folder: where the files go.
        precision: "double", or "mixed" for a float covariance under a double state.

    Returns:
        The files.

    Raises:
        InputError: for an operation that has no form in C, which is named with its line.
    """
    require_precision(precision)
    checks.require_type("filter", filter, Filter, "a Filter, such as ins_filter makes")
    belief.check()
    schedule.check()
    if not len(schedule.dt):
        raise InputError("The schedule needs a step, to show what the inputs are.")
    export = _Export(filter, belief, schedule, precision)
    return files.write(export.library(), export.script, folder)


def _row(tree: Any, index: int) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


class _Export:
    def __init__(self, filter: Filter, belief: Belief, schedule: Schedule, precision: str) -> None:
        self._start = belief
        self._schedule = schedule
        self._precision = precision
        numbers, self._static = eqx.partition(filter, eqx.is_inexact_array)
        self._settings = Leaves(numbers)
        self._inputs = Leaves(_row(schedule.inputs, 0))
        self._names = carried.update_names(sorted(schedule.aids))
        self._memory = {name: aid.initial_memory() for name, aid in schedule.aids.items()}
        # A residual may be shorter than its reading, as that of a quaternion is.
        self._sizes = {}
        for name, aid in schedule.aids.items():
            first = _row((aid.value, aid.context), 0)
            self._sizes[name] = jax.eval_shape(aid.sensor.residual, belief.state, *first).size
        self._carrier = Carrier(belief, self._memory, list(self._sizes.values()), precision)

    def _reading(self, name: str, row: int) -> tuple:
        aid = self._schedule.aids[name]
        sigma = np.broadcast_to(aid.sigma, (len(aid.value), self._sizes[name]))
        return _row((aid.value, sigma, aid.context), row)

    def library(self) -> Library:
        state = self._start.state
        blocks = [Field(name, state[name]) for name in state.names]
        sigmas = [Field(f"{name}_sigma", sigma) for name, sigma in self._start.sigma.items()]
        covariance = Field("covariance", self._start.covariance, "Of the physical errors.")
        initial = Struct("gekf_initial", "The first estimate.", [*blocks, covariance])
        solution = Struct("gekf_solution", "The estimate and its 1σ.", [*blocks, *sigmas])
        inputs = Struct("gekf_inputs", "Their means over a step.", self._inputs.fields)
        step = [Parameter("dt", Field("dt", 0), "the step's length, s. It is not negative.")]
        if inputs.fields:
            step.insert(0, Parameter("inputs", inputs, ""))
        calls = [
            carried.start_call(initial, self._started),
            Call("gekf_predict", "Move the estimate on in time.", step, self._predicted),
            *map(self._update, self._names),
            carried.estimate_call(solution, self._described),
        ]
        doc = _DOC.format(size=state.error_size, precision=self._precision)
        settings = Struct("gekf_settings", "The filter's arrays, in SI.", self._settings.fields)
        return Library(doc, settings, initial, self._carrier.struct(), calls)

    def _update(self, name: str) -> Call:
        aid = self._schedule.aids[name]
        value, sigma, context = self._reading(name, 0)
        inputs = [
            Parameter("value", Field("value", value), "the reading; NaN for a missing component."),
            Parameter("sigma", Field("sigma", sigma), "the 1σ of its residual, which is positive."),
            *carried.context_parameter(self._names[name], context, "what the sensor is handed."),
        ]
        gate = ", behind its gate" if isinstance(aid, GatedAid) else ". It has no gate"
        doc = f"Apply a reading of {name}{gate}."
        function = functools.partial(self._updated, name)
        return Call(self._names[name], doc, inputs, function, self._carrier.innovation())

    def _filter(self, settings: Values) -> Filter:
        return eqx.combine(self._settings.tree(settings), self._static)

    def _started(self, settings: Values, values: Values, given: Values) -> tuple:
        initial = given["initial"]
        state = self._start.state
        state = state.replace(**{name: initial[name] for name in state.names})
        belief = Belief(state, initial["covariance"]).symmetrized()
        finite = map(jnp.isfinite, initial.values())
        code = unless_bad(Code.OK, carried.health(belief) == Code.OK, *finite)
        return code, self._carrier.started(belief, self._memory), {}

    def _predicted(self, settings: Values, values: Values, given: Values) -> tuple:
        inputs = self._inputs.tree(given.get("inputs", {}))
        code, values = self._carrier.predicted(self._filter(settings), values, inputs, given["dt"])
        finite = map(jnp.isfinite, jax.tree.leaves(given))
        return unless_bad(code, given["dt"] >= 0, *finite), values, {}

    def _updated(self, name: str, settings: Values, values: Values, given: Values) -> tuple:
        aid = self._schedule.aids[name]
        context = Leaves(self._reading(name, 0)[2]).tree(given.get("context", {}))
        if isinstance(aid, GatedAid):
            context = values["time"], context
        reading = Reading(given["value"], given["sigma"], context, None)
        code, *results = self._carrier.updated(self._filter(settings), values, name, aid, reading)
        return unless_bad(code, carried.is_reading(given["value"], given["sigma"])), *results

    def _described(self, settings: Values, values: Values, given: Values) -> tuple:
        belief = in_float64(self._carrier.belief(values))
        blocks = dict(zip(belief.state.names, belief.state.values, strict=True))
        return Code.OK, {}, blocks | {f"{k}_sigma": sigma for k, sigma in belief.sigma.items()}

    def script(self, call: Recorder) -> None:
        schedule = self._schedule
        rows = {name: _first_rows(aid) for name, aid in schedule.aids.items()}
        call("gekf_start", initial={})
        for turn in range(_VECTORS):
            step = min(turn, len(schedule.dt) - 1)
            inputs = self._inputs.values(_row(schedule.inputs, step))
            call("gekf_predict", inputs=inputs, dt=np.asarray(schedule.dt)[step])
            for name, function in self._names.items():
                value, sigma, context = self._reading(name, rows[name][turn])
                call(function, value=value, sigma=sigma, context=Leaves(context).values(context))
            call("gekf_estimate")
        call("gekf_predict", inputs=inputs, dt=-1.0)
        for name, function in self._names.items():
            aid = schedule.aids[name]
            value, sigma, context = self._reading(name, rows[name][0])
            given = {"sigma": sigma, "context": Leaves(context).values(context)}
            call(function, value=value + np.inf, **given)
            if isinstance(aid, GatedAid):
                belief = in_float64(self._carrier.belief(call.filter))
                far = belief.state.add(_FAR * np.sqrt(np.diagonal(belief.covariance)))
                call(function, value=aid.sensor.expected(far, context), **given)


def _first_rows(aid: Aid) -> np.ndarray:
    """Those of its first readings, repeated if there are few."""
    due = np.zeros(0, int) if aid.due is None else np.flatnonzero(aid.due)
    return np.resize(due if len(due) else np.arange(len(aid.value)), _VECTORS)
