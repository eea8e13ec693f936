"""A function's Jacobian by `jacfwd` and by finite differences, to hold claims against."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import NDArray

from gekf_jax.audit.evaluation import Evaluation, compiled, evaluate, timed
from gekf_jax.audit.results import Audit, BlockAudit, Timing
from gekf_jax.audit.slips import likely_slip
from gekf_jax.checks import InputError

TOLERANCE = 1e-10
# No one step suits both radians and metres, so each entry is tried with all of these.
_STEPS = 10.0 ** np.arange(-8, 4)
# Finite differences dispute jacfwd beyond this much of an entry plus this much of its row.
_DISPUTE_ENTRY = 1e-4
_DISPUTE_ROW = 1e-7
# Where large terms cancel, jacfwd itself is inexact: an entry counts as at least this much of them.
_CANCELLATION = 1e-4


@dataclasses.dataclass(frozen=True)
class Reference:
    """The costly half of an audit. Any number of claims can be checked against it."""

    samples: tuple[PyTree, ...]
    rows: dict[str, slice]
    columns: dict[str, slice]
    autodiff: Evaluation
    difference_gap: NDArray
    difference_seconds: float

    @classmethod
    def of(
        cls,
        nudged: Callable[..., Array],
        samples: tuple[PyTree, ...],
        rows: Mapping[str, int],
        columns: Mapping[str, int],
    ) -> "Reference":
        """For the Jacobian of `nudged(nudge, *sample)` at a nudge of zero, with blocks by size."""
        samples = jax.tree.map(np.asarray, samples)
        n = sum(columns.values())
        nudged = jax.jit(nudged)  # traced once for both methods
        autodiff = evaluate(lambda *sample: jax.jacfwd(nudged)(jnp.zeros(n), *sample), samples)

        def central(step: Array, sample: tuple) -> Array:
            nudges = step * np.vstack([np.eye(n), -np.eye(n)])
            values = jax.vmap(lambda nudge: nudged(nudge, *sample))(nudges)
            return (values[:n] - values[n:]).T / (2 * step)

        batched = compiled(jax.vmap(central, (None, 0)))
        gap = np.full(autodiff.values.shape, np.inf)
        seconds = np.inf
        estimates = (timed(batched, step, samples) for step in _STEPS)
        for (fine, took), (coarse, _) in itertools.pairwise(estimates):
            with np.errstate(invalid="ignore", over="ignore"):
                richardson = fine + (fine - coarse) / 99
                gap = np.fmin(gap, np.abs(richardson - autodiff.values))
            seconds = min(seconds, took)
        return cls(samples, _slices(rows), _slices(columns), autodiff, gap, seconds)

    def check(self, jacobian: Callable[..., Any], tolerance: float = TOLERANCE) -> Audit:
        """Audit `jacobian(*sample)`."""
        return self.compare(evaluate(jacobian, self.samples), tolerance)

    def compare(self, claimed: Evaluation, tolerance: float = TOLERANCE) -> Audit:
        """Audit a claim that has been evaluated on the samples."""
        if not 0 < tolerance < 1:
            raise InputError(f"The tolerance is relative, between 0 and 1, not {tolerance}.")
        claimed = _as_matrices(claimed, self.autodiff)
        shape = self.autodiff.values.shape[1:]
        if claimed.values.shape[1:] != shape:
            raise InputError(
                f"The claimed Jacobian has shape {claimed.values.shape[1:]}, not {shape}: it needs "
                "a row for each output and a column for each input, or each error of a state. "
                "For an inertial F with other states than these, use audit_by_effect."
            )
        scale = self._scale(claimed)
        errors = self.errors(claimed)
        blocks = (
            self._block(row, column, claimed.values, errors, scale, tolerance)
            for row, column in itertools.product(self.rows, self.columns)
        )
        timing = Timing(claimed.seconds, self.autodiff.seconds, self.difference_seconds)
        return Audit(tuple(blocks), tolerance, timing, self.samples)

    def errors(self, claimed: Evaluation) -> NDArray:
        """The relative error of every entry at every sample; infinite for one that is NaN."""
        with np.errstate(invalid="ignore"):
            errors = np.abs(claimed.values - self.autodiff.values) / self._scale(claimed)
        return np.where(np.isnan(errors), np.inf, errors)

    @functools.cached_property
    def _size(self) -> NDArray:
        return self._above_rounding(self.autodiff.size)

    @functools.cached_property
    def _row_size(self) -> NDArray:
        largest = self._size.max(axis=1, keepdims=True)
        return np.where(largest > 0, largest, self._size.max() or 1.0)

    @functools.cached_property
    def _own_scale(self) -> NDArray:
        """Each entry is its own yardstick. Only rounding error is measured against its row."""
        own = np.fmax(self._size, np.abs(self.autodiff.values))
        scale = np.where(self._size > 0, own, self._row_size)
        return np.maximum(scale, _CANCELLATION * self.autodiff.terms)

    def _scale(self, claimed: Evaluation) -> NDArray:
        """A claimed term where none belongs is wholly wrong, however small it is."""
        spurious = (self._size == 0) & (self._above_rounding(claimed.size) > 0)
        if not spurious.any():
            return self._own_scale
        return np.where(spurious, np.fmax(claimed.size, np.abs(claimed.values)), self._own_scale)

    def _above_rounding(self, size: NDArray) -> NDArray:
        """Zero for constants such as cos(π/2), which no jiggle of the inputs reveals."""
        size = size.copy()
        for here in itertools.product(self.rows.values(), self.columns.values()):
            block = size[here]
            block[block < 2 * np.finfo(float).eps * block.max()] = 0.0
        return size

    def _block(
        self,
        row: str,
        column: str,
        claim: NDArray,
        errors: NDArray,
        scale: NDArray,
        tolerance: float,
    ) -> BlockAudit:
        here = ..., self.rows[row], self.columns[column]
        right = self.autodiff.values[here]
        gap = self.difference_gap[here]
        own_scale = self._own_scale[here]
        row_size = self._row_size[self.rows[row]]
        by_sample = errors[here].max(axis=(1, 2))
        slip = ""
        if not np.isfinite(right).all():
            slip = "jacfwd is not finite: look for a root, a norm or a division at zero"
        elif (gap > _DISPUTE_ENTRY * own_scale + _DISPUTE_ROW * row_size).any():
            slip = "finite differences contradict jacfwd: look for a kink or a custom derivative"
        elif by_sample.max() > tolerance:
            slip = likely_slip(claim[here], right, scale[here], tolerance)
        with np.errstate(invalid="ignore"):
            difference_error = float((gap / own_scale).max())
        error = by_sample.max()
        worst = by_sample.argmax()
        size = self._size[here].max()
        return BlockAudit(
            row, column, float(error), difference_error, int(worst), float(size), not slip, slip
        )


def _slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    ends = itertools.pairwise(itertools.accumulate(sizes.values(), initial=0))
    return {name: slice(*span) for name, span in zip(sizes, ends, strict=True)}


def _as_matrices(claimed: Evaluation, like: Evaluation) -> Evaluation:
    """A gradient stands for a matrix of one row, and a derivative for one of one column."""
    if claimed.size.ndim < 2 and 1 in like.size.shape and claimed.size.size == like.size.size:
        values = claimed.values.reshape(like.values.shape)
        return claimed._replace(values=values, size=claimed.size.reshape(like.size.shape))
    return claimed
