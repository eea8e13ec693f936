"""Smoothing splines that can stand exactly still."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu

# With quintic positions, the specific force and its slope are continuous.
DEGREE = 5
# A spline follows motion up to about 2 Hz with its knots this far apart (s). The rest is vibration.
FINEST_KNOTS = 0.2
_MOST_KNOTS_BETWEEN_ROWS = 16


class Samples(NamedTuple):
    """Values of a curve, or of its derivative of some `order`, each with a weight."""

    time: NDArray
    values: NDArray
    weight: NDArray | float
    order: int = 0


def knots_for(time: NDArray) -> NDArray:
    """At the rows of a dense log, thinned out; and between those of a sparse one too."""
    _, firsts = np.unique(np.floor(time / FINEST_KNOTS + 1e-6), return_index=True)
    breaks = time[firsts]
    breaks = breaks[np.diff(breaks, append=time[-1]) > FINEST_KNOTS / 2]
    breaks = np.union1d(breaks, time[[0, -1]])
    parts = np.clip(np.round(np.diff(breaks) / FINEST_KNOTS), 1, _MOST_KNOTS_BETWEEN_ROWS)
    counts = np.append(0, np.cumsum(parts))
    return np.interp(np.arange(counts[-1] + 1), counts, breaks)


def quadrature(start: NDArray, end: NDArray, points: int) -> tuple[NDArray, NDArray]:
    """The times and weights of Gauss's rule for each interval, shape (intervals, points)."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    half = (end - start)[:, None] / 2
    return start[:, None] + half * (1 + nodes), half * weights


def smooth(
    knots: NDArray,
    samples: Sequence[Samples],
    stiffness: Mapping[int, float],
    still: NDArray,
    *,
    zero_when_still: bool = False,
) -> BSpline:
    """The spline with the least sum of weighted squared misses and roughness.

    Args:
        knots: rising times, s.
        samples: what it should follow.
        stiffness: by the order of a derivative, the weight of the integral of its square.
        still: the spans of time in which it is constant, shape (spans, 2).
        zero_when_still: whether that constant is zero.
    """
    padded = np.pad(knots, DEGREE, "edge")
    columns = samples[0].values.shape[1]
    time, weight = map(np.ravel, quadrature(knots[:-1], knots[1:], DEGREE))
    zero = np.zeros((len(time), columns))
    terms = [*samples, *(Samples(time, zero, size * weight, n) for n, size in stiffness.items())]

    roots = [np.sqrt(term.weight * np.ones(len(term.time))) for term in terms]
    root = np.concatenate(roots)
    basis = sparse.vstack([_basis(padded, term.time, term.order) for term in terms])
    shared = _sharing(knots, still, zero_when_still)
    A = sparse.diags_array(root) @ basis @ shared
    b = root[:, None] * np.vstack([term.values for term in terms])

    free = np.zeros((A.shape[1], columns))
    if len(free):
        factors = splu(sparse.csc_array(A.T @ A), permc_spec="NATURAL")
        # The normal equations lose digits, which solving again for what is left brings back.
        for _ in range(3):
            free += factors.solve(A.T @ (b - A @ free))
    return BSpline(padded, shared @ free, DEGREE)


def _basis(padded: NDArray, time: NDArray, order: int) -> sparse.csr_array:
    """The matrix from a spline's coefficients to one of its derivatives at these times."""
    count = len(padded) - DEGREE - 1
    differences = sparse.eye_array(count)
    for degree in range(DEGREE, DEGREE - order, -1):
        padded = padded[1:-1]
        slope = degree / (padded[degree:] - padded[:-degree])
        shape = len(slope), len(slope) + 1
        differences = sparse.diags_array([-slope, slope], offsets=[0, 1], shape=shape) @ differences
    return BSpline.design_matrix(time, padded, DEGREE - order) @ differences


def _sharing(knots: NDArray, still: NDArray, zero_when_still: bool) -> sparse.csr_array:
    """The matrix from the free coefficients to all. Those that shape a still span are one."""
    count = len(knots) + DEGREE - 1
    is_new = np.ones(count, bool)
    is_held = np.zeros(count, bool)
    for start, end in still:
        first = np.searchsorted(knots, start - 1e-6)
        last = np.searchsorted(knots, end + 1e-6) - 1
        if first < last:
            is_new[first + 1 : last + DEGREE] = False
            is_held[first : last + DEGREE] = True
    rows = np.flatnonzero(~is_held) if zero_when_still else np.arange(count)
    groups = np.cumsum(is_new[rows]) - 1
    shape = count, groups.max(initial=-1) + 1
    return sparse.csr_array((np.ones(len(rows)), (rows, groups)), shape=shape)
