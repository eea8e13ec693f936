"""Field checks for the frozen classes that describe a scenario.

Each check also stores its field as plain floats, so that scenarios compare and print alike however
they were written.
"""

import math
from numbers import Real
from typing import Any

from gekf_jax.checks import InputError

Triple = tuple[float, float, float]
ZERO: Triple = (0.0, 0.0, 0.0)


def number(name: str, value: Any) -> float:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise InputError(f"{name} must be greater than zero, not {value}.")
    return float(value)


def sequence(value: Any) -> tuple[Any, ...] | None:
    """The items of a list, tuple or array; None for anything else."""
    is_sequence = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return tuple(value) if is_sequence else None


def triple(name: str, value: Any) -> tuple[float, ...]:
    items = sequence(value)
    if items is None or len(items) != 3:
        raise InputError(f"{name} must be three numbers, not {value!r}.")
    return tuple(number(name, item) for item in items)


def sigmas(name: str, value: Any) -> tuple[float, ...]:
    """One standard deviation for each axis, from one or three."""
    items = triple(name, [value] * 3 if sequence(value) is None else value)
    return tuple(positive(name, item) for item in items)


def choice(name: str, value: Any, *options: str) -> str:
    if value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def settle(owner: Any, **checks: Any) -> None:
    """Pass fields of a frozen dataclass through their checks. One that defaults to None may be."""
    for name, check in checks.items():
        value = getattr(owner, name)
        if value is not None or owner.__dataclass_fields__[name].default is not None:
            object.__setattr__(owner, name, check(name, value))
