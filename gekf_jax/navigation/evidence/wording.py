"""Settings and spans of time, as findings write them."""

import math

import numpy as np

from gekf_jax.navigator.settings import Settings
from gekf_jax.units import parse_unit


def assignment(settings: Settings, name: str) -> str:
    """A setting such as "gnss.lever_arm" with its value, as a line of TOML."""
    table, key = name.split(".")
    unit = settings.unit_of(name)
    values = np.atleast_1d(getattr(settings.tables[table], key)) / parse_unit(unit).factor
    texts = [f"{value:.3g}" if unit == "1" else f'"{value:.3g} {unit}"' for value in values]
    return f"{name} = {texts[0]}" if len(texts) == 1 else f"{name} = [{', '.join(texts)}]"


def during(start: float, end: float) -> str:
    """Such as "from 70 to 110 s into the log". An infinite time is the log's own start or end."""
    if math.isinf(start):
        return "throughout" if math.isinf(end) else f"for the first {end:.0f} s of the log"
    if math.isinf(end):
        return f"from {start:.0f} s into the log to its end"
    return f"from {start:.0f} to {end:.0f} s into the log"
