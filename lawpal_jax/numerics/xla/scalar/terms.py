"""A filter's log-likelihood terms and their gradient in scalars, and all else on arrays.

Three programs may be written out: the terms alone, the terms with the gradient of their sum, and
the terms with the gradient of a weighted sum. ``in_scalars`` gives them to JAX as a function with a
custom derivative, and builds each only when a transformation asks for it.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import islice

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr

from lawpal_jax.numerics.concrete import is_concrete
from lawpal_jax.numerics.placement import on_accelerator
from lawpal_jax.numerics.xla.cuda.launch import in_a_thread
from lawpal_jax.numerics.xla.cuda.source import write_routine
from lawpal_jax.numerics.xla.hoisting import with_scans_split
from lawpal_jax.numerics.xla.jaxprs import active_argnums, as_function_of, jvp_skipping_zeros
from lawpal_jax.numerics.xla.kernels import fused, fused_if_tested
from lawpal_jax.numerics.xla.primitives.linear import linear_map
from lawpal_jax.numerics.xla.scalar.arrays import node_array
from lawpal_jax.numerics.xla.scalar.emit import Program
from lawpal_jax.numerics.xla.scalar.graph import Graph, Node, UnsuitedError
from lawpal_jax.numerics.xla.scalar.interpreter import Interpreter
from lawpal_jax.numerics.xla.scalar.reverse import Backward
from lawpal_jax.numerics.xla.tested import user_code_is_tested
from lawpal_jax.shapes import Float, PyTree

Flat = Callable[..., list[Array]]
"""A function from arrays, given one by one, to a list of arrays."""
Terms = Callable[[PyTree, PyTree], Array]
# The most operations in a gradient, and in a value alone. Scalars run faster than arrays, but their
# time to compile grows faster than their number. The catalog's rotavirus model has 12,250 in its
# gradient, which takes up to a minute to compile, and still halves the time of its fit.
_MAX_OPERATIONS_IN_GRADIENT, MAX_OPERATIONS_IN_VALUE = 13_000, 4800


def _write_in_scalars(
    traced: ClosedJaxpr, argnums: tuple[int, ...], is_weighted: bool, plain: Flat | None
) -> Flat:
    """Write a filter out in scalars, or raise ``UnsuitedError``.

    The function that it returns takes the filter's flat inputs, and then, if ``is_weighted``, a
    weight for each term. It gives the terms, and then the gradient of their weighted sum in each
    input at ``argnums``.

    If ``plain`` is given, which does the same on arrays, the function is for a GPU, where it runs
    in one thread.
    """
    graph = Graph()
    inputs = [
        graph.leaf("input", aval, is_active=i in argnums) for i, aval in enumerate(traced.in_avals)
    ]
    interpreter = Interpreter(graph, bool(argnums))
    (terms,) = interpreter.run(traced, inputs)
    if not isinstance(terms, Node):
        raise UnsuitedError
    entries = [interpreter.entries(inputs[index]) for index in argnums]
    weights, adjoints = graph.leaf("input", terms), {}
    if argnums:
        weight = (
            partial(graph.take, weights)
            if is_weighted
            else lambda _: graph.constant(1, terms.dtype)
        )
        adjoints = Backward(graph, [terms]).through(0, [], lambda node: node, {terms: weight})
    gradients = [
        adjoints.get(n, graph.constant(0, n.dtype)) for array in entries for n in array.flat
    ]
    program = Program([terms, *gradients])
    if program.size > (_MAX_OPERATIONS_IN_GRADIENT if argnums else MAX_OPERATIONS_IN_VALUE):
        raise UnsuitedError
    if plain is not None:
        remaining = iter(gradients)
        arrays = [node_array(list(islice(remaining, array.size)), array.shape) for array in entries]
        routine = write_routine([*inputs, weights] if is_weighted else inputs, [terms, *arrays])
        return partial(in_a_thread, routine, plain)

    def run(*args: Array) -> list[Array]:
        values, *gradient_entries = program(dict(zip([*inputs, weights], args, strict=False)))
        remaining = iter(gradient_entries)
        return [
            values,
            *(
                jnp.stack([next(remaining) for _ in a.flat]).reshape(a.shape)
                if a.ndim
                else next(remaining)
                for a in entries
            ),
        ]

    return partial(fused, run)


def _with_derivatives_from(fast: Flat, reference: Flat) -> Flat:
    """A function that takes its values from ``fast``, and its derivatives from ``reference``."""
    function = jax.custom_jvp(fast)
    function.defjvp(partial(jvp_skipping_zeros, reference), symbolic_zeros=True)
    return function


def suits_scalars(traced: ClosedJaxpr) -> bool:
    """Whether a traced filter holds only tested operations, and closes over no traced value.

    Such a value is not an input of the graph, so its derivative would be lost.
    """
    return is_concrete(traced.consts) and user_code_is_tested(traced.eqns)


def in_scalars(
    looped: Terms, params: PyTree, data: PyTree
) -> tuple[Float[Array, " steps"], Float[Array, ""]]:
    """A filter's log-likelihood terms and their sum, under any JAX transformation.

    ``looped`` gives the terms as the output of one plain scan. It is traced once, at this call,
    since JAX may ask for a derivative long after. The same trace runs on arrays where scalars do
    not serve: for a large model, a derivative in the data, and any second derivative.
    """
    leaves, tree = jax.tree.flatten((params, data))
    leaves, param_count = [jnp.asarray(leaf) for leaf in leaves], len(jax.tree.leaves(params))
    traced = jax.make_jaxpr(lambda *flat: looped(*jax.tree.unflatten(tree, flat)))(*leaves)

    def in_arrays(*flat: Array) -> Array:
        return fused_if_tested(lambda: with_scans_split(traced, *flat))[0]

    if not suits_scalars(traced):
        terms = in_arrays(*leaves)
        return terms, terms.sum()

    is_for_gpu = on_accelerator()

    @cache
    def pass_for(argnums: tuple[int, ...], is_weighted: bool) -> Flat:
        """The function that ``_write_in_scalars`` describes: in scalars, or else on arrays."""

        def plain(*flat: Array) -> list[Array]:
            if not argnums:
                return [in_arrays(*flat)]
            terms, pull_back = jax.vjp(
                as_function_of(in_arrays, flat[: len(leaves)], argnums), *(flat[i] for i in argnums)
            )
            return [terms, *pull_back(flat[-1] if is_weighted else jnp.ones_like(terms))]

        try:
            if max(argnums, default=-1) >= param_count:
                raise UnsuitedError
            return _with_derivatives_from(
                _write_in_scalars(traced, argnums, is_weighted, plain if is_for_gpu else None),
                plain,
            )
        except UnsuitedError:
            return plain

    def terms_and_sum(*flat: Array) -> tuple[Array, Array]:
        (terms,) = pass_for((), False)(*flat)
        return terms, terms.sum()

    def differentiate(primals: Sequence[Array], tangents: Sequence[Array]) -> PyTree:
        argnums = active_argnums(tangents)
        varied = [tangents[index] for index in argnums]
        terms, *gradients = pass_for(argnums, False)(*primals)
        products = (
            jnp.sum(gradient * tangent) for gradient, tangent in zip(gradients, varied, strict=True)
        )
        d_sum = sum(products, jnp.zeros((), terms.dtype))
        # The sum's tangent came from its gradient. The separate terms' tangents are computed only
        # if something uses them: forwards on arrays, or in reverse by the weighted pass.
        d_terms = linear_map(
            lambda point, directions: jax.jvp(
                as_function_of(in_arrays, point, argnums),
                [point[i] for i in argnums],
                list(directions),
            )[1],
            lambda point, weights: pass_for(argnums, True)(*point, weights)[1:],
            primals,
            varied,
            terms,
        )
        return (terms, terms.sum()), (d_terms, d_sum)

    function = jax.custom_jvp(terms_and_sum)
    function.defjvp(differentiate, symbolic_zeros=True)
    return function(*leaves)
