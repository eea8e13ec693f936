"""The entry point: it finds the commands, sets JAX up and turns bad input into exit code 2."""

import gc
import importlib.metadata
import os
import pkgutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

import gekf_jax
from gekf_jax.cli import commands, console

BAD_INPUT = 2
INTERRUPTED = 130
# The commands that filter many runs at once. No other has anything to gain from a GPU.
_STUDIES = {"montecarlo", "design", "paper"}


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"gekf_jax {gekf_jax.__version__} (JAX {importlib.metadata.version('jax')})")
        raise typer.Exit


def _gekf(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Inertial navigation with the geometric and multiplicative extended Kalman filters."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # help texts name TOML tables, which rich would take for markup
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_gekf)
    for module in pkgutil.iter_modules(commands.__path__):
        if not module.name.startswith("_"):
            command = importlib.import_module(f"{commands.__name__}.{module.name}").command
            app.command(module.name)(command)
    return app


def _cache_folder() -> Path | None:
    """Where compiled programs are kept: $GEKF_CACHE, or the user's cache. Empty means nowhere."""
    try:
        usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gekf_jax"
        folder = os.environ.get("GEKF_CACHE", usual)
        if not folder:
            return None
        Path(folder).mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # no home, or a read-only one: the commands only start slower
        return None
    return Path(folder) if os.access(folder, os.W_OK) else None


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `gekf` with `arguments`, by default the process's own, and return its exit code."""
    console.survive_narrow_encodings()
    try:
        gekf_jax.setup(cache=_cache_folder())
        build_app()(args=arguments, prog_name="gekf")
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return INTERRUPTED
    except gekf_jax.InputError as error:
        console.error(str(error))
        return BAD_INPUT
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        cure = "Check the path, its permissions and the free space."
        console.error(f"{place}{error.strerror or error}. {cure}")
        return BAD_INPUT
    return 0


def run_and_exit() -> None:
    """`main`, as a process of its own."""
    # Our matrices are too small for BLAS threads, which would spin on the cores that XLA needs.
    # NumPy reads this when it is imported, so this module imports neither it nor JAX.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if _STUDIES.isdisjoint(sys.argv[1:2]):
        os.environ.setdefault("JAX_PLATFORMS", "cpu")
    # Importing and tracing make many objects that stay, which each collection would walk through.
    gc.set_threshold(200_000, 50)
    from gekf_jax.accel.traces import keeping_traces

    with keeping_traces(_cache_folder()):
        code = main()
    gc.freeze()
    raise SystemExit(code)
