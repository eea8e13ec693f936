"""Follow a traced program, entry by entry where its arrays are small or sparse."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Primitive
from numpy.typing import NDArray

from gekf_jax.accel.primitives import update_in_place
from gekf_jax.accel.scalarize import control, products
from gekf_jax.accel.scalarize.graph import Graph, Node, Value, from_list
from gekf_jax.accel.scalarize.products import SMALL, is_small

# The largest array whose entries are followed, and the most scalar operations for one operation.
MOST_ENTRIES = 4096
_MOST_OPERATIONS = 400

ARITHMETIC = {"add", "sub", "mul", "div", "neg", "and", "or", "not", "max", "min", "select_n"}
ELEMENTWISE = ARITHMETIC | {
    *("eq", "ne", "lt", "le", "gt", "ge", "is_finite", "convert_element_type", "clamp", "xor"),
    *("abs", "sign", "round", "floor", "ceil", "rem", "square", "integer_pow", "pow", "sqrt"),
    *("rsqrt", "cbrt", "exp", "expm1", "log", "log1p", "logistic", "tanh", "erf", "erf_inv"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh"),
}
_CUSTOM_DERIVATIVES = {"custom_jvp_call", "custom_vjp_call"}
PLAIN_CALLS = {"jit", "closed_call", "remat2"}
CALLS = PLAIN_CALLS | {"with_adjoint"} | _CUSTOM_DERIVATIVES
REDUCTIONS = {f"reduce_{op}": op for op in ("and", "or", "max", "min")} | {"reduce_sum": "add"}
IDENTITIES = {"copy", "stop_gradient", "name", "reshard"}
# These are linear in their floating-point operands, given their indices.
_LINEAR = {"gather", "scatter", "scatter-add", "cumsum"}


@dataclasses.dataclass(frozen=True)
class Operation:
    """A JAX primitive with its parameters."""

    primitive: Primitive
    params: tuple[tuple[str, Any], ...]

    def __call__(self, *arrays: Any) -> Any:
        return self.primitive.bind(*arrays, **self.primitive.get_bind_params(dict(self.params)))


def _slice(x: NDArray, start_indices: tuple, limit_indices: tuple, strides: Any) -> NDArray:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    return x[index]


def _broadcast(x: NDArray, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> NDArray:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _pad(x: NDArray, filling: NDArray, padding_config: tuple) -> NDArray:
    for axis, (low, high, between) in enumerate(padding_config):
        size = x.shape[axis]
        place = np.arange(low + high + size + max(size - 1, 0) * between) - low
        source, rest = np.divmod(place, between + 1)
        source = np.where((place >= 0) & (rest == 0) & (source < size), source, size)
        edge = np.broadcast_to(filling, (*x.shape[:axis], 1, *x.shape[axis + 1 :]))
        x = np.concatenate([x, edge], axis).take(source, axis)
    return x


def _window(x: NDArray, starts: Sequence[NDArray], sizes: tuple) -> tuple:
    bounds = zip(starts, sizes, x.shape, strict=True)
    firsts = [min(max(int(start.item().detail), 0), full - size) for start, size, full in bounds]
    return (*map(slice, firsts, np.add(firsts, sizes)), ...)


def _update(x: NDArray, new: NDArray, *starts: NDArray) -> NDArray:
    x = x.copy()
    x[_window(x, starts, new.shape)] = new
    return x


# Operations that only move entries about, and so cost nothing.
MOVES: dict[str, Callable] = {
    "slice": _slice,
    "broadcast_in_dim": _broadcast,
    "pad": _pad,
    "dynamic_update_slice": _update,
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_window(x, starts, slice_sizes)],
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "tile": lambda x, reps: np.tile(x, reps),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda x, axis: [np.asarray(part) for part in np.moveaxis(x, axis, 0)],
}


def is_constant(value: Value | tuple[Node, ...]) -> bool:
    return all(node.op == "constant" for node in np.ravel(np.asarray(value)))


def _is_numeric(aval: Any) -> bool:
    return isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "biuf"


def known(graph: Graph, value: Any, aval: Any) -> Value:
    """A concrete array, as a value of the graph."""
    if not _is_numeric(aval):
        return graph.node("closure", (), aval.shape, aval.dtype, lambda: value)
    value = np.asarray(value, aval.dtype)
    hold = graph.constants if value.size <= MOST_ENTRIES else graph.constant
    return hold(value, aval.dtype)


def evaluate(
    graph: Graph, program: Any, arguments: Sequence[Value], consts: Sequence[Value] | None = None
) -> list[Value]:
    """The results of a jaxpr."""
    jaxpr = getattr(program, "jaxpr", program)
    if consts is None:
        pairs = zip(getattr(program, "consts", ()), jaxpr.constvars, strict=True)
        consts = [known(graph, value, variable.aval) for value, variable in pairs]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

    def read(atom: Any) -> Value:
        return known(graph, atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = _apply(graph, equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(graph: Graph, equation: Any, args: list[Value]) -> Sequence[Value]:
    name = equation.primitive.name.replace("add_any", "add")
    params = equation.params
    outputs = [variable.aval for variable in equation.outvars]
    if name in CALLS:
        results = evaluate(graph, params.get("jaxpr") or params["call_jaxpr"], args)
        if graph.for_derivatives and name in _CUSTOM_DERIVATIVES:
            # Its own rule may give a derivative to a value that never changes.
            return [graph.variable(aval.shape, aval.dtype) for aval in outputs]
        return results
    if name == "scalarized" and not params["levels"]:
        return params["program"].interpret(graph, args)
    if name == "put_block":
        shapes = tuple(atom.aval for atom in equation.invars)
        return evaluate(graph, _update_program(shapes, params["corner"]), args)
    if name == "scan":
        return control.loop(graph, equation, args, evaluate)
    if name == "cond":
        return control.branch(graph, equation, args, evaluate)
    if name in IDENTITIES or (name == "fusion_barrier" and is_small(args[0])):
        return args
    operation = Operation(equation.primitive, tuple(params.items()))
    avals = [atom.aval for atom in equation.invars] + outputs
    if all(_is_numeric(aval) and aval.size <= MOST_ENTRIES for aval in avals):
        if not any(aval.size for aval in outputs):
            return [from_list([], aval.shape) for aval in outputs]
        results = _by_entries(graph, name, operation, args, avals)
        if results is not None:
            return results if equation.primitive.multiple_results else [results]
    nodes = [graph.whole(arg, aval.dtype) for arg, aval in zip(args, avals, strict=False)]
    if name == "add":
        summed = _add_padded(graph, *nodes) or products.add_to_rows(graph, *nodes)
        if summed:
            return [summed]
    if not equation.primitive.multiple_results:
        return [graph.node(name, nodes, outputs[0].shape, outputs[0].dtype, operation)]
    several = graph.node(name, nodes, (), None, operation)
    return [graph.node("item", [several], a.shape, a.dtype, i) for i, a in enumerate(outputs)]


@functools.cache
def _update_program(shapes: tuple, corner: tuple[int, int]) -> Any:
    return jax.make_jaxpr(functools.partial(update_in_place, corner=corner))(*shapes)


def _by_entries(graph: Graph, name: str, operation: Operation, args: list, avals: list) -> Any:
    """The result of an operation, or None if it is better left to act on whole arrays."""
    params = dict(operation.params)
    out = avals[-1]
    if name == "iota":
        return graph.constants(np.indices(out.shape)[params["dimension"]], out.dtype)
    if name in ("empty", "empty2"):
        return graph.constants(np.zeros(out.shape), out.dtype)
    if name == "small_product" and out.ndim == 2:
        return products.product(graph, args[0], args[1], out.dtype)
    masked = name == "select_n" and not isinstance(args[0], Node) and is_constant(args[0])
    if masked and out.size > SMALL and any(map(is_constant, args[1:])):
        return np.choose(graph.whole(args[0], int).detail, [*map(graph.entries, args[1:])])
    if not args or not all(map(is_small, args)):
        return None
    if name in ELEMENTWISE:
        same = name in ARITHMETIC and avals[-2].dtype == out.dtype
        return _elementwise(graph, name, args, out, None if same else operation)
    if name in MOVES:
        starts = args[{"dynamic_slice": 1, "dynamic_update_slice": 2}.get(name, len(args)) :]
        movable = all(map(is_constant, starts))
        return MOVES[name](*map(graph.entries, args), **params) if movable else None
    if name in REDUCTIONS and args[0].size and len(set(np.ravel(args[0]))) <= _MOST_OPERATIONS:
        axes = params["axes"]
        rows = np.moveaxis(graph.entries(args[0]), axes, range(-len(axes), 0)).reshape(out.size, -1)
        return from_list((graph.reduce(REDUCTIONS[name], r, out.dtype) for r in rows), out.shape)
    if name == "dot_general" and avals[0].dtype == avals[1].dtype == out.dtype != bool:
        return products.contract(graph, args[0], args[1], params["dimension_numbers"], out)
    # A scatter with a function of its own is `x.at[i].apply(f)`, which is not linear.
    applies_function = name == "scatter" and params["update_jaxpr"] is not None
    if name in _LINEAR and not applies_function:
        return linear(graph, operation, args, avals)
    return None


def _add_padded(graph: Graph, a: Node, b: Node) -> Node | None:
    """a + b in place, if either is padded with zeros, as the cotangent of a slice is."""
    for whole, part in ((a, b), (b, a)):
        corner = np.zeros(len(whole.shape), int)
        while part.op == "pad" and part.args[1].equals(0) and a.shape == b.shape:
            padding = np.array(dict(part.detail.params)["padding_config"])
            if padding[:, 2].any() or padding.min() < 0:
                break
            corner = corner + padding[:, 0]
            part = part.args[0]
        if part not in (a, b):
            return graph.node("add_at", [whole, part], a.shape, a.dtype, tuple(corner.tolist()))
    return None


def _elementwise(graph: Graph, name: str, args: list, out: Any, detail: Any) -> NDArray | None:
    columns = [np.broadcast_to(graph.entries(arg), out.shape).flat for arg in args]
    rows = list(zip(*columns, strict=True))
    distinct = dict.fromkeys(rows)
    if len(distinct) > 3 * SMALL:
        # So many operations are worth writing out only to keep zeros that an array would lose.
        work = sum(not (is_constant(row) or any(n.equals(0) for n in row)) for row in rows)
        if work > min(0.75 * out.size, _MOST_OPERATIONS):
            return None
    made = {row: graph.scalar(name, row, out.dtype, detail) for row in distinct}
    return from_list(map(made.__getitem__, rows), out.shape)


def linear(graph: Graph, operation: Operation, args: list, avals: list) -> NDArray | None:
    """Find the operation's matrix by applying it to each unit vector, and multiply by that."""
    out = avals[-1]
    data = [i for i, aval in enumerate(avals[:-1]) if aval.dtype.kind == "f"]
    size = sum(avals[i].size for i in data)
    indices = [arg for i, arg in enumerate(args) if i not in data]
    if not data or size * out.size > 200_000 or not all(map(is_constant, indices)):
        return None

    def apply(flat: Any) -> Any:
        parts = iter(jax.numpy.split(flat, np.cumsum([avals[i].size for i in data])))
        return operation(
            *(
                next(parts).reshape(aval.shape)
                if i in data
                else graph.whole(arg, aval.dtype).detail
                for i, (arg, aval) in enumerate(zip(args, avals, strict=False))
            )
        )

    with jax.core.eval_context():
        probes = np.eye(size + 1, size, dtype=out.dtype)
        matrix = np.asarray(jax.jit(jax.vmap(apply))(probes)).reshape(size + 1, -1)
    if matrix[-1].any():  # an index is out of bounds, and gave the filling
        return None
    inputs = np.concatenate([graph.entries(args[i]).ravel() for i in data])
    sums = (
        products.dot(graph, graph.constants(c[c != 0], out.dtype), inputs[c != 0], out.dtype)
        for c in matrix[:-1].T
    )
    return from_list(sums, out.shape)
