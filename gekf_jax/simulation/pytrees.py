"""A scenario as a pytree whose leaves are its noise figures. All else decides its schedule."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from gekf_jax.fields import noise_figures
from gekf_jax.sensors.sensor import Sensor


class _Fixed:
    """What is no leaf, compared by value, so that equal scenarios share a compiled program."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self.fields = fields

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and bool(eqx.tree_equal(self.fields, other.fields))

    def __hash__(self) -> int:
        return hash(tuple(self.fields))


def register(kind: Any, *names: str) -> None:
    """Make a frozen dataclass a pytree of the fields with these `names`."""

    def flatten(value: Any) -> tuple[list, _Fixed]:
        fixed = {field.name: getattr(value, field.name) for field in dataclasses.fields(kind)}
        children = []
        for name in names:
            child, fixed[name] = _split(fixed[name])
            children.append((jax.tree_util.GetAttrKey(name), child))
        return children, _Fixed(fixed)

    def unflatten(fixed: _Fixed, children: Any) -> Any:
        # Without the checks, since JAX puts placeholders and batches in place of the leaves.
        value = object.__new__(kind)
        vars(value).update(fixed.fields)
        for name, child in zip(names, children, strict=True):
            rest = fixed.fields[name]
            vars(value)[name] = child if rest is None else eqx.combine(child, rest)
        return value

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)


def _split(field: PyTree) -> tuple[PyTree, PyTree]:
    """A sensor's noise figures and its other settings. Any other field is all figures."""
    if not isinstance(field, Sensor):
        return field, None
    figures = noise_figures(field)
    is_figure = jax.tree.map_with_path(lambda path, _: path[0].name in figures, field)
    return eqx.partition(field, is_figure)
