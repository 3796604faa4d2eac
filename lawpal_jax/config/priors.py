"""Parse priors written as text, such as ``LogNormal(log(1.5), 0.4)``, into NumPyro distributions.

Nothing is passed to ``eval``. The text is parsed as a Python expression, and only numbers, lists,
and the operators, constants, functions and distributions in the tables below are evaluated.
"""

import ast
import operator
from typing import Any

import numpy as np
import numpyro.distributions as dist

from lawpal_jax.errors import InputError, require_known

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: np.divide,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_CONSTANTS = {"pi": np.pi, "inf": np.inf}
_FUNCTIONS: dict[str, Any] = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt}
# NumPyro's distributions by name. Some, like ``TruncatedNormal``, are functions and not classes.
_FAMILIES = {
    name: family
    for name, family in vars(dist).items()
    if (isinstance(family, type) and issubclass(family, dist.Distribution))
    or (name.startswith("Truncated") and callable(family))
}


def _evaluate(node: ast.expr) -> Any:
    """Evaluate a node of a prior's syntax tree, to a float, an array or a distribution."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name) if name in _CONSTANTS:
            return _CONSTANTS[name]
        case ast.List(elts=items):
            return np.array([_evaluate(item) for item in items])
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(operand))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(left), _evaluate(right))
        case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords) if name in _FUNCTIONS:
            if keywords or len(args) != 1:
                other_base = " For another base, write log(x) / log(base)." * (name == "log")
                raise InputError(f"{name} takes one number, by position.{other_base}")
            return _FUNCTIONS[name](_evaluate(args[0]))
        case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords):
            require_known("distribution", [name], _FAMILIES)
            if len({keyword.arg for keyword in keywords}) < len(keywords):
                raise InputError(f"{name} is given an argument twice.")
            options = {str(keyword.arg): _evaluate(keyword.value) for keyword in keywords}
            return _FAMILIES[name](*map(_evaluate, args), **options, validate_args=True)
    raise InputError(f"{ast.unparse(node)!r} is not a number, a list or a distribution.")


def parse_prior(text: str, where: str) -> dist.Distribution:
    """The distribution that ``text`` describes. ``where`` names the config's key in errors."""
    try:
        with np.errstate(all="ignore"):
            prior = _evaluate(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, TypeError, ValueError, AssertionError, RecursionError) as error:
        raise InputError(f"{where}: cannot read the prior {text!r}. {error}") from None
    if not isinstance(prior, dist.Distribution):
        raise InputError(f"{where}: {text!r} is not a distribution, such as 'Beta(1, 9)'.")
    return prior
