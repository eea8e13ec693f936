"""Small-matrix operations, each written the way that XLA runs it fastest."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Float

# Inner sizes up to which a product fuses with its neighbours, and up to which it beats a library.
_FUSED_LIMIT, _UNROLLED_LIMIT = 6, 48
# The size up to which an elimination is written out, and not a loop.
_ELIMINATION_LIMIT = 6
# π/2 in two parts. The first has few enough bits that its multiples are exact.
_HALF_PI = 1.5707963267341256, 6.077100506506192e-11


def product(a: Float[Array, "*batch i k"], b: Float[Array, "*batch k j"]) -> Array:
    """a @ b. In a `scalarized` function it leaves out the zeros of `a`."""
    if not a.shape[-1]:
        return a @ b
    dtype = jnp.result_type(a, b)
    return _product.bind(jnp.asarray(a, dtype), jnp.asarray(b, dtype))


def _lowered_product(a: Array, b: Array) -> Array:
    if a.shape[-1] > _UNROLLED_LIMIT:
        return jnp.matmul(a, b, precision="highest")
    return _unrolled(a, b) if a.shape[-1] <= _FUSED_LIMIT else _unrolled(barrier(a), barrier(b))


def _unrolled(a: Array, b: Array) -> Array:
    terms = (a[..., k : k + 1] * b[..., k : k + 1, :] for k in range(a.shape[-1]))
    return functools.reduce(operator.add, terms)


def _batched_product(arrays: tuple, axes: tuple) -> tuple[Array, int]:
    a, b = jax.vmap(lambda *both: both, axes)(*arrays)
    return _product.bind(a, b), 0


# A primitive, so that its derivatives are products too, and not sums of padded slices.
_product = Primitive("small_product")
_product.def_impl(functools.partial(jnp.matmul, precision="highest"))
_product.def_abstract_eval(lambda a, b: a.update(shape=(*a.shape[:-1], b.shape[-1])))
mlir.register_lowering(_product, mlir.lower_fun(_lowered_product, False))
batching.primitive_batchers[_product] = _batched_product
ad.defbilinear(
    _product,
    lambda cotangent, _, b: product(cotangent, barrier(b.mT)),
    lambda cotangent, a, _: product(a.mT, cotangent),
)


def barrier(array: Array, on: str = "cpu") -> Array:
    """A fusion barrier. XLA would otherwise compute `array` again for each use of each entry.

    It holds `on` "cpu", "gpu" or "both". A GPU wants few kernels, and so has barriers only around
    the changes of the covariance, which can then happen in place.
    """
    return _barrier.bind(array, on=on) if isinstance(array, jax.core.Tracer) else array


def _usual_layout(array: Array) -> Array:
    return with_layout_constraint(array, Layout(tuple(range(array.ndim))))


def _on_cpu(array: Array, on: str) -> Array:
    return array if on == "gpu" else _usual_layout(array)


def _on_gpu(array: Array, on: str) -> Array:
    # Left free, XLA would store the covariance transposed for a while, in a second buffer.
    array = _usual_layout(array) if array.ndim > 2 else array
    return array if on == "cpu" else jax.lax.optimization_barrier(array)


# On the CPU, fusions stop at a layout constraint. It is applied only when the program is lowered:
# under an eager vmap it would make arrays of an unusual layout, which JAX then misreads.
_barrier = Primitive("fusion_barrier")
_barrier.def_impl(lambda array, on: array)
_barrier.def_abstract_eval(lambda array, on: array)
mlir.register_lowering(_barrier, lambda context, array, on: [array])
mlir.register_lowering(_barrier, mlir.lower_fun(_on_cpu, False), platform="cpu")
mlir.register_lowering(_barrier, mlir.lower_fun(_on_gpu, False), platform="gpu")
batching.defvectorized(_barrier)
ad.deflinear2(_barrier, lambda cotangent, _, on: [barrier(cotangent, on)])


@jax.custom_jvp
@jax.jit
def sincos(angle: ArrayLike) -> tuple[Array, Array]:
    """The sine and cosine, to rounding for angles under 10⁶ rad.

    XLA calls a library for each of its own, one number at a time. These polynomials vectorise.
    """
    angle = jnp.asarray(angle, float)
    quarters = jax.lax.round(angle * (2 / math.pi), jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = functools.reduce(lambda left, part: left - quarters * part, _HALF_PI, angle)
    rest = barrier(rest)
    square = rest * rest

    def taylor(first: int) -> Array:
        terms = [(-1) ** (n // 2) / math.factorial(n) for n in range(first + 14, first - 1, -2)]
        return functools.reduce(lambda high, term: high * square + term, terms[1:], terms[0])

    sine, cosine = rest + rest * square * taylor(3), 1 + square * taylor(2)
    # The sine and cosine of the quarter turns, which are 0, 1 or -1.
    turn = quarters - 4 * jnp.floor(quarters / 4)
    across, along = 1 - jnp.abs(turn - 1), jnp.abs(turn - 2) - 1
    return barrier(sine * along + cosine * across), barrier(cosine * along - sine * across)


@sincos.defjvp
def _sincos_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    sine, cosine = sincos(*primals)
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


def eliminate(
    matrix: Float[Array, "m m"],
    right: Float[Array, "m j"],
    *,
    solve: bool = False,
    floor: float = 0,
) -> tuple[Float[Array, "m j"], Float[Array, " m"]]:
    """Gaussian elimination with no pivoting, for a covariance or a matrix near the identity.

    It calls no LAPACK routine, which would split a loop's kernel and can deadlock in a batch.

    Args:
        matrix: L D U, with unit triangles L and U. For a covariance, L √D is Cholesky's factor.
        right: the right-hand sides.
        solve: whether to eliminate above the diagonal too.
        floor: if positive, an unknown takes no part where its pivot is at most this fraction of its
            diagonal entry. It is then known, or repeats the others.

    Returns:
        (L D)⁻¹ `right`, or with `solve` `matrix`⁻¹ `right`; and the pivots D.
    """
    size = len(matrix)
    index = np.arange(size)

    def step(both: Array, k: Any) -> tuple[Array, Array]:
        pivot = both[k, k]
        if floor:
            sound = jnp.abs(pivot) > floor * jnp.abs(matrix[k, k])
            scale = jnp.where(sound, 1 / jnp.where(sound, pivot, 1.0), 0.0)
        else:
            scale = 1 / pivot
        row, column = (
            barrier(both[k] * scale),
            barrier(jnp.where(solve | (index > k), both[:, k], 0)),
        )
        return jnp.where(index[:, None] == k, row, both - column[:, None] * row), pivot

    both = jnp.hstack([matrix, right])
    if size > _ELIMINATION_LIMIT:
        both, pivots = jax.lax.scan(step, both, index)
        return both[:, size:], pivots
    found = []
    for k in range(size):
        both, pivot = step(both, k)
        found.append(pivot)
    return both[:, size:], jnp.stack(found)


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
