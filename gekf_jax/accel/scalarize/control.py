"""Loops and branches in the graph. Each entry that passes through one is a variable of its own."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from gekf_jax.accel.scalarize.graph import Graph, Node, Value, from_list
from gekf_jax.accel.scalarize.products import SMALL

# jnp.diagonal branches on the platform, and its second branch serves all but Mosaic.
DIAGONAL_PLATFORMS = (("mosaic",), None)
# A carry whose constants are still going after this many passes, as in a shift register, is dense.
_MOST_PASSES = 6


@dataclasses.dataclass
class Loop:
    """A `lax.scan`. Each variable's `args` tell where it comes from.

    Attributes:
        carried: the body's variables, each from (its first value, its next value).
        ends: their values after the loop.
        rows: the body's variables, each from (the array that is scanned over).
        stacks: the stacked outputs, each from (a value of the body).
    """

    body: list
    carried: list[Node]
    ends: list[Node]
    rows: list[Node]
    stacks: list[Node]
    options: dict[str, Any]


@dataclasses.dataclass
class Branch:
    """A `lax.switch`. Each of `results` comes from (the index, its value in each body)."""

    bodies: list[list]
    results: list[Node]


def constants(value: Value) -> np.ndarray:
    """Which entries are constant."""
    if isinstance(value, Node):
        return np.zeros(value.shape, bool)
    return np.reshape([node.op == "constant" for node in value.flat], value.shape)


def loop_sizes(equation: Any) -> tuple[int, int]:
    """How many operands of a `lax.scan` are shared by its steps, and how many are carried."""
    body = equation.params["jaxpr"].jaxpr
    inputs = zip(equation.invars, body.invars, strict=True)
    outputs = zip(equation.outvars, body.outvars, strict=True)
    unscanned = sum(outer.aval.ndim == inner.aval.ndim for outer, inner in inputs)
    carried = sum(outer.aval.ndim == inner.aval.ndim for outer, inner in outputs)
    return unscanned - carried, carried


def loop(graph: Graph, equation: Any, args: list[Value], evaluate: Callable) -> list[Value]:
    program = equation.params["jaxpr"]
    inner = equation.params["jaxpr"].jaxpr
    inputs = [v.aval for v in inner.invars]
    outputs = [v.aval for v in inner.outvars]
    shared, count = loop_sizes(equation)
    split = shared + count
    options = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
    firsts = args[shared:split]
    arrays = map(graph.whole, args[split:], [a.dtype for a in inputs[split:]])
    rows = [graph.variable(array.shape[1:], array.dtype, array) for array in arrays]

    # A large carry that starts sparse, such as a sum of Jacobians, is taken to keep its constants.
    # The body is followed again until that holds. Cotangents start from zero too, but fill up.
    fixed: dict[int, np.ndarray] = {}
    for i, first in enumerate(firsts):
        if first.size <= SMALL and isinstance(outputs[i].dtype, np.dtype):
            fixed[i] = np.zeros(first.shape, bool)
        elif not options["reverse"]:
            mask = constants(first)
            if mask.mean() >= 0.5:
                fixed[i] = mask
    for passes in itertools.count(1):
        starts = [
            graph.entries(first) if i in fixed else graph.whole(first, outputs[i].dtype)
            for i, first in enumerate(firsts)
        ]
        carry = [_variables(graph, start, fixed.get(i)) for i, start in enumerate(starts)]
        with graph.scope() as body:
            results = evaluate(graph, program, [*args[:shared], *carry, *rows])
            results = [
                graph.entries(result) if i in fixed else graph.whole(result, outputs[i].dtype)
                for i, result in enumerate(results)
            ]
        broken = [i for i, mask in fixed.items() if (mask & (results[i] != starts[i])).any()]
        if not broken:
            break
        for i in broken:
            fixed[i] = fixed[i] & (results[i] == starts[i])
            if 2 * fixed[i].sum() < fixed[i].size or passes >= _MOST_PASSES:
                del fixed[i]

    ends: dict[Node, Node] = {}
    for variables, nexts in zip(carry, results, strict=False):
        for variable, following in zip(_nodes(variables), _nodes(nexts), strict=True):
            if variable.op == "variable":
                variable.args += (following,)
                ends[variable] = graph.variable(variable.shape, variable.dtype, variable)
    stacks = [graph.variable((options["length"], *y.shape), y.dtype, y) for y in results[count:]]
    graph.statements.append(Loop(body, list(ends), list(ends.values()), rows, stacks, options))
    return [_map(lambda node: ends.get(node, node), value) for value in carry] + stacks


def _nodes(value: Value) -> list[Node]:
    return [value] if isinstance(value, Node) else list(value.flat)


def _map(function: Callable[[Node], Node], value: Value) -> Value:
    made = [function(node) for node in _nodes(value)]
    return made[0] if isinstance(value, Node) else from_list(made, value.shape)


def _variables(graph: Graph, start: Value, fixed: np.ndarray | None) -> Value:
    stays = iter([False] if fixed is None else np.ravel(fixed))
    return _map(lambda n: n if next(stays) else graph.variable(n.shape, n.dtype, n), start)


def branch(graph: Graph, equation: Any, args: list[Value], evaluate: Callable) -> list[Value]:
    programs = equation.params["branches"]
    index = graph.whole(args[0], np.int32)
    if index.op == "constant":
        return evaluate(graph, programs[np.clip(index.detail, 0, len(programs) - 1)], args[1:])
    if equation.params.get("branches_platforms") == DIAGONAL_PLATFORMS:
        return evaluate(graph, programs[1], args[1:])
    avals = [variable.aval for variable in equation.outvars]
    bodies = []
    outcomes = []
    apart = [aval.size <= SMALL and isinstance(aval.dtype, np.dtype) for aval in avals]
    for program in programs:
        with graph.scope() as body:
            results = zip(evaluate(graph, program, args[1:]), avals, apart, strict=True)
            outcomes.append(
                [graph.entries(r) if small else graph.whole(r, a.dtype) for r, a, small in results]
            )
        bodies.append(body)
    merged: dict[tuple, Node] = {}

    def merge(*cases: Node) -> Node:
        if len(set(cases)) == 1:
            return cases[0]
        return merged.setdefault(
            cases, graph.variable(cases[0].shape, cases[0].dtype, index, *cases)
        )

    values = [
        from_list(map(merge, *map(_nodes, cases)), aval.shape) if small else merge(*cases)
        for aval, small, *cases in zip(avals, apart, *outcomes, strict=True)
    ]
    graph.statements.append(Branch(bodies, list(merged.values())))
    return values
