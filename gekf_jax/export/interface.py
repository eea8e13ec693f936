"""What an export offers: its structs and its functions, each of which is a function in JAX too."""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from gekf_jax.export.text import identifiers

# By the names of the fields or the parameters.
Values = dict[str, Any]


class Code(enum.IntEnum):
    """What a function returns."""

    OK = 0
    REJECTED = 1
    NOT_APPLIED = 2
    NULL_POINTER = -1
    NOT_STARTED = -2
    BAD_INPUT = -3
    BAD_SETTING = -4
    FAILED = -5


MEANINGS = {
    Code.OK: "Done.",
    Code.REJECTED: "The gate rejected the reading. The estimate has not moved.",
    Code.NOT_APPLIED: "An assumption does not hold, or nothing of the reading could be used.",
    Code.NULL_POINTER: "A pointer that is needed is NULL.",
    Code.NOT_STARTED: "gekf_start has not succeeded on this filter.",
    Code.BAD_INPUT: "An argument is not finite, or is outside the range that its comment gives.",
    Code.BAD_SETTING: "A setting is not finite, or has the wrong sign.",
    Code.FAILED: "The result would not be finite, or have a negative variance, or be too near a "
    "pole for the north-east-down frame. Start again if this lasts.",
}


@dataclasses.dataclass(frozen=True)
class Field:
    """A number or a flat array of them.

    Attributes:
        name: any text; C gets the nearest identifier.
        value: its default, which also gives its shape and type in JAX.
        doc: its comment.
        sign: of a setting: "any", "non-negative" or "positive".
    """

    name: str
    value: Any
    doc: str = ""
    sign: str = "any"

    def __post_init__(self) -> None:
        value = np.asarray(self.value)
        object.__setattr__(self, "value", value if value.dtype == np.float32 else value * 1.0)


@dataclasses.dataclass(frozen=True)
class Struct:
    name: str
    doc: str
    fields: Sequence[Field]

    @property
    def value(self) -> Values:
        return {field.name: field.value for field in self.fields}

    @property
    def members(self) -> dict[str, Field]:
        """The fields by their names in C."""
        names = identifiers(field.name for field in self.fields)
        return dict(zip(names, self.fields, strict=True))

    def flat(self, values: Values) -> np.ndarray:
        """Its numbers, as they lie in memory."""
        return np.concatenate([np.zeros(0), *(np.ravel(values[f.name]) for f in self.fields)])


class Parameter(NamedTuple):
    """Its `name` is an identifier. For an optional input, NULL stands for NaN throughout."""

    name: str
    type: Field | Struct
    doc: str
    optional: bool = False


@dataclasses.dataclass(frozen=True)
class Call:
    """One function.

    Attributes:
        name: in C.
        doc: its comment.
        inputs: its parameters after the filter.
        function: from the settings, the filter and the inputs, to the `Code`, the new filter and
            the output. After a negative code the last two do not count.
        output: its last parameter, a struct that it fills.
        filter: what it does with the filter: it "starts", "changes", "reads" or "ignores" it.
    """

    name: str
    doc: str
    inputs: Sequence[Parameter]
    function: Callable[[Values, Values, Values], tuple[Any, Values, Values]]
    output: Parameter | None = None
    filter: Literal["starts", "changes", "reads", "ignores"] = "changes"


@dataclasses.dataclass(frozen=True)
class Library:
    """One export.

    Attributes:
        doc: the comment that opens its header.
        settings: those that no call uses are left out.
        initial: what gekf_start takes.
        filter: what is carried between calls. The covariance comes last, since it may be float.
        calls: the functions.
    """

    doc: str
    settings: Struct
    initial: Struct
    filter: Struct
    calls: Sequence[Call]
