"""Results as tables: a summary to read, and a data frame to work with."""

import html
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas
    import polars

Columns = dict[str, np.ndarray]


class Summary(NamedTuple):
    """A few sentences, a table whose floats are shown to four digits, and warnings."""

    text: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    warnings: Sequence[str] = ()

    def cells(self) -> list[list[str]]:
        return [[_shown(cell) for cell in row] for row in (self.header, *self.rows)]


def _shown(cell: object) -> str:
    return f"{cell:.4g}" if isinstance(cell, float | np.floating) else str(cell)


class Tabular:
    """What `Solution`, `MonteCarloResult`, `Replay` and `Tuning` have in common.

    Each shows a summary in a notebook or when printed, and converts to a data frame.
    """

    def _columns(self) -> Columns:
        raise NotImplementedError

    def _summary(self) -> Summary:
        raise NotImplementedError

    def to_polars(self) -> "polars.DataFrame":
        """The result as a Polars data frame, in which a missing value is null."""
        import polars

        return polars.DataFrame(self._columns()).fill_nan(None)

    def to_pandas(self) -> "pandas.DataFrame":
        """The result as a pandas data frame. It needs pandas, which is not installed for you."""
        import pandas

        return pandas.DataFrame(self._columns())

    def __str__(self) -> str:
        summary = self._summary()
        cells = summary.cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join([summary.text, *lines, *(f"Warning: {w}" for w in summary.warnings)])

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        summary = self._summary()
        header, *rows = summary.cells()
        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
        warnings = tagged("p", [f"Warning: {warning}" for warning in summary.warnings])
        # The classes keep notebooks from typesetting a $ in a file's name.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{tagged("p", [summary.text])}<table>'
            f"<thead><tr>{tagged('th', header)}</tr></thead><tbody>{body}</tbody></table>"
            f"{warnings}</div>"
        )
