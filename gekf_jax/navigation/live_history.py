"""A live navigator's latest innovations, from which it warns as `navigate` does."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from gekf_jax.navigation.solution import AidHistory

# Of each aid. That is enough for every test of its residuals, and bounds the memory.
_MOST_READINGS = 2000

Columns = dict[str, np.ndarray]


class RecentInnovations:
    """The columns of an `AidHistory` by aid, for the readings that have settled.

    Attributes:
        is_rejected: whether each aid's latest reading was.
        timeouts: the stamps at which the gate last gave way to an aid, and the time before that.
    """

    def __init__(self) -> None:
        self.is_rejected: dict[str, bool] = {}
        self.timeouts: dict[str, list[float]] = {}
        self._parts: dict[str, list[Columns]] = {}

    def add(self, name: str, columns: Columns) -> None:
        self.is_rejected[name] = bool(columns["gate_weight"][-1] == 0)
        timeouts = self.timeouts.get(name, []) + columns["time"][columns["recovered"]].tolist()
        self.timeouts[name] = timeouts[-2:]
        parts = self._parts.setdefault(name, [])
        parts.append(columns)
        if len(parts) > 100:
            parts[:] = [_trimmed(parts)]

    def histories(self) -> dict[str, AidHistory]:
        return {name: AidHistory(**_trimmed(parts)) for name, parts in self._parts.items()}


def _trimmed(parts: list[Columns]) -> Columns:
    """The latest readings, and the first few at which the gate gave way, which stay of note."""
    keys = [field.name for field in dataclasses.fields(AidHistory)]
    whole: Mapping = {key: np.concatenate([part[key] for part in parts]) for key in keys}
    recovered = whole["recovered"]
    kept = recovered & (np.cumsum(recovered) <= _MOST_READINGS // 100)
    kept[-_MOST_READINGS:] = True
    return {key: column[kept] for key, column in whole.items()}
