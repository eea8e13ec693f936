"""Plots against time that a reader can zoom into. templates/plots.js draws them with plotly.js.

The page holds more points than a screen has pixels, and draws those of the chosen span of time.
"""

import base64
import dataclasses
import html
import importlib.util
import json
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gekf_jax.report.style import BLUE, envelope_rows, merged_rows
from gekf_jax.scratch import release_pages

_POINTS_IN_A_SERIES = 16_000
# At four bytes each, in base64, these and plotly.js make 13 MB.
_NUMBERS_IN_A_PAGE = 1_500_000
_SPANS_IN_A_MARK = 1000

Style = Literal["line", "dots", "crosses", "ring"]


@dataclasses.dataclass(frozen=True)
class Series:
    """One quantity over time. Make it with `series`, which thins a long one.

    Attributes:
        columns: "time" and "y"; "sigma" for a 3σ band; "x" on a map.
        band: whether the band lies around the value or, for an error, around zero.
    """

    name: str
    columns: dict[str, np.ndarray]
    color: str = BLUE
    style: Style = "line"
    band: Literal["value", "zero"] = "value"

    def thinned(self, points: int) -> "Series":
        """A line keeps its peaks. Dots are sampled evenly, so that their scatter stays true."""
        count = len(self.columns["time"])
        if count <= points:
            return self
        if self.style == "line" and "x" not in self.columns:
            peaked = [values for key, values in self.columns.items() if key != "time"]
            rows = merged_rows(*(envelope_rows(values, points // len(peaked)) for values in peaked))
        else:
            rows = np.linspace(0, count - 1, points).round().astype(int)
        return dataclasses.replace(self, columns={k: v[rows] for k, v in self.columns.items()})


def series(
    name: str,
    time: np.ndarray,
    y: np.ndarray,
    *,
    sigma: np.ndarray | None = None,
    x: np.ndarray | None = None,
    scale: float = 1.0,
    **look: Any,
) -> Series:
    """`y` and `sigma`, times `scale`, at each `time` (s). `look` holds the rest of a `Series`."""
    given = {"time": time, "y": y, "sigma": sigma, "x": x}
    whole = Series(name, {k: np.asarray(v) for k, v in given.items() if v is not None}, **look)
    columns = whole.thinned(_POINTS_IN_A_SERIES).columns
    scaled = {key: values * (1.0 if key == "time" else scale) for key, values in columns.items()}
    release_pages()
    return dataclasses.replace(whole, columns=scaled)


@dataclasses.dataclass(frozen=True)
class Panel:
    """One pair of axes.

    Attributes:
        title: the quantity and its unit.
        kind: "log" has a logarithmic axis, "angle" wraps at ±180, and "map" plots y against x.
        limits: of the y axis until the reader zooms, to keep a transient from hiding the rest.
        level: where to draw a horizontal line.
    """

    title: str
    series: Sequence[Series]
    kind: Literal["linear", "log", "angle", "map"] = "linear"
    limits: tuple[float, float] | None = None
    level: float | None = None


@dataclasses.dataclass(frozen=True)
class Plot:
    """Panels in so many columns, with a caption that says what to see in them."""

    panels: Sequence[Panel]
    caption: str
    columns: int = 1


@dataclasses.dataclass(frozen=True)
class Mark:
    """Spans of time to shade on every panel, shape (n, 2). `text` shows on hovering on `label`."""

    label: str
    text: str
    spans: np.ndarray
    color: str


@dataclasses.dataclass(frozen=True)
class TimeAxis:
    """What all the panels of a page share. The axis counts from `origin`, in the data's time."""

    title: str
    origin: float
    end: float
    marks: Sequence[Mark] = ()


def limits_around(low: np.ndarray, high: np.ndarray) -> tuple[float, float] | None:
    """Axis limits with a margin; None where the values give no range."""
    bottom = float(np.min(low, initial=np.inf, where=np.isfinite(low)))
    top = float(np.max(high, initial=-np.inf, where=np.isfinite(high)))
    return (bottom - 0.15 * (top - bottom), top + 0.15 * (top - bottom)) if top > bottom else None


def error_panel(
    title: str, time: np.ndarray, error: np.ndarray, sigma: np.ndarray, scale: float, color: str
) -> Panel:
    """An error inside its 3σ band, on a scale that may leave out the initial transient."""
    later = slice(len(time) // 6, None)
    bound = 3 * sigma[later][np.isfinite(sigma[later])]
    reach = scale * np.append(np.abs(error[later]), np.quantile(bound, 0.8) if len(bound) else [])
    line = series("error", time, error, sigma=sigma, scale=scale, color=color, band="zero")
    return Panel(title, [line], limits=limits_around(-reach, reach))


def plot_data(panels: Sequence[Panel], axis: TimeAxis) -> str:
    """The JSON that plots.js reads, which is safe inside a script element."""
    points = _points_that_fit([one for panel in panels for one in panel.series])
    arrays: dict[str, int] = {}

    def stored(values: np.ndarray) -> int:
        """Series often share their times, which are then stored once."""
        with np.errstate(over="ignore"):
            text = base64.b64encode(values.astype("<f4").tobytes()).decode()
        return arrays.setdefault(text, len(arrays))

    def encoded(one: Series) -> dict[str, Any]:
        columns = one.columns | {"time": one.columns["time"] - axis.origin}
        indices = {key: stored(values) for key, values in columns.items()}
        return vars(one) | {"name": _as_text(one.name), "columns": indices}

    data = {
        "axis": {"title": _as_text(axis.title), "end": float(axis.end - axis.origin)},
        "marks": [_encoded_mark(mark, axis.origin) for mark in axis.marks],
        "panels": [
            vars(panel) | {"series": [encoded(one.thinned(points)) for one in panel.series]}
            for panel in panels
        ],
        "arrays": list(arrays),
    }
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _points_that_fit(everything: Sequence[Series]) -> int:
    points = _POINTS_IN_A_SERIES
    sizes = [(len(one.columns["time"]), len(one.columns)) for one in everything]
    while sum(min(rows, points) * width for rows, width in sizes) > _NUMBERS_IN_A_PAGE:
        points = int(0.9 * points)
    return points


def _encoded_mark(mark: Mark, origin: float) -> dict[str, Any]:
    spans = mark.spans[np.isfinite(mark.spans).all(axis=1)] - origin
    longest = spans[np.argsort(spans[:, 0] - spans[:, 1], kind="stable")[:_SPANS_IN_A_MARK]]
    return {
        "label": _as_text(mark.label),
        "text": "<br>".join(map(_as_text, textwrap.wrap(mark.text, 60))),
        "spans": sorted(longest.round(4).tolist()),
        "color": mark.color,
    }


def _as_text(text: str) -> str:
    """plotly.js would obey tags such as <a> in a label."""
    return html.escape(text, quote=False)


def scripts() -> list[str]:
    """plotly.js and plots.js. The first is read from plotly's folder: importing it is slow."""
    spec = importlib.util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("Reports need the package plotly.", name="plotly")
    library = Path(spec.origin).with_name("package_data") / "plotly.min.js"
    ours = Path(__file__).with_name("templates") / "plots.js"
    return [path.read_text(encoding="utf-8") for path in (library, ours)]
