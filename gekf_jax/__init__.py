"""Differentiable inertial navigation in JAX: the names that most programs need."""

import importlib.util
import time

import lazy_loader

__version__ = "0.1.0"
_IMPORT_TIME = time.time()  # a source file that is newer than this may not be the code that runs

# Each name of __init__.pyi is imported at its first use, so a program loads only what it needs.
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    is_module = name.isidentifier() and importlib.util.find_spec(f"{__name__}.{name}")
    return importlib.import_module(f"{__name__}.{name}") if is_module else _public(name)
