"""Results go to standard output; progress, warnings and errors go to standard error."""

import codecs
import contextlib
import io
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import rich.box
import rich.console
import rich.table
import rich.text

if TYPE_CHECKING:
    from gekf_jax.report.page import Table

_SECONDS_BETWEEN_LINES = 10.0
_SPELLINGS = {"σ": " sigma", "°": " deg", "χ": "chi", "²": "^2", "√": "sqrt ", "µ": "u", "±": "+/-"}
_SPELLINGS |= dict.fromkeys("−–─", "-")


def survive_narrow_encodings() -> None:
    """Output that is redirected on Windows has no "σ", which is then spelled out."""
    codecs.register_error("gekf_jax.spelled", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="gekf_jax.spelled")


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    return "".join(_SPELLINGS.get(character, "?") for character in lacking), error.end


def _printable(text: str) -> str:
    """Text quoted from a file may hold control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def say(result: str) -> None:
    print(_printable(result))


def note(message: str) -> None:
    print(_printable(message), file=sys.stderr, flush=True)


def warn(*messages: str) -> None:
    for message in messages:
        note(f"warning: {message}")


def error(message: str) -> None:
    note(f"error: {message}")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a short table of results. Floats are shown to four digits."""
    grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in header:
        grid.add_column(rich.text.Text(name), overflow="fold")
    for row in rows:
        cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row)
        grid.add_row(*(rich.text.Text(_printable(cell)) for cell in cells))
    rich.console.Console(width=None if sys.stdout.isatty() else 120).print(grid)


def show(*tables: "Table") -> None:
    """Print tables of a report."""
    for one in tables:
        table(one.header, [[getattr(cell, "text", cell) for cell in row] for row in one.rows])


@contextlib.contextmanager
def progress(description: str) -> Iterator[Callable[[float, float], None]]:
    """Yield `report(done, total)`. A terminal shows a bar; a log file gets a line now and then."""
    if not sys.stderr.isatty():
        note(f"{description} ...")
        last = time.monotonic()

        def report(done: float, total: float) -> None:
            nonlocal last
            if time.monotonic() - last >= _SECONDS_BETWEEN_LINES and total:
                note(f"{description}: {done / total:.0%}")
                last = time.monotonic()

        yield report
        return
    import rich.progress

    with rich.progress.Progress(
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeElapsedColumn(),
        console=rich.console.Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(_printable(description), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
