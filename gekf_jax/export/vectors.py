"""Calls made in JAX, and what they gave, as vectors.h for test.c to replay."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.export.functions import Function
from gekf_jax.export.interface import Code, Library, Parameter, Struct, Values
from gekf_jax.export.text import initializer, wrapped

# How far C may be from JAX, as a share of how far a number varies over all the calls. An ECEF
# position is rounded to 10⁻⁹ m, and a float to 10⁻⁷ of itself, which a correlation can magnify.
_SHARE = {np.dtype(np.float64): 1e-6, np.dtype(np.float32): 2e-3}
_ROUNDING = 1e-12


class _Vector(NamedTuple):
    call: int
    code: int
    inputs: np.ndarray
    filter: np.ndarray
    output: np.ndarray


class Recorder:
    """Makes the calls of a library in JAX.

    Attributes:
        settings: those with which the filter is next started, and then runs.
        filter: after the last call.
    """

    def __init__(self, library: Library, functions: Sequence[Function], settings: Values) -> None:
        self.settings = settings
        self.filter = library.filter.value
        self._library = library
        self._functions = {function.call.name: function for function in functions}
        self._vectors: list[_Vector] = []

    def __call__(self, name: str, **given: Any) -> tuple[Code, Values]:
        """The code and the output. An optional input that is left out is NULL."""
        function = self._functions[name]
        call = function.call
        inputs = {p.name: _completed(p, given.get(p.name)) for p in call.inputs}
        code, changed, output = jax.device_get(function.in_jax(self.settings, self.filter, inputs))
        if code >= 0:
            self.filter = changed or self.filter
        library = self._library
        settings = library.settings.flat(self.settings)
        numbers = [settings] if call.filter == "starts" else []
        numbers += [_flat(p, inputs[p.name]) for p in call.inputs]
        filled = _flat(call.output, output) if call.output and code >= 0 else np.zeros(0)
        filter = np.concatenate([settings, [1], library.filter.flat(self.filter)])
        number = list(self._functions).index(name)
        given_numbers = np.concatenate([np.zeros(0), *numbers])
        self._vectors.append(_Vector(number, int(code), given_numbers, filter, filled))
        return Code(int(code)), output

    def require_each_reached(self) -> None:
        """Vectors in which a function only ever fails would prove nothing of it."""
        for number, name in enumerate(self._functions):
            codes = [vector.code for vector in self._vectors if vector.call == number]
            if max(codes) < 0:
                raise InputError(
                    f"{name} gives GEKF_{Code(codes[0]).name} for sound input, in JAX too. Check "
                    "that its model is finite near the start, and that any delay is under 1 s."
                )

    def text(self) -> str:
        vectors = self._vectors
        covariance = self._library.filter.fields[-1].value
        share = _SHARE[covariance.dtype]
        outputs = max(len(vector.output) for vector in vectors)
        lines = ["/* Calls made in JAX, and what they gave. test.c replays them. */"]
        lines.append(f"#define FILTER_NUMBERS {len(vectors[0].filter)}")
        lines.append(f"#define COVARIANCE_NUMBERS {covariance.size}")
        lines.append(f"#define MOST_OUTPUTS {outputs}")
        lines += [f"#define SHARE {share!r}", ""]
        head = np.array([vector.filter[: -covariance.size] for vector in vectors])
        lines += _array("filter_tolerance", _tolerance(head, share))
        for number, function in enumerate(self._functions.values()):
            filled = [v.output for v in vectors if v.call == number and len(v.output)]
            rows = np.array(filled or [np.zeros(1)])
            # An innovation may be much the same at each call, so zero counts among its values.
            from_zero = function.call.filter == "changes"
            lines += _array(f"tolerance_{number}", _tolerance(rows, share, from_zero))

        table = []
        names = list(self._functions)
        for number, vector in enumerate(vectors):
            numbers = np.concatenate([vector.inputs, vector.filter, vector.output])
            lines += _array(f"numbers_{number}", numbers)
            sizes = f"{len(vector.inputs)}, {len(vector.output)}"
            call = f'"{names[vector.call]}", {vector.call}, GEKF_{Code(vector.code).name}'
            table.append(f"    {{{call}, {sizes}, numbers_{number}, tolerance_{vector.call}}},")
        lines += ["", "static const vector vectors[] = {", *table, "};", ""]
        return "\n".join([*lines, *self._dispatch(), ""])

    def _dispatch(self) -> list[str]:
        lines = [
            "static gekf_status call(int which, gekf_filter *filter, const double *in, double *out)"
        ]
        lines += ["{", "    switch (which) {"]
        for number, function in enumerate(self._functions.values()):
            lines.append(f"    case {number}: {{")
            lines += [f"        {line}" for line in self._case(function)]
            lines.append("    }")
        return [*lines, "    }", "    return GEKF_FAILED;", "}"]

    def _case(self, function: Function) -> list[str]:
        """Structs hold doubles alone, so they are copied to and from the rows of numbers."""
        call = function.call
        inputs = list(call.inputs)
        if call.filter == "starts":
            inputs.insert(0, Parameter("settings", self._library.settings, ""))
        lines = []
        arguments = [] if call.filter == "ignores" else ["filter"]
        offset = 0
        for number, parameter in enumerate(inputs):
            kind = parameter.type
            size = len(_flat(parameter, kind.value))
            if isinstance(kind, Struct):
                lines.append(f"{kind.name} a{number};")
                lines.append(f"memcpy(&a{number}, in + {offset}, sizeof a{number});")
                argument = f"&a{number}"
            else:
                argument = f"in + {offset}" if kind.value.shape else f"in[{offset}]"
            if parameter.optional:
                argument = f"all_nan(in + {offset}, {size}) ? NULL : {argument}"
            arguments.append(argument)
            offset += size
        if call.output is None:
            return [*lines, f"return {call.name}({', '.join(arguments)});"]
        return [
            *lines,
            f"{call.output.type.name} output;",
            f"gekf_status status = {call.name}({', '.join(arguments)}, &output);",
            "if (status >= 0) memcpy(out, &output, sizeof output);",
            "return status;",
        ]


def _completed(parameter: Parameter, given: Any) -> Any:
    default = parameter.type.value
    if given is None:
        return jax.tree.map(lambda value: value * np.nan, default)
    if isinstance(default, dict):
        given = default | given
    return jax.tree.map(
        lambda like, value: np.broadcast_to(value, like.shape) * 1.0, default, given
    )


def _flat(parameter: Parameter, value: Any) -> np.ndarray:
    return parameter.type.flat(value) if isinstance(parameter.type, Struct) else np.ravel(value)


def _tolerance(rows: np.ndarray, share: float, from_zero: bool = False) -> np.ndarray:
    finite = np.ma.masked_invalid(rows)
    size = np.abs(finite).max(axis=0).filled(0)
    spread = size if from_zero else np.ma.ptp(finite, axis=0).filled(0)
    return share * spread + _ROUNDING * (1 + size)


def _array(name: str, values: np.ndarray) -> list[str]:
    return wrapped(f"static const double {name}[] = {initializer(values)};", 0)
