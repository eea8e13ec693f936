"""A JAX primitive that holds a function, so that it is rewritten after every transformation."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from gekf_jax import runtime
from gekf_jax.scalarize.control import constants
from gekf_jax.scalarize.emit import Emitter, reach
from gekf_jax.scalarize.graph import Graph, Value
from gekf_jax.scalarize.interpret import MOST_ENTRIES, evaluate, known

P = ParamSpec("P")
R = TypeVar("R")

# On a CPU, runs go through a whole loop in tiles that fill one vector register. A tile's covariance
# then stays in the first-level cache, and the coefficients of a row's update in registers.
_REGISTER_BYTES = 32
_OWN = {"scalarized", "small_product", "fusion_barrier"}
_UNEXPORTED = {"add_any", "empty2", "stack", "unstack", "reshard"}
_LIBRARY = {p.name for p in vars(jax.lax.linalg).values() if isinstance(p, core.Primitive)}
_LIBRARY |= {"sort", "fft", "top_k", "conv_general_dilated"}
_UNDERSTOOD = {
    primitive.name
    for module in (jax.lax, core.primitives)
    for primitive in vars(module).values()
    if isinstance(primitive, core.Primitive)
} | {*_OWN, *_UNEXPORTED, *_LIBRARY}


def _primitives(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        if equation.primitive is _scalarized:
            yield from equation.params["program"].primitives
        for inner in core.jaxprs_in_params(equation.params):
            yield from _primitives(inner)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A function of flat arrays for one run, which is traced when first needed.

    Attributes:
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
        return jax.make_jaxpr(self.function)(*self.inputs)

    @functools.cached_property
    def constant(self) -> list[np.ndarray]:
        """Which entries of each output are the same for all inputs."""
        graph = Graph()
        inputs: list[Value] = [graph.variable(aval.shape, aval.dtype) for aval in self.inputs]
        return [constants(output) for output in self.interpret(graph, inputs)]

    def interpret(self, graph: Graph, arguments: list[Value]) -> list[Value]:
        if self.interpreter:
            return self.interpreter(graph, arguments)
        return evaluate(graph, self.jaxpr, arguments)


class Level(NamedTuple):
    """One `vmap`: its size, and the arguments that have its axis. Outer ones come first."""

    size: int
    mapped: tuple[bool, ...]


def scalarized(function: Callable[P, R]) -> Callable[P, R]:
    """`function`, compiled entry by entry and with the runs of a `vmap` in the last axis.

    Arrays among its arguments are traced, as under `eqx.filter_jit`. The zeros of concrete arrays
    that it closes over count as known. It must return a pytree of arrays. A function with side
    effects, callbacks or another library's primitives is left as it is.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return function(*args, **kwargs)
        arrays, rest = eqx.partition((args, kwargs), eqx.is_array)
        leaves, tree = jax.tree.flatten(arrays)

        def flat(*leaves: Any) -> R:
            args, kwargs = eqx.combine(jax.tree.unflatten(tree, leaves), rest)
            return function(*args, **kwargs)

        traced, shapes = jax.make_jaxpr(flat, return_shape=True)(*leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), _call(traced, leaves))

    return wrapped


def _call(traced: Any, arguments: list) -> list:
    jaxpr, primitives = traced.jaxpr, frozenset(_primitives(traced.jaxpr))
    sharded = not all(map(_is_local, [*traced.consts, *arguments]))
    if traced.effects or sharded or not primitives <= _UNDERSTOOD:
        reasons = [*traced.effects, *primitives - _UNDERSTOOD, *["sharded types"] * sharded]
        logging.getLogger(__name__).info("Not scalarized, and so slower, because of %s.", reasons)
        return core.jaxpr_as_fun(traced)(*arguments)
    # What it closes over becomes an argument too, unless it is small and concrete.
    passed = [isinstance(c, jax.core.Tracer) or c.size > MOST_ENTRIES for c in traced.consts]
    kept = [None if flag else c for c, flag in zip(traced.consts, passed, strict=True)]
    operands = [c for c, flag in zip(traced.consts, passed, strict=True) if flag] + arguments

    def split(values: Sequence, hold: Callable) -> tuple[list, list]:
        rest = iter(values)
        pairs = zip(kept, jaxpr.constvars, strict=True)
        return [next(rest) if c is None else hold(c, v.aval) for c, v in pairs], list(rest)

    def function(*values: Any) -> list:
        consts, arguments = split(values, lambda value, aval: value)
        return jax.core.eval_jaxpr(jaxpr, consts, *arguments)

    def interpreter(graph: Graph, values: list[Value]) -> list[Value]:
        consts, arguments = split(values, functools.partial(known, graph))
        return evaluate(graph, jaxpr, arguments, consts)

    inputs = [jax.typeof(operand) for operand in operands]
    program = Program(function, inputs, traced.out_avals, primitives, interpreter)
    return _scalarized.bind(*operands, program=program, levels=())


