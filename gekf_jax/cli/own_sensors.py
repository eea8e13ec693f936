"""A user's own sensors, named on the command line. No file of settings can make code run."""

import importlib
import runpy
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gekf_jax.checks import InputError

if TYPE_CHECKING:
    from gekf_jax.sensors.sensor import Sensor

Option = Annotated[
    list[str] | None,
    typer.Option(
        "--sensor",
        metavar="NAME=MODULE:CLASS",
        help="A Sensor of your own for the table [NAME]. MODULE may be a .py file. Repeatable.",
    ),
]


def load(texts: list[str] | None) -> "dict[str, type[Sensor]]":
    """The classes by the names of their tables."""
    if not texts:
        return {}
    from gekf_jax.accel.traces import stop_keeping_traces
    from gekf_jax.sensors.sensor import Sensor

    # A trace is filed under this package's source, and would outlive an edit of the user's.
    # Compiled programs are filed under their own text, and so stay in use.
    stop_keeping_traces()
    found = {}
    modules: dict[str, dict[str, Any]] = {}
    for text in texts:
        name, _, place = text.partition("=")
        module, _, attribute = place.rpartition(":")
        if not (name.isidentifier() and module and attribute.isidentifier()):
            raise InputError(f"--sensor {text}: write NAME=MODULE:CLASS, such as sonar=mine:Sonar.")
        if name in found:
            raise InputError(f"--sensor {text}: the name {name!r} is given twice.")
        if module not in modules:
            modules[module] = _names_in(module, text)
        kind = modules[module].get(attribute)
        if not (isinstance(kind, type) and issubclass(kind, Sensor)):
            raise InputError(
                f"--sensor {text}: {module} has no subclass of Sensor called {attribute}."
            )
        found[name] = kind
    return found


def _names_in(module: str, text: str) -> dict[str, Any]:
    is_file = module.endswith(".py")
    folder = str((Path(module).parent if is_file else Path()).absolute())
    if folder not in sys.path:
        sys.path.append(folder)
    # Python dates its bytecode to the second, and so would miss an edit that came sooner.
    wrote_bytecode = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    try:
        if is_file:
            return runpy.run_path(module, run_name=Path(module).stem)
        return vars(importlib.import_module(module))
    except Exception as error:  # whatever the user's code raises
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if Path(frame.filename).absolute().is_relative_to(folder)]
        where = f" in {own[-1].filename}, line {own[-1].lineno}" if own else ""
        raise InputError(
            f"--sensor {text}: {module} cannot be loaded ({type(error).__name__}{where}: {error}). "
            "Give a file, or a module that Python finds from this folder."
        ) from None
    finally:
        sys.dont_write_bytecode = wrote_bytecode
