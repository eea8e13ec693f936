"""The frozen classes that describe a scenario. They declare their settings as sensors do."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from gekf_jax.checks import InputError, is_traced
from gekf_jax.fields import check_setting, keys_of

Triple = tuple[float, float, float]
ZERO: Triple = (0.0, 0.0, 0.0)


class Declared:
    """Each `setting` is checked and held as plain floats, so that scenarios compare and hash."""

    # The settings that may be traced, which `covariance_analysis` allows.
    _figures: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name, field in keys_of(self).items():
            declared = field.metadata["setting"]
            value = getattr(self, name)
            if is_traced(value) and name not in self._figures:
                raise InputError(
                    f"{name} is part of a scenario's description, so it cannot be traced. Make a "
                    "`Simulator` outside jax.jit, grad or vmap, and transform its `draw`."
                )
            value = _converted(name, value, field.metadata["converter"])
            if value is None:
                continue
            check_setting(name, value, declared)
            if declared.axes:
                value = value * np.ones(3)
            plain = value if is_traced(value) else value.tolist()
            self._hold(name, tuple(plain) if value.ndim else plain)

    def _hold(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)


def _converted(name: str, value: object, convert: Callable) -> np.ndarray | None:
    if isinstance(value, bool):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    try:
        return convert(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def as_tuple(value: object) -> tuple | None:
    """The items of a list, tuple or array; None for anything else."""
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        return tuple(value)  # type: ignore[arg-type]
    return None


def require_choice(name: str, value: object, *options: str) -> None:
    if value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
