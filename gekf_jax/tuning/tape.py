"""A filter run and its gradient, chunk by chunk.

The way forward keeps only the belief that each chunk starts from; the way back filters each chunk
again. The same two programs so serve every length of log, choice of parameters and objective.
"""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from gekf_jax.filtering.run import Result
from gekf_jax.navigation import Settings
from gekf_jax.navigation.chunks import CHUNK
from gekf_jax.navigation.model import Alignment
from gekf_jax.navigation.steps import Steps
from gekf_jax.tuning import programs
from gekf_jax.tuning.programs import Carried, Method


@dataclasses.dataclass(frozen=True)
class Tape:
    """Some consecutive chunks of a log, and the rows to record of them.

    Attributes:
        chunks: a function for each, which gives its `CHUNK` steps.
        rows: rising step numbers. Under an aid's name they record its residual, S, degrees of
            freedom and gate weight; under "estimate", the state and its first nine errors' P.
        resume: the run so far, if the first chunk is not the log's first.
    """

    chunks: Sequence[Callable[[], Steps]]
    rows: dict[str, np.ndarray]
    start: Alignment
    method: Method
    resume: Result | None = None

    def play(self, settings: Settings) -> tuple[dict[str, PyTree], list[Result]]:
        """The recorded rows, and the run before each chunk and after the last."""
        runs, parts = [self.resume or programs.open_run(*self._inputs(settings, 0))], []
        for index in range(len(self.chunks)):
            after, _, seen = programs.advance(*self._inputs(settings, index), runs[-1])
            runs.append(after)
            parts.append({name: self._pick(name, index, seen[name]) for name in self.rows})
        return jax.tree.map(lambda *rows: np.concatenate(rows), *parts), runs

    def rewind(self, settings: Settings, runs: list[Result], slopes: dict[str, PyTree]) -> Settings:
        """The gradient of a loss with respect to `settings`, from that to the recorded rows."""
        later, parts = _zeros(Carried(runs[0].belief, runs[0].memory)), []
        for index in reversed(range(len(self.chunks))):
            inputs = self._inputs(settings, index)
            _, saved, seen = programs.advance(*inputs, runs[index])
            # Zeros for what is not recorded, so that all objectives share one compilation.
            spread = _zeros(seen)
            for name in self.rows:
                self._place(name, index, slopes[name], spread[name])
            gradient, later = programs.retreat(*inputs, saved, spread, later)
            parts.append(jax.device_get(gradient))
        if self.resume is None:
            parts.append(programs.open_run_back(*self._inputs(settings, 0), later))
        return jax.tree.map(lambda *leaves: np.sum(leaves, axis=0), *parts)

    def compile_rewind(self, settings: Settings) -> None:
        """Have the way back ready. It takes most of a minute, which another thread can spend."""
        inputs = self._inputs(settings, 0)
        first = programs.open_run(*inputs)
        _, saved, seen = _zeros(eqx.filter_eval_shape(programs.advance, *inputs, first))
        programs.retreat(*inputs, saved, seen, _zeros(Carried(first.belief, first.memory)))

    def _inputs(self, settings: Settings, index: int) -> tuple[Settings, Steps, Alignment, Method]:
        return settings, self.chunks[index](), self.start, self.method

    def _span(self, name: str, index: int) -> tuple[slice, np.ndarray]:
        """Which of the recorded rows lie in a chunk, and where in it."""
        span = slice(*np.searchsorted(self.rows[name], [index * CHUNK, (index + 1) * CHUNK]))
        return span, self.rows[name][span] - index * CHUNK

    def _pick(self, name: str, index: int, seen: PyTree) -> PyTree:
        _, rows = self._span(name, index)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], seen)

    def _place(self, name: str, index: int, slopes: PyTree, into: PyTree) -> None:
        span, rows = self._span(name, index)
        jax.tree.map(lambda full, leaf: np.add.at(full, rows, leaf[span]), into, slopes)


def _zeros(like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape), like)
