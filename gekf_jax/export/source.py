"""gekf.h and gekf.c."""

import re
from collections.abc import Sequence

import gekf_jax
from gekf_jax.export.expressions import HELPERS, type_of
from gekf_jax.export.functions import Function
from gekf_jax.export.interface import MEANINGS, Library, Struct
from gekf_jax.export.text import comment, initializer, wrapped

# Up to this many operations in all, the code is written out: about 150 kB on a Cortex-M7.
_MOST_WRITTEN_OUT = 20_000
_LEAST = {"any": None, "non-negative": ">= 0", "positive": "> 0"}
_STARTED = "Set by gekf_start. Make it 0 in a filter that may be used before then."
_FAST_MATH = """\
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Build gekf.c without -ffast-math: it would remove the checks for NaN."
#endif"""


def header(library: Library, functions: Sequence[Function]) -> str:
    lines = comment(f"{library.doc}\n\nWritten by gekf_jax {gekf_jax.__version__}.")
    lines += ["#ifndef GEKF_H", "#define GEKF_H", ""]
    lines += ["#ifdef __cplusplus", 'extern "C" {', "#endif", ""]
    lines += comment("A negative status is an error, and the call has changed nothing.")
    lines.append("typedef enum {")
    for code, meaning in MEANINGS.items():
        lines += [*comment(meaning, 4), f"    GEKF_{code.name} = {code.value},"]
    lines[-1] = lines[-1].rstrip(",")
    lines += ["} gekf_status;", ""]

    structs = {struct.name: struct for struct in (library.settings, library.initial)}
    for call in library.calls:
        for parameter in (*call.inputs, call.output):
            if parameter and isinstance(parameter.type, Struct):
                structs.setdefault(parameter.type.name, parameter.type)
    for struct in structs.values():
        lines += _struct(struct)
    own = ["    gekf_settings settings;", *comment(_STARTED, 4), "    double started;"]
    lines += _struct(library.filter, own)

    lines += comment("Fill in the values that this export was made with.")
    lines.append("gekf_status gekf_default_settings(gekf_settings *settings);")
    lines += ["gekf_status gekf_default_initial(gekf_initial *initial);", ""]
    for function in functions:
        call = function.call
        parameters = [p for p in (*call.inputs, call.output) if p and p.doc]
        lines += comment("\n".join([call.doc, *(f"  {p.name}: {p.doc}" for p in parameters)]))
        lines += [f"{function.declaration()};", ""]
    return "\n".join([*lines, "#ifdef __cplusplus", "}", "#endif", "", "#endif", ""])


def source(library: Library, functions: Sequence[Function]) -> str:
    loops = sum(function.operations for function in functions) > _MOST_WRITTEN_OUT
    definitions = ["\n".join(f.definition(library.settings, loops)) for f in functions]
    called = set(re.findall(r"\w+(?=\()", "".join(definitions)))
    parts = [
        "/* Generated from the JAX filter. gekf.h says how to use it. */",
        '#include "gekf.h"\n\n#include <math.h>',
        _FAST_MATH,
        *(text for name, text in HELPERS.items() if name in called),
        _defaults(library.settings, "settings"),
        _defaults(library.initial, "initial"),
        _validity(library.settings),
        *definitions,
    ]
    return "\n\n".join(parts) + "\n"


def _struct(struct: Struct, first: Sequence[str] = ()) -> list[str]:
    lines = [*comment(struct.doc), "typedef struct {", *first]
    for name, field in struct.members.items():
        size = f"[{field.value.size}]" if field.value.shape else ""
        lines += comment(field.doc, 4) if field.doc else []
        lines.append(f"    {type_of(field.value.dtype)} {name}{size};")
    return [*lines, f"}} {struct.name};", ""]


def _defaults(struct: Struct, name: str) -> str:
    lines = [f"static const {struct.name} default_{name} = {{"]
    for member, field in struct.members.items():
        lines += wrapped(f"{initializer(field.value)}, /* {member} */", 4)
    lines += ["};", "", f"gekf_status gekf_default_{name}({struct.name} *{name})", "{"]
    lines.append(f"    if (!{name}) return GEKF_NULL_POINTER;")
    return "\n".join([*lines, f"    *{name} = default_{name};", "    return GEKF_OK;", "}"])


def _validity(settings: Struct) -> str:
    lines = ["static int are_valid(const gekf_settings *settings)", "{"]
    for member, field in settings.members.items():
        value = f"settings->{member}" + ("[k]" if field.value.shape else "")
        least = _LEAST[field.sign]
        test = f"isfinite({value})" + (f" && {value} {least}" if least else "")
        check = f"if (!({test})) return 0;"
        if field.value.shape:
            check = f"for (int k = 0; k < {field.value.size}; k++) {{ {check} }}"
        lines += wrapped(check, 4)
    return "\n".join([*lines, "    return 1;", "}"])
