"""What an audit found."""

import dataclasses
from typing import NamedTuple

import jax
from jaxtyping import PyTree


@dataclasses.dataclass(frozen=True)
class BlockAudit:
    """One block of a Jacobian, over all the samples.

    Attributes:
        row: the name of its rows.
        column: the name of its columns.
        error: the claim's largest error against `jacfwd`, each entry relative to its own size.
        difference_error: the same for finite differences, at the step that suits each entry.
        worst: the index of the sample with the largest `error`.
        size: the largest of its entries' mean magnitudes, or 0 for a block of zeros.
        passed: whether the claim is within the tolerance and finite differences bear `jacfwd` out.
        slip: if not, what is likely to be wrong.
    """

    row: str
    column: str
    error: float
    difference_error: float
    worst: int
    size: float
    passed: bool
    slip: str

    @property
    def name(self) -> str:
        return f"{self.row}/{self.column}"


class Timing(NamedTuple):
    """Seconds per sample, compiled and batched. Finite differences are central, with one step.

    Attributes:
        claimed: to evaluate the claimed Jacobian.
        autodiff: to evaluate `jax.jacfwd`.
        differences: to evaluate finite differences.
    """

    claimed: float
    autodiff: float
    differences: float


@dataclasses.dataclass(frozen=True)
class Audit:
    """The blocks of one Jacobian, row by row. Print it, or look one up: `audit["row/column"]`.

    Attributes:
        blocks: the result for each block.
        tolerance: the largest error that passes, relative to each entry's own size.
        timing: how long each method takes.
        samples: the arguments at which the Jacobian was tried, each with a row per sample.
    """

    blocks: tuple[BlockAudit, ...]
    tolerance: float
    timing: Timing
    samples: tuple[PyTree, ...] = dataclasses.field(repr=False)

    def __getitem__(self, name: str) -> BlockAudit:
        return {block.name: block for block in self.blocks}[name]

    def __bool__(self) -> bool:
        return self.passed

    @property
    def failures(self) -> tuple[BlockAudit, ...]:
        return tuple(block for block in self.blocks if not block.passed)

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def error(self) -> float:
        """The largest error of any block."""
        return max(block.error for block in self.blocks)

    def sample(self, index: int) -> tuple[PyTree, ...]:
        """The arguments of the claimed Jacobian at sample `index`, such as a block's `worst`."""
        return jax.tree.map(lambda leaf: leaf[index], self.samples)

    def require(self) -> None:
        """Raise an `AssertionError` that names the wrong blocks, if there are any."""
        if not self.passed:
            raise AssertionError(str(self))

    def __str__(self) -> str:
        count = len(jax.tree.leaves(self.samples)[0])
        scope = f"over {count:,} samples (tolerance {self.tolerance:g})"
        if self.passed:
            return f"Every block agrees {scope}. The largest error is {self.error:.1e}."
        lines = [
            f"  {block.name}: error {block.error:.1e} at sample {block.worst}; {block.slip}"
            for block in self.failures
        ]
        return "\n".join([f"Wrong in {len(lines)} of {len(self.blocks)} blocks {scope}:", *lines])
