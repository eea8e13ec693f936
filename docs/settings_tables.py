"""Write the tables of configuration.md from the settings' own fields. Run it after changing one."""

import json
import re
from pathlib import Path

import numpy as np

from gekf_jax import Sensor, Settings
from gekf_jax.fields import keys_of
from gekf_jax.sensors import Ranges
from gekf_jax.units import format_quantity, round_in

PAGE = Path(__file__).with_name("configuration.md")
AXES = {"xyz": " Per axis: x, y, z.", "ned": " Per axis: north, east, down.", None: ""}
PRESET = (
    '| `preset` | none | `"consumer"`, `"industrial"`, `"tactical"` or `"navigation"`: typical '
    "data-sheet values in place of the defaults. Other keys override it. |"
)
NOISE_FILE = "| `noise_file` | none | Learned noise models, relative to this file's folder. |"
FILE = "| `file` | none | The log, relative to the configuration's folder. Columns: {}. |"


def in_unit(value, unit):
    if np.ndim(value):
        return [in_unit(part, unit) for part in value]
    value = float(round_in(value, unit, 12))
    return value if unit == "1" else format_quantity(value, unit)


def table_of(name, table):
    rows = ["| Key | Default | Meaning |", "| --- | --- | --- |"]
    if name == "imu":
        rows.append(PRESET)
    if isinstance(table, Settings):
        rows.append(NOISE_FILE)
    if isinstance(table, Sensor):
        columns = [f"`{column}`" for column in table.file_columns or table.columns]
        if isinstance(table, Ranges):
            columns = [*columns[:2], "and so on"]
        rows.append(FILE.format(", ".join(columns)))
    for key, field in keys_of(table).items():
        value, declared = getattr(table, key), field.metadata.get("setting")
        meaning = declared.doc + AXES[declared.axes] if declared else field.metadata["doc"]
        if declared and value is not None:
            value = in_unit(value, declared.unit)
        default = "none" if value is None else f"`{json.dumps(value)}`"
        rows.append(f"| `{key}` | {default} | {meaning} |")
    return "\n".join(rows) + "\n"


def rewritten(page):
    """The page, with the first table under each heading made anew."""
    headings = {"Top level": ("", Settings())}
    headings |= {f"`[{name}]`": (name, table) for name, table in Settings().tables.items()}
    for heading, (name, table) in headings.items():
        before, mark, section = page.partition(f"## {heading}\n")
        if not mark:
            raise SystemExit(f"{PAGE.name} needs a section {heading}, with a table in it.")
        old = re.search(r"(^\|.*\n)+", section, re.MULTILINE)[0]
        page = before + mark + section.replace(old, table_of(name, table), 1)
    return page


if __name__ == "__main__":
    PAGE.write_text(rewritten(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
