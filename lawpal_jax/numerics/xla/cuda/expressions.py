"""Each operation on scalars as an expression in C++, with the meaning that XLA gives it."""

from collections.abc import Sequence

import numpy as np

from lawpal_jax.numerics.xla.scalar.graph import Node, UnsuitedError

# Helpers at the top of every kernel. larger and smaller pass NaN on, as XLA's max and min do.
PRELUDE = """
template <class To, class From> __device__ To bit_cast(From x) {
  To y;
  memcpy(&y, &x, sizeof y);
  return y;
}
template <class T> __device__ T larger(T a, T b) { return a > b || a != a ? a : b; }
template <class T> __device__ T smaller(T a, T b) { return a < b || a != a ? a : b; }
"""
_TYPES = {
    "bool": "bool",
    "int32": "int",
    "uint32": "unsigned",
    "int64": "long long",
    "uint64": "unsigned long long",
    "float32": "float",
    "float64": "double",
}
# Templates for str.format, in which {0}, {1} and {2} are the arguments.
_FOR_ANY_TYPE = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "neg": "-{0}",
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "gt": "{0} > {1}",
    "ge": "{0} >= {1}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "max": "larger({0}, {1})",
    "min": "smaller({0}, {1})",
    "clamp": "smaller(larger({0}, {1}), {2})",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    "select": "{0} ? {2} : {1}",
    "convert": "({type}) {0}",
    "bitcast_convert_type": "bit_cast<{type}>({0})",
}
_SAME_NAME = """acos asin atan cbrt ceil cos cosh erf erfc exp exp2 expm1 floor lgamma log log1p sin
sinh sqrt tan tanh""".split()
_FOR_FLOATS = {name: name + "({0})" for name in _SAME_NAME} | {
    "div": "{0} / {1}",
    "abs": "fabs({0})",
    "atan2": "atan2({0}, {1})",
    "erf_inv": "erfinv({0})",
    "is_finite": "isfinite({0})",
    "logistic": "1 / (1 + exp(-{0}))",
    "nextafter": "nextafter({0}, {1})",
    "pow": "pow({0}, ({type}) {1})",
    "rem": "fmod({0}, {1})",
    "rsqrt": "1 / sqrt({0})",
    "round 0": "round({0})",  # JAX's numbers for halves away from zero, and to even.
    "round 1": "rint({0})",
}
# C++ leaves division by zero and long shifts undefined, and XLA does not.
_FOR_INTEGERS = {
    "not": "~{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "div": "{1} ? {0} / {1} : -1",
    "rem": "{1} ? {0} % {1} : {0}",
    "shift_left": "({unsigned}) {1} < {bits} ? ({unsigned}) {0} << {1} : 0",
    "shift_right_logical": "({unsigned}) {1} < {bits} ? ({unsigned}) {0} >> {1} : 0",
    "shift_right_arithmetic": "({signed}) {0} >> smaller<{unsigned}>({1}, {bits} - 1)",
}
_BY_KIND = {"f": _FOR_FLOATS, "i": _FOR_INTEGERS, "u": _FOR_INTEGERS, "b": {"not": "!{0}"}}


def type_name(dtype: np.dtype) -> str:
    if dtype.name not in _TYPES:
        raise UnsuitedError
    return _TYPES[dtype.name]


def literal(number: np.generic) -> str:
    """A number as C++. A float is written by its bits, which is exact, even for inf and NaN."""
    name = type_name(number.dtype)
    if number.dtype.kind == "f":
        bits = literal(number.view(f"uint{8 * number.itemsize}"))
        return f"bit_cast<{name}>({bits})"
    return f"(({name}) {int(number) % 2**64}ULL)"


def expression(node: Node, arguments: Sequence[str]) -> str:
    """The C++ for a node's operation, given the C++ for its arguments."""
    name = node.detail[0].name if node.op == "primitive" else node.op
    if name == "round":
        name = f"round {int(dict(node.detail[1])['rounding_method'])}"
    pattern = _BY_KIND[node.args[0].dtype.kind].get(name, _FOR_ANY_TYPE.get(name))
    if pattern is None:
        raise UnsuitedError
    bits = 8 * node.dtype.itemsize
    return pattern.format(
        *arguments,
        type=type_name(node.dtype),
        bits=bits,
        signed=_TYPES.get(f"int{bits}"),
        unsigned=_TYPES.get(f"uint{bits}"),
    )