def _is_local(value: Any) -> bool:
    """False if the array's type says how it is sharded, which only JAX's own rules follow."""
    aval = jax.typeof(value)
    return not (any(aval.sharding.spec) or aval.manual_axis_type.varying)


def _shapes(*_: Any, program: Program, levels: tuple[Level, ...]) -> list:
    sizes = tuple(level.size for level in levels)
    return [
        jax.core.ShapedArray(sizes + aval.shape, aval.dtype, aval.weak_type)
        for aval in program.outputs
    ]


def _plain(*arguments: Any, program: Program, levels: tuple[Level, ...]) -> list:
    function = program.function
    for level in reversed(levels):
        function = jax.vmap(function, [0 if mapped else None for mapped in level.mapped])
    return function(*arguments)


def _batch(arguments: Sequence, axes: Sequence, *, program: Program, levels: tuple) -> tuple:
    pairs = list(zip(arguments, axes, strict=True))
    arguments = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    levels = (Level(size, tuple(axis is not None for axis in axes)), *levels)
    apply = _scalarized.bind if size and all(map(_is_local, arguments)) else _plain
    return apply(*arguments, program=program, levels=levels), [0] * len(program.outputs)


def _jvp(primals: Sequence, tangents: Sequence, *, program: Program, levels: tuple) -> tuple:
    """The tangents come from a program of their own, which repeats the primal work."""
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    real = [i for i, aval in enumerate(program.outputs) if jnp.issubdtype(aval.dtype, jnp.inexact)]
    count = len(primals)

    def of_moving(arguments: Sequence, wanted: list[int], *changed: Any) -> list:
        replaced = dict(enumerate(arguments)) | dict(zip(moving, changed, strict=True))
        results = program.function(*replaced.values())
        if "scan" in program.primitives:  # not worth following a whole loop for
            return [results[i] for i in wanted]
        return [_zero_where(program.constant[i], results[i]) for i in wanted]

    def forward(*both: Any) -> list:
        function = functools.partial(of_moving, both[:count], real)
        return jax.jvp(function, [both[i] for i in moving], list(both[count:]))[1]

    def adjoint(given: list[int], *both: Any) -> list:
        function = functools.partial(of_moving, both[:count], [real[i] for i in given])
        return list(jax.vjp(function, *(both[i] for i in moving))[1](list(both[count:])))

    inputs = [*program.inputs, *(program.inputs[i] for i in moving)]
    outputs = [program.outputs[i] for i in real]
    linear = Program(forward, inputs, outputs, program.primitives, None, adjoint, len(moving))
    wider = tuple(Level(size, (*on, *(on[i] for i in moving))) for size, on in levels)
    results = _scalarized.bind(*primals, program=program, levels=levels)
    changes = _scalarized.bind(
        *primals, *(tangents[i] for i in moving), program=linear, levels=wider
    )
    found = dict(zip(real, changes, strict=True))
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, [found.get(i, zero) for i, zero in enumerate(zeros)]


def _zero_where(constant: np.ndarray, result: Any) -> Any:
    """A constant has no derivative. Saying so keeps a gradient as sparse as its value."""
    return jnp.where(constant, 0, result) if constant.any() else result


