"""Settings, each declared once: its field gives its TOML key, unit, checks and place in a fit."""

import dataclasses
import re
from typing import Any, Literal, Self

import equinox as eqx
import jax
import numpy as np

from gekf_jax import checks
from gekf_jax.checks import InputError, as_floats, is_traced
from gekf_jax.units import parse_quantity, parse_unit

Sign = Literal["any", "non-negative", "positive"]
REQUIRED: Any = dataclasses.MISSING
# The shape of a list of places, which may have any length.
POINTS = (-1, 3)


@dataclasses.dataclass(frozen=True)
class Setting:
    """The arguments of `setting`, and the shapes that the value may have."""

    doc: str
    unit: str
    sign: Sign
    axes: str | None
    fit: bool | str | None
    shapes: tuple[tuple[int, ...], ...]
    lasting: bool = False
    largest_bare: float | None = None


def setting(
    default: Any,
    doc: str = "",
    *,
    sign: Sign = "any",
    unit: str | None = None,
    axes: Literal["xyz", "ned"] | None = None,
    fit: bool | Literal["never"] | None = None,
    lasting: bool = False,
    largest_bare: float | None = None,
) -> Any:
    """Declare a numeric field of a `Sensor`, which files can set, `tune` fit and `sweep` vary.

    The field holds an array in SI. It accepts numbers in SI, or text with a unit.

    Args:
        default: a number, text such as "0.5 m", or three of either. None makes an optional vector.
        doc: one line that says what it is.
        sign: "any", "non-negative" or "positive". `tune` shifts the first and scales the others.
        unit: in which files and reports show it. By default that of `default`, or else none.
        axes: lets it be one value, or one for each body axis ("xyz") or local axis ("ned").
        fit: whether `tune` fits it without being asked; by default only a field named `sigma` is.
            "never" is for a setting that has no gradient.
        lasting: whether it is the size or the time of an error that the track wanders with. The
            innovations hardly show such an error, so only a fit to a reference may shrink it.
        largest_bare: a file's number with no unit is refused beyond this, as one whose unit was
            forgotten. By default the unit decides.

    Raises:
        InputError: if the unit or the sign is unknown.
    """
    is_vector = default is None or np.ndim(default) == 1
    first = default[0] if is_vector and default is not None else default
    if unit is None:
        unit = (
            re.sub(r"^\s*[-+.\d]+([eE][-+]?\d+)?\s*", "", first) if isinstance(first, str) else ""
        )
    like = unit or "1"
    parse_unit(like)
    if sign not in ("any", "non-negative", "positive"):
        raise InputError(f"Unknown sign {sign!r}: choose from any, non-negative, positive.")

    def in_si(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [in_si(part) for part in value]
        return parse_quantity(value, like) if isinstance(value, str) else value

    def convert(value: Any) -> Any:
        return None if value is None and default is None else as_floats(in_si(value))

    vector = (3,) if default is None else np.shape(default)
    shapes = ((), (3,)) if axes else (vector if is_vector else (),)
    metadata = {"setting": Setting(doc, like, sign, axes, fit, shapes, lasting, largest_bare)}
    given = tuple(default) if is_vector and default is not None else default
    return eqx.field(default=given, converter=convert, metadata=metadata)


def optional_setting(doc: str, **options: Any) -> Any:
    """A `setting` of one value, or one per axis, that is None by default."""
    field = setting(0.0, doc, **options)
    convert = field.metadata["converter"]
    return eqx.field(
        default=None,
        converter=lambda value: None if value is None else convert(value),
        metadata={"setting": field.metadata["setting"]},
    )


def points_setting(doc: str) -> Any:
    """A `setting` that lists any number of places (m), and is None by default. No fit moves it."""
    field = setting(None, doc, unit="m", fit="never")
    declared = dataclasses.replace(field.metadata["setting"], shapes=(POINTS,))
    converter = field.metadata["converter"]
    return eqx.field(default=None, converter=converter, metadata={"setting": declared})


def switch(default: Any, doc: str, **options: Any) -> Any:
    """Declare a field that changes the compiled program, and so has no gradient."""
    return eqx.field(static=True, default=default, metadata={"doc": doc}, **options)


def numeric_settings(table: Any) -> dict[str, Setting]:
    """The fields of a table, or of its class, that were declared by `setting`."""
    fields = dataclasses.fields(table)
    return {f.name: f.metadata["setting"] for f in fields if "setting" in f.metadata}


def noise_figures(table: Any) -> dict[str, Setting]:
    """Those settings that give the size or the time of an error, and have a gradient."""
    found = numeric_settings(table).items()
    return {name: one for name, one in found if one.sign != "any" and one.fit != "never"}


def keys_of(table: Any) -> dict[str, dataclasses.Field]:
    """The fields that a file can set."""
    return {f.name: f for f in dataclasses.fields(table) if f.metadata.keys() & {"setting", "doc"}}


def check_setting(name: str, value: Any, declared: Setting) -> None:
    if declared.shapes != (POINTS,):
        checks.require_shape(name, value, *declared.shapes)
    elif np.shape(value)[1:] != (3,) or not len(value):
        raise InputError(f"{name} must list places of three coordinates, such as [[0, 0, 2]].")
    if is_traced(value):
        return
    sign = declared.sign
    allowed = {"any": True, "non-negative": value >= 0, "positive": value > 0}[sign]
    if not np.all(np.isfinite(value) & allowed):
        wanted = {"any": "", "non-negative": " and not negative"}.get(sign, " and positive")
        raise InputError(f"{name} must be finite{wanted}, but is {value}.")


class Printed(eqx.Module):
    """Prints its numbers, where Equinox would print their shapes."""

    def __repr__(self) -> str:
        def shown(leaf: Any) -> Any:
            return leaf.tolist() if hasattr(leaf, "tolist") and not is_traced(leaf) else leaf

        return eqx.tree_pformat(jax.tree.map(shown, self))


class SettingsTable(Printed):
    """Some settings, which are checked when it is made."""

    def __check_init__(self) -> None:
        for name, declared in numeric_settings(self).items():
            value = getattr(self, name)
            if value is not None:
                check_setting(name, value, declared)

    def per_axis(self) -> Self:
        """With three values wherever there may be one or three, so that one program serves."""
        spread = {
            name: getattr(self, name) * np.ones(3)
            for name, declared in numeric_settings(self).items()
            if declared.axes and getattr(self, name) is not None
        }
        return dataclasses.replace(self, **spread) if spread else self
