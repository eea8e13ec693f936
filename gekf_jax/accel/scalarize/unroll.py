"""Follow a traced function to single numbers, for a language that has no arrays.

Loops are unrolled and both sides of a branch are computed, so a call takes the same time whatever
its arguments.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox
import jax
import numpy as np
from jax.extend.core import Literal
from numpy.typing import NDArray

from gekf_jax.accel.scalarize import control, interpret, products
from gekf_jax.accel.scalarize.graph import Graph, Node, from_list
from gekf_jax.accel.scalarize.interpret import MOVES, Operation, is_constant

_LIBRARIES = tuple(module.__path__[0] for module in (jax, equinox))
_PACKAGE = str(Path(__file__).parents[2])
_REDUCTIONS = interpret.REDUCTIONS | {"reduce_prod": "mul"}
# More operations than this would not fit in a microcontroller's memory.
_MOST_OPERATIONS = 1_000_000


class Refusal(NamedTuple):
    """An operation that has no scalar form. It is an error only if a result depends on it."""

    operation: str
    place: str


class Follower:
    """Turns jaxprs into the scalar nodes of one graph.

    Args:
        can_express: whether an elementwise operation, by its name and its result's type, may stay.

    Attributes:
        graph: holds the nodes.
        stages: for each node, the number of the array operation that made it.
    """

    def __init__(self, can_express: Callable[[str, Any], bool]) -> None:
        self._can_express = can_express
        self.graph = Graph()
        self.stages: dict[Node, int] = {}
        self._count = itertools.count()
        self._open: list[Any] = []

    def evaluate(self, program: Any, arguments: Sequence[NDArray]) -> list[NDArray]:
        """The entries of each result of a jaxpr."""
        jaxpr = getattr(program, "jaxpr", program)
        pairs = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True)
        values = {variable: self._known(value, variable.aval) for variable, value in pairs}
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Any) -> NDArray:
            return self._known(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            self._open.append(equation)
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
            self._open.pop()
            stage = next(self._count)
            self.stages.update(dict.fromkeys(self.graph.statements[len(self.stages) :], stage))
        return [read(atom) for atom in jaxpr.outvars]

    def _known(self, value: Any, aval: Any) -> NDArray:
        if not _is_real(aval):
            return self._refused(f"a value of type {aval.dtype}", aval)
        return self.graph.constants(value, aval.dtype)

    def _apply(self, equation: Any, args: list[NDArray]) -> Sequence[NDArray]:
        name = equation.primitive.name.replace("add_any", "add")
        params = equation.params
        outputs = [variable.aval for variable in equation.outvars]
        if name in interpret.CALLS:
            return self.evaluate(params.get("jaxpr") or params["call_jaxpr"], args)
        if name == "scalarized" and not params["levels"]:
            return self.evaluate(params["program"].jaxpr, args)
        if name == "scan":
            return self._unrolled(equation, args)
        if name == "cond":
            return self._either(params, args)
        if name in interpret.IDENTITIES or name in ("fusion_barrier", "optimization_barrier"):
            return args
        if not any(aval.size for aval in outputs):
            return [from_list([], aval.shape) for aval in outputs]
        avals = [atom.aval for atom in equation.invars] + outputs
        if all(map(_is_real, avals)):
            operation = Operation(equation.primitive, tuple(params.items()))
            results = self._by_entries(name, operation, args, avals)
            if results is not None:
                return results if equation.primitive.multiple_results else [results]
            if all(map(is_constant, args)) and not equation.effects:
                return self._folded(operation, args, avals)
        return [self._refused(name, aval, args) for aval in outputs]

    def _by_entries(self, name: str, operation: Operation, args: list, avals: list) -> Any:
        graph = self.graph
        params = dict(operation.params)
        out = avals[-1]
        if name == "iota":
            return graph.constants(np.indices(out.shape)[params["dimension"]], out.dtype)
        if name in ("empty", "empty2", "platform_index"):
            return graph.constants(np.zeros(out.shape), out.dtype)
        if name == "put_block":
            starts = (0,) * (out.ndim - 2) + params["corner"]
            args = [*args, *(graph.constants(start, int) for start in starts)]
            return MOVES["dynamic_update_slice"](*args)
        if name in ("dynamic_slice", "dynamic_update_slice"):
            return self._at_any_start(name, args, params, out)
        if name in MOVES:
            return MOVES[name](*args, **params)
        if name in ("gather", "scatter") and params.get("update_jaxpr") is None:
            return self._indexed(operation, args, avals)
        if name in ("scatter-add", "cumsum"):
            return interpret.linear(graph, operation, args, avals)
        if name == "small_product":
            batch = tuple(range(out.ndim - 2))
            summed = (out.ndim - 1,), (out.ndim - 2,)
            return self._contracted(args, (summed, (batch, batch)), out)
        if name == "dot_general":
            return self._contracted(args, params["dimension_numbers"], out)
        if name in _REDUCTIONS and args[0].size:
            axes = params["axes"]
            rows = np.moveaxis(args[0], axes, range(-len(axes), 0)).reshape(out.size, -1)
            totals = (self._total(_REDUCTIONS[name], row, out.dtype) for row in rows)
            return from_list(totals, out.shape)
        return self._elementwise(name, params, args, out)

    def _elementwise(self, name: str, params: dict, args: list, out: Any) -> NDArray | None:
        if name == "square":
            return self._each("mul", args * 2, out)
        if name == "abs" and out.dtype.kind == "i":
            return self._each("max", [args[0], self._each("neg", args, out)], out)
        if name == "integer_pow":
            one = result = self.graph.constants(1, out.dtype)
            for _ in range(abs(params["y"])):
                result = self._each("mul", [result, args[0]], out)
            return self._each("div" if params["y"] < 0 else "mul", [one, result], out)
        if name == "round" and params["rounding_method"] != jax.lax.RoundingMethod.AWAY_FROM_ZERO:
            name = "round_to_even"
        if name in ("eq", "ne") and args[0] is args[1] and args[0].flat[0].dtype.kind != "f":
            return self.graph.constants(np.full(out.shape, name == "eq"), bool)
        if name in ("mul", "pow"):
            args = [self._converted(arg, out.dtype) for arg in args]
        if not self._can_express(name, out.dtype):
            return None
        result = self._each(name, args, out)
        # An index must be known now, where it can be.
        is_index = out.dtype.kind != "f" and all(map(is_constant, args))
        return None if is_index and not is_constant(result) else result

    def _each(self, name: str, args: list, out: Any) -> NDArray:
        rows = zip(*(np.broadcast_to(arg, out.shape).flat for arg in args), strict=True)
        return from_list((self._scalar(name, row, out.dtype) for row in rows), out.shape)

    def _scalar(self, name: str, operands: tuple[Node, ...], dtype: Any) -> Node:
        """Compilers warn of a constant beside && or ||."""
        if name in ("and", "or") and dtype.kind == "b":
            for known, other in (operands, operands[::-1]):
                if known.op == "constant":
                    return other if known.detail == (name == "and") else known
        return self.graph.scalar(name, operands, dtype)

    def _total(self, name: str, nodes: NDArray, dtype: Any) -> Node:
        return functools.reduce(lambda *pair: self._scalar(name, pair, dtype), nodes)

    def _converted(self, array: NDArray, dtype: Any) -> NDArray:
        out = jax.ShapeDtypeStruct(array.shape, dtype)
        return self._each("convert_element_type", [array], out)

    def _contracted(self, args: list, dimensions: tuple, out: Any) -> NDArray:
        a, b = (self._converted(x, out.dtype) for x in args)
        a, b = products.as_matrices(a, b, dimensions)
        pairs = ((r, c) for x, y in zip(a, b, strict=True) for r in x for c in y.T)
        return from_list((products.dot(self.graph, *pair, out.dtype) for pair in pairs), out.shape)

    def _at_any_start(self, name: str, args: list, params: dict, out: Any) -> NDArray:
        """A slice or its update. If a start is not constant, it chooses among all of them."""
        first = 1 if name == "dynamic_slice" else 2
        sizes = params["slice_sizes"] if name == "dynamic_slice" else args[1].shape
        for axis, start in enumerate(args[first:]):
            if is_constant(start):
                continue
            index = start.item()
            cases = []
            for place in range(args[0].shape[axis] - sizes[axis] + 1):
                fixed = list(args)
                fixed[first + axis] = self.graph.constants(place, index.dtype)
                cases.append(self._at_any_start(name, fixed, params, out))
            return self._each("select_n", [start, *cases], out)
        return MOVES[name](*args, **params)

    def _indexed(self, operation: Operation, args: list, avals: list) -> NDArray | None:
        """Move the entries' numbers with JAX, and look the entries up."""
        if not is_constant(args[1]):
            return self._at_any_index(operation, args, avals) if len(args) == 2 else None
        data = [args[0], *args[2:]]
        filling = self.graph.constant(np.nan if avals[0].dtype.kind == "f" else 0, avals[0].dtype)
        pool = np.concatenate([*(x.ravel() for x in data), from_list([filling], (1,))])
        numbers = np.split(np.arange(len(pool) - 1.0), [data[0].size])
        numbers = [part.reshape(x.shape) for part, x in zip(numbers, data, strict=False)]
        indices = self.graph.whole(args[1], avals[1].dtype).detail
        moved = np.asarray(operation(numbers[0], indices, *numbers[1:]))
        return pool[np.nan_to_num(moved, nan=-1).astype(int).ravel()].reshape(moved.shape)

    def _at_any_index(self, operation: Operation, args: list, avals: list) -> NDArray | None:
        """A gather along one axis, as a choice among all the indices."""
        params = dict(operation.params)
        dimensions = params["dimension_numbers"]
        if len(dimensions.start_index_map) != 1:
            return None
        axis = dimensions.start_index_map[0]
        cases = []
        for place in range(args[0].shape[axis] - params["slice_sizes"][axis] + 1):
            fixed = self.graph.constants(np.full(args[1].shape, place), avals[1].dtype)
            cases.append(self._indexed(operation, [args[0], fixed], avals))
        index = np.expand_dims(args[1][..., 0], dimensions.offset_dims)
        return self._each("select_n", [index, *cases], avals[-1])

    def _folded(self, operation: Operation, args: list, avals: list) -> list[NDArray]:
        values = [self.graph.whole(x, a.dtype).detail for x, a in zip(args, avals, strict=False)]
        results = jax.tree.leaves(operation(*values))
        return [self.graph.constants(result, result.dtype) for result in results]

    def _unrolled(self, equation: Any, args: list[NDArray]) -> list[NDArray]:
        shared, count = control.loop_sizes(equation)
        carry = args[shared : shared + count]
        stacks = [np.empty(variable.aval.shape, object) for variable in equation.outvars[count:]]
        steps = range(equation.params["length"])
        for step in reversed(steps) if equation.params["reverse"] else steps:
            if len(self.stages) > _MOST_OPERATIONS:
                loop = f"a loop of {len(steps)} steps"
                return [self._refused(loop, variable.aval) for variable in equation.outvars]
            rows = [array[step, ...] for array in args[shared + count :]]
            results = self.evaluate(equation.params["jaxpr"], [*args[:shared], *carry, *rows])
            carry = results[:count]
            for stack, row in zip(stacks, results[count:], strict=True):
                stack[step, ...] = row
        return [*carry, *stacks]

    def _either(self, params: dict, args: list[NDArray]) -> list[NDArray]:
        programs = params["branches"]
        if params.get("branches_platforms"):  # the last serves any platform
            return self.evaluate(programs[-1], args[1:])
        outcomes = [self.evaluate(program, args[1:]) for program in programs]
        return [
            self._each("select_n", [args[0], *cases], aval)
            for aval, *cases in zip(programs[0].out_avals, *outcomes, strict=True)
        ]

    def _refused(self, operation: str, aval: Any, args: Sequence[NDArray] = ()) -> NDArray:
        refusal = Refusal(operation, _place(self._open))
        sources = (node for array in args for node in array.flat)
        node = self.graph.node("refused", sources, (), np.dtype(float), refusal)
        return from_list([node] * math.prod(aval.shape), aval.shape)


def _is_real(aval: Any) -> bool:
    if not isinstance(aval.dtype, np.dtype):
        return False
    return aval.dtype.kind in "bi" or aval.dtype in (np.float32, np.float64, np.uint32)


def _place(equations: list[Any]) -> str:
    """The line that asked for the last of these nested equations."""
    for equation in reversed(equations):
        traceback = equation.source_info.traceback
        for frame in traceback.frames if traceback else ():
            if frame.file_name.startswith(_LIBRARIES):
                continue
            if frame.file_name.startswith(_PACKAGE):
                break
            return f"{frame.file_name}, line {frame.line_num}"
    return "gekf_jax's own code"
