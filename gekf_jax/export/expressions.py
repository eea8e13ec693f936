"""Each scalar operation in C."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gekf_jax.accel.scalarize.graph import Node

_INFIX = {"add": "+", "sub": "-", "mul": "*", "eq": "==", "ne": "!=", "lt": "<", "le": "<="}
_INFIX |= {"gt": ">", "ge": ">="}
_LOGICAL = {"and": "({} && {})", "or": "({} || {})", "xor": "({} != {})", "not": "(!{})"}
# Operations on floats. {f} is the suffix of math.h's single-precision functions.
_OF_FLOATS = {
    "div": "({} / {})",
    "abs": "fabs{f}({})",
    "rem": "fmod{f}({}, {})",
    "round_to_even": "rint{f}({})",
    "rsqrt": "(1 / sqrt{f}({}))",
    "logistic": "(1 / (1 + exp{f}(-{})))",
    "pow": "pow{f}({}, {})",
    "atan2": "atan2{f}({}, {})",
}
_OF_FLOATS |= {
    name: name + "{f}({})"
    for name in (
        *("round", "floor", "ceil", "sqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p", "erf"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "erfc"),
        *("asinh", "acosh", "atanh"),
    )
}
_OF_ANY = {
    "neg": "(-{})",
    "is_finite": "(isfinite({}) != 0)",
    "max": "({t})larger({}, {})",
    "min": "({t})smaller({}, {})",
    "sign": "({t})sign_of({})",
    "clamp": "({t})smaller(larger({}, {}), {})",
}

# Unlike fmax and fmin, these pass a NaN on, as JAX does.
HELPERS = {
    "larger": "static double larger(double a, double b) { return a > b || isnan(a) ? a : b; }",
    "smaller": "static double smaller(double a, double b) { return a < b || isnan(a) ? a : b; }",
    "sign_of": "static double sign_of(double x) { return x > 0 ? 1 : x < 0 ? -1 : x; }",
    "whole": "static long whole(double x) { return fabs(x) < 2e9 ? (long)x : 0; }",
}


def can_express(operation: str, dtype: Any) -> bool:
    if operation in _OF_FLOATS:
        return dtype.kind == "f"
    if operation in _LOGICAL:
        return dtype.kind == "b"
    return operation in (*_INFIX, *_OF_ANY, "select_n", "convert_element_type")


def type_of(dtype: Any) -> str:
    if np.dtype(dtype).kind == "f":
        return "float" if dtype == np.float32 else "double"
    return "int" if np.dtype(dtype).kind == "b" else "long"


def literal(value: Any) -> str:
    """A NumPy scalar, exactly."""
    if value.dtype.kind != "f":
        return str(int(value))
    if np.isnan(value):
        return "NAN"
    if np.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    return repr(float(value)) + ("f" if value.dtype == np.float32 else "")


def expression(node: Node, operands: Sequence[str]) -> str:
    """The node's operation on these operands, each of which binds as tightly as a cast."""
    if node.op in _INFIX:
        return f"({operands[0]} {_INFIX[node.op]} {operands[1]})"
    if node.op == "copy":
        return operands[0]
    if node.op == "convert_element_type":
        return _converted(node, operands[0])
    if node.op == "select_n":
        index, *cases = operands
        if node.args[0].dtype == bool:
            return f"({index} ? {cases[1]} : {cases[0]})"
        choices = "".join(f"{index} <= {i} ? {case} : " for i, case in enumerate(cases[:-1]))
        return f"({choices}{cases[-1]})"
    form = (_LOGICAL | _OF_FLOATS | _OF_ANY)[node.op].replace("({t})", _cast(node))
    return form.format(*operands, f="f" if node.dtype == np.float32 else "")


def _cast(node: Node) -> str:
    return "" if node.dtype == np.float64 else f"({type_of(node.dtype)})"


def _converted(node: Node, operand: str) -> str:
    if node.dtype == bool:
        return f"({operand} != 0)"
    if node.dtype.kind != "f" and node.args[0].dtype.kind == "f":
        return f"whole({operand})"  # a cast of NaN is undefined
    return f"({type_of(node.dtype)}){operand}"
