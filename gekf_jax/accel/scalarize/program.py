"""What the primitive holds: a function for one run, and the `vmap`s around it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from gekf_jax.accel.scalarize.control import constants
from gekf_jax.accel.scalarize.graph import Graph, Value
from gekf_jax.accel.scalarize.interpret import evaluate


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A function of flat arrays for one run, which is traced when first needed.

    Attributes:
        primitives: the names of all that it uses.
        interpreter: follows it on a graph, if it has been traced already.
        adjoint: if it gives a program's tangents, the transpose: from that program's arguments and
            the cotangents that are not None, to the cotangents of the last `tangents` arguments.
    """

    function: Callable[..., list]
    inputs: Sequence[Any]
    outputs: Sequence[Any]
    primitives: frozenset[str]
    interpreter: Callable | None = None
    adjoint: Callable | None = None
    tangents: int = 0

    @functools.cached_property
    def jaxpr(self) -> Any:
        return without_dead_code(jax.make_jaxpr(self.function)(*self.inputs))

    @functools.cached_property
    def constant(self) -> list[np.ndarray]:
        """Which entries of each output are the same for all inputs, and have no derivative."""
        graph = Graph(for_derivatives=True)
        inputs: list[Value] = [graph.variable(aval.shape, aval.dtype) for aval in self.inputs]
        return [constants(output) for output in self.interpret(graph, inputs)]

    def interpret(self, graph: Graph, arguments: list[Value]) -> list[Value]:
        if self.interpreter:
            return self.interpreter(graph, arguments)
        return evaluate(graph, self.jaxpr, arguments)


def without_dead_code(traced: Any) -> Any:
    """A closed jaxpr. Dead code would take time to follow, and have cotangents of its own."""
    wanted = [True for _ in traced.out_avals]
    jaxpr, _ = partial_eval.dce_jaxpr(traced.jaxpr, wanted, instantiate=True)
    return core.ClosedJaxpr(jaxpr, traced.consts)


class Level(NamedTuple):
    """One `vmap`: its size, and the arguments that have its axis. Outer ones come first."""

    size: int
    mapped: tuple[bool, ...]


def plain(*arguments: Any, program: Program, levels: tuple[Level, ...]) -> list:
    """What the primitive computes, as dense code."""
    function = program.function
    for level in reversed(levels):
        function = jax.vmap(function, [0 if mapped else None for mapped in level.mapped])
    return function(*arguments)
