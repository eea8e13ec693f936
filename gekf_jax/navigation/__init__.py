"""From a user's own logs to a trajectory with honest bounds.

`navigate` does it all. Its parts serve tuning: `prepare` lays a log out, `align` finds its start,
and `forward` is the filter as a pure, differentiable function of the settings.
"""

from gekf_jax.filtering.gate import Gate
from gekf_jax.navigation.alignment import Stretch, align
from gekf_jax.navigation.layout import PreparedLog, prepare
from gekf_jax.navigation.model import Alignment, forward
from gekf_jax.navigation.navigator import navigate
from gekf_jax.navigation.scoring import Comparison, compare
from gekf_jax.navigation.settings import Settings
from gekf_jax.navigation.solution import AidHistory, OutageError, Solution
from gekf_jax.navigation.steps import Readings, Steps

__all__ = [
    "AidHistory",
    "Alignment",
    "Comparison",
    "Gate",
    "OutageError",
    "PreparedLog",
    "Readings",
    "Settings",
    "Solution",
    "Steps",
    "Stretch",
    "align",
    "compare",
    "forward",
    "navigate",
    "prepare",
]
