"""The text of `--sweep KEY=V1,V2,...`."""

import re
import tomllib
from typing import Any

from gekf_jax.checks import InputError


def parse_sweeps(texts: list[str]) -> dict[str, dict[str, Any]]:
    """By key, each value as it was typed and as a scenario's file would give it."""
    grid: dict[str, dict[str, Any]] = {}
    for text in texts:
        key, _, values = (part.strip() for part in text.partition("="))
        typed = _split(values)
        if not re.fullmatch(r"[\w.]+", key) or not all(typed):
            raise InputError(
                f"--sweep {text}: write KEY=V1,V2,... such as "
                '"imu.gyro_noise=0.1 deg/sqrt(h),0.3 deg/sqrt(h)" or imu.preset=consumer,tactical.'
            )
        if key in grid:
            raise InputError(f"--sweep names {key} twice: give all of its values at once.")
        grid[key] = {one: _value(one) for one in typed}
        has_unit = [isinstance(value, str) for value in grid[key].values()]
        if len(set(has_unit)) > 1:
            raise InputError(
                f"--sweep {text}: a bare number is in SI, which beside a value with a unit is "
                "easily a mistake. Give each value its unit."
            )
    return grid


def _split(values: str) -> list[str]:
    """At the commas outside brackets."""
    parts = [""]
    depth = 0
    for character in values:
        depth += {"[": 1, "]": -1}.get(character, 0)
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def _value(text: str) -> Any:
    """A number, a list or a flag; or else text, such as a preset or a number with its unit."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        pass
    try:
        return float(text)  # such as .5
    except ValueError:
        return text
