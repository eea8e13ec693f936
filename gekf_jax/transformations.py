"""The check that a function which works on the host is not under `jit`, `grad` or `vmap`."""

import dataclasses
from collections.abc import Mapping

import jax

from gekf_jax.checks import InputError, is_traced

FOR_LOGS = (
    "Call navigation.prepare and navigation.align outside it, and transform the pure `Navigator` "
    "on their steps and start."
)
FOR_STUDIES = "Make a `Simulator` outside it, and transform its `draw` and the pure `Navigator`."


def require_untransformed(name: str, cure: str, *arguments: object) -> None:
    """Refuse at once, where JAX would fail somewhere deep inside, with an error about tracers."""
    is_staged = is_traced(jax.device_put(0))  # as everything is under jit or scan
    if is_staged or any(map(_holds_tracer, arguments)):
        raise InputError(
            f"{name} decides on the host, so it cannot run under jax.jit, grad or vmap. {cure}"
        )


def _holds_tracer(value: object) -> bool:
    """Recordings are no pytrees, so their fields are searched too."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _holds_tracer(vars(value))
    if isinstance(value, Mapping):
        return _holds_tracer(list(value.values()))
    if isinstance(value, list | tuple):
        return any(map(_holds_tracer, value))
    return is_traced(value)
