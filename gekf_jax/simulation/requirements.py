"""What a scenario demands of the navigator's errors."""

import dataclasses
from typing import NamedTuple

from gekf_jax.checks import InputError
from gekf_jax.simulation.declared import as_tuple, require_choice
from gekf_jax.units import parse_quantity, parse_unit

OUTAGES = "outages"


class Quantity(NamedTuple):
    """The length of some components of a block's error, in north-east-down axes."""

    block: str
    axes: slice
    unit: str
    column: str

    @property
    def scale(self) -> float:
        """What turns SI into `unit`."""
        return 1 / parse_unit(self.unit).factor


QUANTITIES = {
    "horizontal": Quantity("position", slice(0, 2), "m", "horizontal_m"),
    "vertical": Quantity("position", slice(2, 3), "m", "vertical_m"),
    "velocity": Quantity("velocity", slice(0, 3), "m/s", "velocity_m_s"),
    "tilt": Quantity("attitude", slice(0, 2), "deg", "tilt_rad"),
    "heading": Quantity("attitude", slice(2, 3), "deg", "heading_rad"),
}


@dataclasses.dataclass(frozen=True)
class Requirement:
    """A limit that an error must stay below in a given share of the runs.

    Attributes:
        quantity: the size of the "horizontal" or "vertical" error of the position, of the
            "velocity" error, or of the "tilt" or "heading" error.
        below: the limit, in SI. It may be given as text with a unit, such as "0.5 deg".
        when: "outages" for the worst of the ends of the GNSS outages; a time (s); a pair of times
            for the largest error between them; or None for the end of the run.
        percentile: the share of the runs, in percent.

    Raises:
        InputError: for an unknown quantity, or a value that it cannot have.
    """

    quantity: str
    below: float
    _: dataclasses.KW_ONLY
    when: str | float | tuple[float, float] | None = None
    percentile: float = 95.0

    def __post_init__(self) -> None:
        require_choice("quantity", self.quantity, *QUANTITIES)
        below = _number("below", self.below, QUANTITIES[self.quantity].unit)
        if below <= 0:
            raise InputError(f"below must be more than zero, not {self.below!r}.")
        percentile = _number("percentile", self.percentile, "%")
        if isinstance(self.percentile, str):
            percentile *= 100
        if not 1 <= percentile < 100:
            raise InputError(
                f"percentile is in percent, from 1 to below 100, such as 95; not {self.percentile}."
            )
        object.__setattr__(self, "below", below)
        object.__setattr__(self, "percentile", percentile)
        object.__setattr__(self, "when", _when(self.when))

    def __str__(self) -> str:
        quantity = QUANTITIES[self.quantity]
        if self.when is None:
            when = "at the end"
        elif isinstance(self.when, tuple):
            when = f"from {self.when[0]:g} to {self.when[1]:g} s"
        else:
            when = "after outages" if self.when == OUTAGES else f"at {self.when:g} s"
        limit = f"{self.below * quantity.scale:.6g} {quantity.unit}"
        return f"{self.quantity} error {when} below {limit} in {self.percentile:g}% of runs"


def _number(name: str, value: object, unit: str) -> float:
    try:
        return parse_quantity(value.item() if hasattr(value, "item") else value, unit)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _when(when: object) -> object:
    pair = as_tuple(when)
    if pair is None and when in (None, OUTAGES):
        return when
    cure = f'when must be "outages", a time from zero on, or [from, to]; not {when!r}.'
    try:
        times = tuple(_number("when", time, "s") for time in ((when,) if pair is None else pair))
    except InputError:
        raise InputError(cure) from None
    if (pair is not None and (len(times) != 2 or times[0] >= times[1])) or times[0] < 0:
        raise InputError(cure)
    return times[0] if pair is None else times
