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

# Inner sizes up to which a product fuses with its neighbours, and up to which it beats a library.
_FUSED_LIMIT, _UNROLLED_LIMIT = 6, 48


def product(a: Float[Array, "*batch i k"], b: Float[Array, "*batch k j"]) -> Array:
    """a @ b."""
    if not 0 < a.shape[-1] <= _UNROLLED_LIMIT:
        return a @ b
    if a.shape[-1] <= _FUSED_LIMIT:
        return _unrolled(a, b)
    return _product.bind(jnp.asarray(a, float), jnp.asarray(b, float))


def _unrolled(a: Array, b: Array) -> Array:
    terms = (a[..., k : k + 1] * b[..., k : k + 1, :] for k in range(a.shape[-1]))
    return functools.reduce(operator.add, terms)


def _batched_product(arrays: tuple, axes: tuple) -> tuple[Array, int]:
    a, b = jax.vmap(lambda *both: both, axes)(*arrays)
    return _product.bind(a, b), 0


# A primitive, so that its derivatives are products too, and not sums of padded slices.
_product = Primitive("small_product")
_product.def_impl(jnp.matmul)
_product.def_abstract_eval(lambda a, b: a.update(shape=(*a.shape[:-1], b.shape[-1])))
mlir.register_lowering(
    _product, mlir.lower_fun(lambda a, b: _unrolled(barrier(a), barrier(b)), False)
)
batching.primitive_batchers[_product] = _batched_product
ad.defbilinear(
    _product,
    lambda cotangent, _, b: product(cotangent, barrier(b.mT)),
    lambda cotangent, a, _: product(a.mT, cotangent),
)


def barrier(array: Array) -> Array:
    """A fusion barrier. XLA would otherwise compute `array` again for each use of each entry."""
    return _barrier.bind(array) if isinstance(array, jax.core.Tracer) else array


def _ask_for_the_usual_layout(array: Array) -> Array:
    return with_layout_constraint(array, Layout(tuple(range(array.ndim))))


# On the CPU, fusions stop at a layout constraint. It is applied only when the program is lowered:
# under an eager vmap it would make arrays of an unusual layout, which JAX then misreads.
_barrier = Primitive("fusion_barrier")
_barrier.def_impl(lambda array: array)
_barrier.def_abstract_eval(lambda array: array)
mlir.register_lowering(_barrier, lambda context, array: [array])
mlir.register_lowering(_barrier, mlir.lower_fun(_ask_for_the_usual_layout, False), platform="cpu")
batching.defvectorized(_barrier)
ad.deflinear2(_barrier, lambda cotangent, _: [barrier(cotangent)])


@jax.custom_jvp
def sincos(angle: ArrayLike) -> tuple[Array, Array]:
    """The sine and cosine, which XLA takes to be cheap and would recompute for every use."""
    return barrier(jnp.sin(angle)), barrier(jnp.cos(angle))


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


once = barrier
