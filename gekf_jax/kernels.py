"""Small-matrix operations, each written the way that XLA runs it fastest."""

import functools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Float

# Up to this inner size, multiply-adds that fuse with their neighbours beat a library call.
_UNROLL_LIMIT = 6


def product(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    """a @ b."""
    if 0 < len(b) <= _UNROLL_LIMIT:
        return functools.reduce(operator.add, (a[:, k, None] * b[k] for k in range(len(b))))
    return _product.bind(jnp.asarray(a, float), jnp.asarray(b, float))


def _multiply_and_sum(a: Array, b: Array) -> Array:
    # XLA hands a sum of 4,096 terms or more to a library, which splits the loop around it.
    rows = max(4095 // max(b.size, 1), 1)
    parts = [a[first : first + rows] for first in range(0, max(len(a), 1), rows)]
    return jnp.concatenate([(part[:, :, None] * b).sum(axis=1) for part in parts])


def _batched_product(arrays: tuple, axes: tuple) -> tuple[Array, int]:
    return jax.vmap(jnp.matmul, axes)(*arrays), 0


# A library call costs more than the arithmetic of one small product, and wins for a batch of them.
# Only a primitive can make that choice under vmap and also in reverse mode.
_product = Primitive("small_product")
_product.def_impl(jnp.matmul)
_product.def_abstract_eval(lambda a, b: a.update(shape=(a.shape[0], b.shape[1])))
mlir.register_lowering(_product, mlir.lower_fun(_multiply_and_sum, multiple_results=False))
batching.primitive_batchers[_product] = _batched_product
ad.defbilinear(
    _product,
    lambda cotangent, _, b: product(cotangent, once(b.T)),
    lambda cotangent, a, _: product(a.T, cotangent),
)


def once(array: Array) -> Array:
    """The same array, computed once. XLA would otherwise redo it for each use of each entry."""
    return _fence.bind(array) if isinstance(array, jax.core.Tracer) else array


def _ask_for_the_usual_layout(array: Array) -> Array:
    return with_layout_constraint(array, Layout(tuple(range(array.ndim))))


# On the CPU, fusions stop at a layout constraint. It is applied only when the program is lowered:
# under an eager vmap it would make arrays of an unusual layout, which JAX then misreads.
_fence = Primitive("fusion_fence")
_fence.def_impl(lambda array: array)
_fence.def_abstract_eval(lambda array: array)
mlir.register_lowering(_fence, lambda context, array: [array])
mlir.register_lowering(_fence, mlir.lower_fun(_ask_for_the_usual_layout, False), platform="cpu")
batching.defvectorized(_fence)
ad.deflinear2(_fence, lambda cotangent, _: [once(cotangent)])


@jax.custom_jvp
def sincos(angle: ArrayLike) -> tuple[Array, Array]:
    """The sine and cosine, which XLA takes to be cheap and would recompute for every use."""
    return once(jnp.sin(angle)), once(jnp.cos(angle))


@sincos.defjvp
def _sincos_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    sine, cosine = sincos(*primals)
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


def runs(indices: Sequence[int]) -> list[slice]:
    """Rising indices as slices, which XLA handles better than a gather."""
    parts = np.split(np.asarray(indices, int), np.flatnonzero(np.diff(indices) != 1) + 1)
    return [slice(int(part[0]), int(part[-1]) + 1) if len(part) else slice(0, 0) for part in parts]


def take(matrix: Array, indices: Sequence[int], axis: int) -> Array:
    """Rows (axis 0) or columns (axis 1) at fixed indices."""
    return jnp.concatenate([matrix[:, s] if axis else matrix[s] for s in runs(indices)], axis)


def put(matrix: Array, rows: Sequence[int], columns: Sequence[int], values: Array) -> Array:
    """`matrix` with `values` at fixed rows and columns. Inside a loop this happens in place."""
    for i in runs(rows) if rows else ():
        for j in runs(columns) if columns else ():
            part = values[rows.index(i.start) :, columns.index(j.start) :]
            part = part[: i.stop - i.start, : j.stop - j.start]
            matrix = jax.lax.dynamic_update_slice(matrix, part, (i.start, j.start))
    return matrix
