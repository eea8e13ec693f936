"""The usual mistakes in a hand-derived block, told apart by trying each on all the samples."""

import numpy as np
from numpy.typing import NDArray

_MOST_ENTRIES_NAMED = 4


def likely_slip(claimed: NDArray, right: NDArray, scale: NDArray, tolerance: float) -> str:
    """Words for how a block of shape (samples, rows, columns) differs from the right one."""
    if not np.isfinite(claimed).all():
        return "it is not finite"

    def agrees(a: NDArray, b: NDArray | float) -> NDArray:
        return (np.abs(a - b) <= tolerance * scale).all(axis=0)

    if agrees(claimed, 0.0).all():
        return "it is missing"
    if agrees(right, 0.0).all():
        return "it should be zero"
    wrong = ~agrees(claimed, right)
    # A transpose spoils entries in mirrored pairs.
    mirrored = np.array_equal(wrong, wrong.T)
    transposed = mirrored and agrees(claimed.mT, right).all()
    if agrees(-claimed, right).all():
        return "its sign is wrong" + (", or it is transposed" if transposed else "")
    if transposed:
        return "it is transposed"
    if mirrored and agrees(-claimed.mT, right).all():
        return "it is transposed and its sign is wrong"
    factor = np.sum(claimed * right / scale**2) / np.sum((right / scale) ** 2)
    if factor and agrees(claimed / factor, right).all():
        digits = 4 + max(0, int(-np.log10(abs(factor - 1) + 1e-16)))
        return f"it is {factor:.{digits}g} times the right one"

    entries = [f"[{i}, {j}]" for i, j in np.argwhere(wrong)]
    where = ", ".join(entries) if len(entries) <= _MOST_ENTRIES_NAMED else f"{len(entries)} entries"
    if agrees(-claimed, right)[wrong].all():
        return f"the sign is wrong in {where}"
    if agrees(claimed, 0.0)[wrong].all():
        return f"it lacks {where}"
    return f"a term is wrong or missing in {where}"
