"""Users' names and words as C, in which they can be nothing but names and comments."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable

import numpy as np

from gekf_jax.export.expressions import literal

# Keywords of C and C++, lower-case macros, and what the generated functions call or declare.
_RESERVED = """alignas alignof and and_eq asm assert auto bitand bitor bool break case catch char
char8_t char16_t char32_t class co_await co_return co_yield compl complex concept const const_cast
consteval constexpr constinit continue decltype default delete do double dynamic_cast else enum
errno explicit export extern false float for friend goto i386 if inline int linux long
math_errhandling mutable namespace new noexcept not not_eq nullptr operator or or_eq private
protected public register reinterpret_cast requires restrict return short signed sizeof static
static_assert static_cast stderr stdin stdout struct switch template this thread_local throw true
try typedef typeid typename typeof typeof_unqual union unix unsigned using virtual void volatile
wchar_t while xor xor_eq"""
_SPELLED = {
    "σ": "-sigma",
    "χ²": "chi-square",
    "√s": "sqrt(s)",
    "√": "sqrt ",
    "²": "^2",
    "°": " deg",
    "−": "-",
}
WIDTH = 100


def identifiers(names: Iterable[str]) -> list[str]:
    """Distinct lower-case identifiers, as near to these names as C allows."""
    found: list[str] = []
    for name in names:
        plain = re.sub("[^a-z0-9]+", "_", _ascii(name).lower()).strip("_")
        if not plain[:1].isalpha() or plain.startswith("gekf"):
            plain = f"x{plain}"
        if plain in _RESERVED.split():
            plain += "_value"
        candidate = plain
        number = 1
        while candidate in found:
            number += 1
            candidate = f"{plain}_{number}"
        found.append(candidate)
    return found


def comment(text: str, indent: int = 0) -> list[str]:
    """The lines of a comment. Each line of `text` is wrapped by itself."""
    lines = []
    for line in _ascii(text).split("\n"):
        # Nothing may end the comment, begin another, join two lines or make a trigraph.
        line = re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", r"\g<0> ", line.replace("\\", "|"))
        hanging = " " * (len(line) - len(line.lstrip()) + 2 * line.startswith(" "))
        lines += textwrap.wrap(line, WIDTH - indent - 6, subsequent_indent=hanging) or [""]
    margin = " " * indent
    lines = [f"{margin}/* {lines[0]}", *(f"{margin} * {line}".rstrip() for line in lines[1:])]
    return [*lines[:-1], f"{lines[-1]} */"]


def initializer(values: np.ndarray) -> str:
    """One number, or the braced list of an array's."""
    if not values.shape:
        return literal(values[()])
    return "{" + ", ".join(map(literal, values.ravel())) + "}"


def wrapped(code: str, indent: int) -> list[str]:
    """Code that has no string in it, on lines that any compiler takes."""
    margin = " " * (indent + len(code) - len(code.lstrip()))
    return textwrap.wrap(
        code.lstrip(),
        WIDTH,
        initial_indent=margin,
        subsequent_indent=margin + "    ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def _ascii(text: str) -> str:
    for sign, words in _SPELLED.items():
        text = text.replace(sign, words)
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return "".join(c if " " <= c <= "~" or c == "\n" else "?" for c in letters)
