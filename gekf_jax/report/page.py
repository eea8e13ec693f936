"""A report: its conclusion first, then sections of text, tables and figures, in one HTML file."""

import base64
import dataclasses
import math
import numbers
from collections.abc import Sequence

import jax
import jinja2
from matplotlib.figure import Figure

import gekf_jax
from gekf_jax.report.style import to_png


@dataclasses.dataclass(frozen=True)
class Verdict:
    """A word or two, in a table cell, marked as good (True), bad (False) or neither (None)."""

    text: str
    good: bool | None


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells are text, numbers (floats are shown to four digits), None or a `Verdict`."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""


@dataclasses.dataclass(frozen=True)
class Chart:
    """A figure, with a caption that says what to see in it."""

    figure: Figure
    caption: str


@dataclasses.dataclass(frozen=True)
class Code:
    """Text shown as it is typed, such as a command or a configuration."""

    text: str


Block = str | Table | Chart | Code


@dataclasses.dataclass(frozen=True)
class Section:
    """A heading and what stands under it. A string is a paragraph."""

    title: str
    blocks: Sequence[Block]


def render_page(
    title: str,
    conclusion: str | Sequence[Block],
    sections: Sequence[Section],
    *,
    subtitle: str = "",
    warnings: Sequence[str] = (),
) -> str:
    """The HTML of a report, which needs no other file and no network. All text is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gekf_jax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.filters["png"] = lambda figure: base64.b64encode(to_png(figure)).decode()
    environment.filters["cell"] = _format_cell
    return environment.get_template("page.html").render(
        title=title,
        subtitle=subtitle,
        conclusion=[conclusion] if isinstance(conclusion, str) else conclusion,
        warnings=warnings,
        sections=sections,
        versions=f"gekf_jax {gekf_jax.__version__}, JAX {jax.__version__}",
    )


def _format_cell(value: object) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
    return str(value)
