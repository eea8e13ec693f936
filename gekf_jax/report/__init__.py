"""Self-contained HTML reports and their figures."""

from pathlib import Path

from gekf_jax.checks import require_type
from gekf_jax.navigation import compare
from gekf_jax.navigation.solution import Solution
from gekf_jax.records import Recording

__all__ = ["write_report"]


def write_report(path: str | Path, solution: Solution, recording: Recording) -> None:
    """Write the interactive report of `gekf run`, as one HTML file that works offline.

    Args:
        path: the file. It appears whole or not at all.
        solution: from `navigate`.
        recording: the one that was navigated. If it has a reference, the errors are shown.

    Raises:
        InputError: if the reference has no row within the solution.
        OSError: if the file cannot be written.
    """
    from gekf_jax.logs.outputs.folder import write_text
    from gekf_jax.report.run import run_page

    require_type("solution", solution, Solution, "what navigate returned")
    require_type("recording", recording, Recording, "a Recording")
    errors = None if recording.reference is None else compare(solution, recording.reference)
    write_text(path, run_page(solution, recording.gnss, errors))
