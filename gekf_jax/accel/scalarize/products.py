"""Matrix products that leave out the terms with a zero."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gekf_jax.accel.scalarize.graph import Graph, Node, Value, from_list, nonzeros

# An array of up to this many entries is taken apart when it meets an operation.
SMALL = 16
# The most multiplications to write out, of entries and of rows. Each costs time to compile.
_MOST_TERMS = 100
_MOST_ROW_TERMS = 300


def is_small(value: Value) -> bool:
    """Whether the value's entries are at hand, or few."""
    return not isinstance(value, Node) or value.size <= SMALL


def dot(graph: Graph, a: Iterable[Node], b: Iterable[Node], dtype: DTypeLike) -> Node:
    pairs = (pair for pair in zip(a, b, strict=True) if not any(x.equals(0) for x in pair))
    terms = [graph.scalar("mul", pair, dtype) for pair in pairs]
    return graph.reduce("add", terms, dtype) if terms else graph.constant(0, dtype)


def _by_entries(graph: Graph, a: NDArray, b: NDArray, dtype: DTypeLike) -> NDArray | None:
    """The product of shapes (batch, i, k) and (batch, k, j), unless it has too many terms."""
    used = [np.reshape([not node.equals(0) for node in x.flat], x.shape) * 1 for x in (a, b)]
    if (used[0] @ used[1]).sum() > _MOST_TERMS:
        return None
    sums = (dot(graph, r, c, dtype) for x, y in zip(a, b, strict=True) for r in x for c in y.T)
    return from_list(sums, (*a.shape[:2], b.shape[2]))


def as_matrices(a: NDArray, b: NDArray, dimensions: tuple) -> tuple[NDArray, NDArray]:
    """The operands of a `lax.dot_general`, with shapes (batch, i, k) and (batch, k, j)."""
    matrices = []
    for x, summed, batch in zip((a, b), *dimensions, strict=True):
        groups = batch, [i for i in range(x.ndim) if i not in (*summed, *batch)], summed
        sizes = [math.prod(x.shape[axis] for axis in group) for group in groups]
        matrices.append(x.transpose([axis for group in groups for axis in group]).reshape(sizes))
    return matrices[0], matrices[1].mT


def contract(graph: Graph, a: Value, b: Value, dimensions: tuple, out: Any) -> NDArray | None:
    """`lax.dot_general`."""
    matrices = as_matrices(graph.entries(a), graph.entries(b), dimensions)
    result = _by_entries(graph, *matrices, out.dtype)
    return None if result is None else result.reshape(out.shape)


def product(graph: Graph, a: Value, b: Value, dtype: DTypeLike) -> Value | None:
    """a @ b, or None if both are large and dense.

    A large `b` is taken row by row: each row of the result combines only the rows of `b` that have
    a coefficient. This is how a sparse F, H or reset acts on the covariance.
    """
    if not is_small(a):
        return None
    a = graph.entries(a)
    if is_small(b):
        small = _by_entries(graph, a[None], graph.entries(b)[None], dtype)
        if small is not None:
            return small[0]
    if nonzeros(a) > min(_MOST_ROW_TERMS, max(a.size // 2, 4 * SMALL)):
        return None
    b = graph.whole(b, dtype)
    rows = []
    for coefficients in a:
        terms = [(c, _row(graph, b, k)) for k, c in enumerate(coefficients) if not c.equals(0)]
        if not terms:
            rows.append(graph.constant(np.zeros(b.shape[1:]), dtype))
        elif len(terms) == 1 and terms[0][0].equals(1):
            rows.append(terms[0][1])
        else:
            rows.append(graph.node("combination", sum(terms, ()), b.shape[1:], dtype))
    return graph.node("rows", rows, (len(a), *b.shape[1:]), dtype)


def add_to_rows(graph: Graph, a: Node, b: Node) -> Node | None:
    """a + b, as one more term in each row, if either is a product that was taken row by row."""
    if a.shape != b.shape or "rows" not in (a.op, b.op):
        return None
    one = graph.constant(1, a.dtype)
    rows = []
    for index in range(a.shape[0]):
        parts = ((matrix, _row(graph, matrix, index)) for matrix in (a, b))
        terms = (p.args if m.op == "rows" and p.op == "combination" else (one, p) for m, p in parts)
        rows.append(graph.node("combination", sum(terms, ()), a.shape[1:], a.dtype))
    return graph.node("rows", rows, a.shape, a.dtype)


def _row(graph: Graph, matrix: Node, index: int) -> Node:
    """A row, from where it was first made, so that stacking rows to use them costs no copy."""
    if matrix.op == "rows":
        return matrix.args[index]
    if matrix.op == "fusion_barrier" and matrix.args[0].op == "rows":
        return _row(graph, matrix.args[0], index)
    return graph.node("row", [matrix], matrix.shape[1:], matrix.dtype, index)
