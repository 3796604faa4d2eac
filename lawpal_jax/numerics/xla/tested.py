"""The operations of JAX that the fast path is tested on. It leaves any other to plain JAX.

A test takes each name here through every part of the fast path, so add a case there first.
"""

from collections.abc import Sequence
from typing import Any

from lawpal_jax.numerics.xla.jaxprs import inner_equations, walk_equations
from lawpal_jax.numerics.xla.user_code import is_user_code

# A while loop is absent because the fast path takes even a forward derivative in reverse mode.
TESTED = frozenset(
    """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil cholesky clamp concatenate cond conv_general_dilated
    convert_element_type copy cos cosh cumlogsumexp cummax cummin cumprod cumsum custom_jvp_call
    custom_linear_solve custom_vjp_call digamma div dot_general dynamic_slice dynamic_update_slice
    empty2 eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt igamma igammac integer_pow iota
    is_finite jit le le_to lgamma log log1p logistic lt lt_to lu max min mul ne neg not
    one_minus_square or pad polynomial pow reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem remat2 reshape rev round rsqrt scan scatter scatter-add select_n shift_left
    shift_right_arithmetic sign sin sinh slice sort split sqrt square squeeze stack stop_gradient
    sub tan tanh tile transpose triangular_solve unstack xor SearchSorted""".split()
)


def operation_name(equation: Any) -> str:
    """The name of an equation's operation, as ``TESTED`` lists it.

    From JAX 0.12, one primitive stands for many operations, which its parameter tells apart.
    """
    name = equation.primitive.name
    return type(equation.params["_prim"]).__name__ if name == "call_hi_primitive" else name


def user_code_is_tested(equations: Sequence[Any]) -> bool:
    """Whether every operation of the user's among these equations, at any depth, is tested."""
    return all(
        all(operation_name(inner) in TESTED for inner in walk_equations([equation]))
        if is_user_code(equation)
        else user_code_is_tested(inner_equations(equation))
        for equation in equations
        if equation.primitive.name != "lawpal_fused"  # It was checked when it was made.
    )