def _transpose(cotangents: Sequence, *arguments: Any, program: Program, levels: tuple) -> list:
    assert program.adjoint is not None
    count = len(arguments) - program.tangents
    given = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    if not given:
        return [None] * len(arguments)
    inputs = [*program.inputs[:count], *(program.outputs[i] for i in given)]
    function = functools.partial(program.adjoint, given)
    results = _scalarized.bind(
        *arguments[:count],
        *(cotangents[i] for i in given),
        program=Program(function, inputs, program.inputs[count:], program.primitives),
        levels=tuple(Level(size, on[:count] + (True,) * len(given)) for size, on in levels),
    )
    return [None] * count + [
        result.sum([axis for axis, level in enumerate(levels) if not level.mapped[i]])
        if ad.is_undefined_primal(arguments[i])
        else None
        for i, result in enumerate(results, count)
    ]


def _rewritten(*arguments: Any, program: Program, levels: tuple[Level, ...], tiled: bool) -> list:
    graph = Graph()
    inputs = [graph.variable(aval.shape, aval.dtype) for aval in program.inputs]
    results = zip(program.interpret(graph, list(inputs)), program.outputs, strict=True)
    outputs = [graph.whole(result, aval.dtype) for result, aval in results]
    sizes = tuple(level.size for level in levels)
    runs = math.prod(sizes)
    axes = {
        n: [k for k, level in enumerate(levels) if level.mapped[i]] for i, n in enumerate(inputs)
    }
    single = any(
        node.dtype == np.float32 and len(node.shape) == 2
        for node in reach(outputs, lambda n: n.args)
    )
    lanes = _REGISTER_BYTES // (4 if single else 8) if tiled else runs
    emitter = Emitter(outputs, [node for node in inputs if axes[node]], lanes, tiled)

    def tile(first: Any) -> list:
        # The last tile is filled up by repeating the last run.
        places = (
            jnp.unravel_index(jnp.minimum(first + np.arange(lanes), runs - 1), sizes)
            if tiled
            else ()
        )
        for node, array in zip(inputs, arguments, strict=True):
            if axes[node] and tiled:
                array = array[tuple(places[k] for k in axes[node])]
            elif axes[node]:
                spread = (*axes[node], *range(len(sizes), len(sizes + node.shape)))
                array = jax.lax.broadcast_in_dim(array, sizes + node.shape, spread)
                array = array.reshape(runs, *node.shape)
            emitter.values[node] = jnp.moveaxis(array, 0, -1) if axes[node] else array
        emitter.execute(graph.statements)
        return [
            jnp.moveaxis(emitter.read(node), -1, 0)
            if node in emitter.batched
            else jnp.broadcast_to(emitter.read(node), (lanes,) * bool(sizes) + node.shape)
            for node in outputs
        ]

    if not tiled:
        return [x.reshape(sizes + n.shape) for x, n in zip(tile(0), outputs, strict=True)]
    tiles = jax.lax.map(tile, np.arange(0, runs, lanes))
    return [
        x.reshape(len(x) * lanes, *n.shape)[:runs].reshape(sizes + n.shape)
        for x, n in zip(tiles, outputs, strict=True)
    ]


def _lower(cpu: bool, context: Any, *arguments: Any, program: Program, levels: tuple) -> Any:
    # Tiles pay only in a loop that is one kernel. They would undo XLA's own sharding of the runs.
    devices = getattr(context.module_context.axis_context, "num_devices", 1)
    whole_loop = runtime.loops_are_kernels() and program.primitives.isdisjoint(_LIBRARY)
    tiled = cpu and whole_loop and devices == 1 and math.prod(size for size, _ in levels) > 1
    function = functools.partial(_rewritten, program=program, levels=levels, tiled=tiled)
    return mlir.lower_fun(function, multiple_results=True)(context, *arguments)


_scalarized = core.Primitive("scalarized")
_scalarized.multiple_results = True
_scalarized.def_impl(
    lambda *xs, **params: jax.jit(lambda *xs: _scalarized.bind(*xs, **params))(*xs)
)
_scalarized.def_abstract_eval(_shapes)
batching.primitive_batchers[_scalarized] = _batch
ad.primitive_jvps[_scalarized] = _jvp
ad.primitive_transposes[_scalarized] = _transpose
mlir.register_lowering(_scalarized, functools.partial(_lower, False))
mlir.register_lowering(_scalarized, functools.partial(_lower, True), platform="cpu")
