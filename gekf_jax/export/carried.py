"""What both kinds of export carry between calls, and how they predict and update it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from gekf_jax.export.interface import Call, Code, Field, Parameter, Struct, Values
from gekf_jax.export.text import identifiers
from gekf_jax.filtering.precision import belief_of, in_float32, lead_of
from gekf_jax.filtering.run import apply_if_due, status_of
from gekf_jax.filtering.schedule import Aid, Reading
from gekf_jax.filtering.state import Belief, Status
from gekf_jax.filtering.steps import Filter, propagated, transition


class Carrier:
    """Lays a belief and the aids' memories out as the fields of `gekf_filter`.

    Args:
        belief: any with the right blocks; only its shapes count.
        memory: by aid, likewise.
        sizes: the number of components in each aid's readings.
        precision: "double" or "mixed".
    """

    def __init__(
        self, belief: Belief, memory: dict[str, PyTree], sizes: Sequence[int], precision: str
    ) -> None:
        belief, memory = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), (belief, memory))
        self._is_mixed = precision == "mixed"
        self._state = belief.state
        self._unravel_state = ravel_pytree(belief.state)[1]
        self._unravel_memory = ravel_pytree(memory)[1]
        self._memory = memory
        size = belief.state.error_size
        self._upper = np.triu_indices(size)
        self._places = np.zeros((size, size), int)
        self._places[self._upper] = self._places.T[self._upper] = np.arange(len(self._upper[0]))
        self._shapes = jax.eval_shape(self.started, belief, memory)
        self._most = max(sizes, default=1)

    def struct(self, further: Sequence[Field] = ()) -> Struct:
        blocks = ", ".join(
            f"{name} ({len(self._state.indices(name))})" for name in self._state.names
        )
        docs = {
            "time": "Since gekf_start, s.",
            "log_likelihood": "Of all readings since gekf_start. Compare instances by it.",
            "state": "Read it with gekf_estimate.",
            "memory": "The gates'.",
            "leading_covariance": "The first 3 by 3 block of the covariance, in double precision.",
            "covariance": f"Its upper triangle, row by row. The errors are: {blocks}.",
        }
        shapes = self._shapes
        fields = [
            Field(name, np.zeros(shapes[name].shape, shapes[name].dtype), doc)
            for name, doc in docs.items()
            if name in shapes
        ]
        doc = (
            "One filter. It holds no pointer, so a copy is a second filter. You may change its "
            "settings between calls; leave the rest to the functions."
        )
        return Struct("gekf_filter", doc, [*fields[:-1], *further, fields[-1]])

    def innovation(self) -> Parameter:
        zeros = np.zeros(self._most)
        fields = [
            Field(
                "residual", zeros, "The reading minus its prediction; 0 for a missing component."
            ),
            Field("sigma", zeros, "The predicted 1σ of each component of the residual."),
            Field("nis", 0, "The normalised innovation squared. Its mean should be that of dof."),
            Field("dof", 0, "How many components were present."),
            Field("weight", 0, "1 inside the gate, down to 0 for a rejected reading."),
            Field("recovered", 0, "1 if the gate timed out and widened the covariance, else 0."),
            Field("log_likelihood", 0, "Of this reading."),
        ]
        struct = Struct("gekf_innovation", "What an update saw.", fields)
        return Parameter("innovation", struct, "filled in, unless it is NULL.", optional=True)

    def started(self, belief: Belief, memory: dict[str, PyTree]) -> Values:
        values = self._of_belief(in_float32(belief) if self._is_mixed else belief)
        values |= {"time": jnp.zeros(()), "log_likelihood": jnp.zeros(())}
        return values | self._of_memory(memory)

    def belief(self, values: Values) -> Belief:
        lead = values.get("leading_covariance")
        state = self._unravel_state(values["state"])
        return belief_of(state, values["covariance"][self._places], lead)

    def predicted(
        self, filter: Filter, values: Values, inputs: PyTree, dt: Array
    ) -> tuple[Array, Values]:
        belief = self.belief(values)
        belief = propagated(belief, *transition(filter, belief.state, inputs, dt))
        changed = self._of_belief(belief) | {"time": values["time"] + dt}
        return health(belief), values | changed

    def updated(
        self, filter: Filter, values: Values, name: str, aid: Aid, reading: Reading
    ) -> tuple[Array, Values, Values]:
        memory = self._unravel_memory(values["memory"]) if "memory" in values else self._memory
        belief, kept, seen = apply_if_due(
            filter, aid, self.belief(values), memory[name], reading._replace(due=None)
        )
        weight = getattr(seen, "gate_weight", 1.0)
        padding = 0, self._most - len(seen.residual)
        output = {
            "residual": jnp.pad(seen.residual, padding),
            "sigma": jnp.pad(jnp.sqrt(jnp.diagonal(seen.covariance)), padding),
            "nis": seen.nis,
            "dof": seen.dof,
            "weight": weight,
            "recovered": getattr(seen, "recovered", False),
            "log_likelihood": seen.log_likelihood,
        }
        changed = self._of_belief(belief) | self._of_memory(memory | {name: kept})
        changed["log_likelihood"] = values["log_likelihood"] + seen.log_likelihood
        code = jnp.where(weight > 0, Code.OK, Code.REJECTED)
        code = jnp.where(seen.dof > 0, code, Code.NOT_APPLIED)
        is_sound = (health(belief) == Code.OK) & jnp.isfinite(seen.log_likelihood)
        output = {key: jnp.asarray(value, float) for key, value in output.items()}
        return jnp.where(is_sound, code, Code.FAILED), values | changed, output

    def _of_belief(self, belief: Belief) -> Values:
        values = {"state": ravel_pytree(belief.state)[0]}
        values["covariance"] = belief.covariance[self._upper]
        lead = lead_of(belief)
        return values if lead is None else values | {"leading_covariance": lead}

    def _of_memory(self, memory: dict[str, PyTree]) -> Values:
        return {"memory": ravel_pytree(memory)[0]} if jax.tree.leaves(memory) else {}


def health(belief: Belief) -> Array:
    return jnp.where(status_of(belief) == Status.OK, Code.OK, Code.FAILED)


def unless_bad(code: Any, *conditions: Any) -> Array:
    """`code`, if every entry of each condition holds."""
    is_sound = jnp.concatenate([jnp.ravel(condition) for condition in conditions]).all()
    return jnp.where(is_sound, code, Code.BAD_INPUT)


def is_reading(value: Array, sigma: Array) -> Array:
    """Whether some component is there, and all that is not NaN is possible."""
    is_impossible = jnp.isinf(value).any() | (jnp.isinf(sigma) | (sigma <= 0)).any()
    return ~is_impossible & ~jnp.isnan(value).all()


@dataclasses.dataclass(frozen=True)
class Leaves:
    """A pytree as the fields of a struct, named by the paths to its arrays."""

    example: PyTree

    @property
    def fields(self) -> list[Field]:
        paths = [path for path, _ in jax.tree.leaves_with_path(self.example)]
        leaves = jax.tree.leaves(self.example)
        keys = [jax.tree_util.keystr(path, simple=True, separator="_") for path in paths]
        names = identifiers(key or "value" for key in keys)
        return [Field(name, np.asarray(x, float)) for name, x in zip(names, leaves, strict=True)]

    def values(self, tree: PyTree) -> Values:
        pairs = zip(self.fields, jax.tree.leaves(tree), strict=True)
        return {field.name: np.asarray(leaf, float) for field, leaf in pairs}

    def tree(self, values: Mapping[str, Array]) -> PyTree:
        leaves, structure = jax.tree.flatten(self.example)
        pairs = zip(self.fields, leaves, strict=True)
        typed = [values[field.name].astype(jnp.result_type(like)) for field, like in pairs]
        return jax.tree.unflatten(structure, typed)


def context_parameter(function: str, context: PyTree, doc: str) -> list[Parameter]:
    """The parameter, if any, by which `function` takes a context like this one."""
    if not jax.tree.leaves(context):
        return []
    struct = Struct(f"{function}_context", f"For {function}.", Leaves(context).fields)
    return [Parameter("context", struct, doc)]


def start_call(initial: Struct, function: Callable) -> Call:
    doc = "Start, or start again. If settings is NULL, the defaults are used."
    return Call("gekf_start", doc, [Parameter("initial", initial, "")], function, filter="starts")


def estimate_call(solution: Struct, function: Callable) -> Call:
    output = Parameter("solution", solution, "")
    return Call("gekf_estimate", "Read the estimate.", [], function, output, filter="reads")


def update_names(aids: Sequence[str]) -> dict[str, str]:
    """The function of each aid."""
    names = identifiers(f"update_{aid}" for aid in aids)
    return {aid: f"gekf_{name}" for aid, name in zip(aids, names, strict=True)}
