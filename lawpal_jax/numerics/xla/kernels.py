"""Compile a loop of small operations as one CPU kernel, under any JAX transformation.

XLA's CPU backend dispatches every operation of every iteration unless it judges the loop
tiny, and a filter's gradient never is. A call that carries the attribute
``xla_cpu_small_call`` is compiled whole. ``fused`` wraps a function in a primitive that
survives ``grad``, ``jvp`` and ``vmap``, so that the attribute lands on the program that
finally runs. On other backends, and for programs that the whole-kernel emitter cannot take,
it is an ordinary call.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import compress, groupby
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import ad, batching, mlir
from jax.interpreters.partial_eval import dce_jaxpr
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from lawpal_jax.numerics.concrete import is_concrete
from lawpal_jax.numerics.derivatives import behind_barrier
from lawpal_jax.numerics.parallel import CPU_LANES, map_in_lanes
from lawpal_jax.numerics.placement import on_accelerator
from lawpal_jax.numerics.xla.jaxprs import (
    active_argnums,
    run_equations,
    variables_made_by,
    variables_read_by,
    walk_equations,
)
from lawpal_jax.numerics.xla.long_loops import call_as_kernel
from lawpal_jax.numerics.xla.rewrites import MAX_REDUCTION_SIZE, in_plain_form, plain_form
from lawpal_jax.numerics.xla.tested import user_code_is_tested
from lawpal_jax.shapes import PyTree

Result = TypeVar("Result")

# XLA's code generator for a whole-loop kernel, its emitter, can take only some operations.
_REDUCTIONS = frozenset("reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or".split())
# Scatter, sort, linear algebra and callbacks need the runtime, so anything unlisted is refused.
_EMITTABLE = _REDUCTIONS | frozenset(
    """abs add add_any and atan atan2 bitcast_convert_type broadcast_in_dim ceil checkpoint
    clamp closed_call concatenate cond convert_element_type copy cos cosh custom_jvp_call
    custom_vmap_call div dynamic_slice dynamic_update_slice empty empty2 eq erf erf_inv erfc
    exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le log
    lawpal_fused
    log1p logistic lt max min mul name ne neg nextafter not one_minus_square optimization_barrier
    or pad polynomial population_count pow random_bits random_fold_in random_split
    random_unwrap random_wrap reduce rem remat2 reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square squeeze
    stack stop_gradient sub tan tanh tile transpose unstack while xor""".split()
)

# In operations. The time to compile a kernel grows faster than its size, and the gain from it
# falls.
_MAX_KERNEL_OPERATIONS = 9000
# In numbers for each member: the largest result for which a batch runs CPU_LANES members at a time.
_MAX_CHUNKED_RESULT_SIZE = 256

_fused_p = Primitive("lawpal_fused")
_fused_p.multiple_results = True


def fused(function: Callable[..., Result], *args: PyTree) -> Result:
    """Return ``function(*args)``, compiled as a single kernel where the CPU backend can."""
    return _as_primitive(*jax.make_jaxpr(function, return_shape=True)(*args), args)


def fused_if_tested(function: Callable[..., Result], *args: PyTree) -> Result:
    """``fused``, for a function that may hold the user's code. Untested code is called plainly."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    if user_code_is_tested(traced.eqns):
        return _as_primitive(traced, shapes, args)
    outputs = jaxpr_as_fun(traced)(*jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _as_primitive(traced: ClosedJaxpr, shapes: PyTree, args: PyTree) -> PyTree:
    """Call a traced program through the fused primitive. ``shapes`` has the result's structure."""
    # Closed-over tracers of the caller become arguments. Constants stay, for XLA to fold.
    tracer_positions = [
        index for index, value in enumerate(traced.consts) if not is_concrete(value)
    ]
    inputs = [*(traced.consts[index] for index in tracer_positions), *jax.tree.leaves(args)]
    count = len(tracer_positions)
    opened = jax.make_jaxpr(
        lambda *flat: jax.core.eval_jaxpr(
            traced.jaxpr, _replace_at(traced.consts, tracer_positions, flat[:count]), *flat[count:]
        )
    )(*inputs)
    # Dead code would otherwise store residuals for a backward pass that never reads them.
    live, needed = dce_jaxpr(opened.jaxpr, [True] * len(opened.out_avals))
    program = ClosedJaxpr(live, opened.consts)
    outputs = _fused_p.bind(*compress(inputs, needed), program=program)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _fits_one_kernel(outer: Any) -> bool:
    """Whether an equation, with all that is nested in it, may go into a whole-loop kernel."""
    if outer.primitive.name == "optimization_barrier" and any(v.aval.ndim for v in outer.invars):
        # The barrier between a gradient's two passes. Two kernels are faster than one for both.
        return False
    for equation in walk_equations([outer]):
        name = equation.primitive.name
        if name not in _EMITTABLE and not plain_form(equation):
            return False
        sizes = [math.prod(var.aval.shape) for var in (*equation.invars, *equation.outvars)]
        if name in _REDUCTIONS and max(sizes) > MAX_REDUCTION_SIZE:
            return False
    return True


def _count_array_operations(equations: Sequence[JaxprEqn]) -> int:
    """The number of operations, at any depth. A ``reduce`` counts as one, whatever its body."""
    nested = (jaxprs_in_params(e.params) for e in equations if e.primitive.name != "reduce")
    return len(equations) + sum(
        _count_array_operations(inner.eqns) for jaxprs in nested for inner in jaxprs
    )


def _is_in_scalars(equations: Sequence[JaxprEqn]) -> bool:
    """Whether the equations came from ``scalar/emit.py``, which puts arithmetic in a ``reduce``."""
    return any(e.primitive.name == "reduce" for e in walk_equations(equations))


def _is_too_large(equations: Sequence[JaxprEqn]) -> bool:
    """Whether the equations are too many for one kernel, or hold a kernel that is long already.

    Each loop that was compiled around a long kernel would add to the time to compile it.
    """
    inner = (e.params["program"] for e in walk_equations(equations) if e.primitive is _fused_p)
    lengths = (sum(1 for _ in walk_equations(program.eqns)) for program in inner)
    # Code in scalars is not counted, since outside a kernel it takes many minutes to compile.
    size = 0 if _is_in_scalars(equations) else _count_array_operations(equations)
    return max([size, *lengths]) > _MAX_KERNEL_OPERATIONS


@lru_cache(maxsize=64)
def _jitted(program: ClosedJaxpr) -> Callable[..., Any]:
    return jax.jit(partial(_fused_p.bind, program=program))


def _evaluate(*args: PyTree, program: ClosedJaxpr) -> list[Array]:
    """Run the primitive outside any trace, by compiling it."""
    with jax.disable_jit(False):
        return _jitted(program)(*args)


def _lower_plain(context: mlir.LoweringRuleContext, *args: PyTree, program: ClosedJaxpr) -> Any:
    """Lower the primitive as an ordinary call, for any backend but the CPU."""
    return mlir.lower_fun(jaxpr_as_fun(program), multiple_results=True)(context, *args)


def _count_partitions(context: mlir.LoweringRuleContext) -> int:
    """Among how many devices XLA may split the program. Inside shard_map it is split already."""
    axes = context.module_context.axis_context
    if hasattr(axes, "num_devices"):
        return axes.num_devices
    return math.prod(n for name, n in axes.mesh.shape.items() if name not in axes.manual_axes)


def _replicate_on_devices(devices: int, arrays: list[Array]) -> list[Array]:
    """Make every device hold the whole of these arrays, which a kernel reads or writes.

    Before JAX 0.12, XLA may otherwise put a collective in a kernel, and then fail to link it.
    """
    if devices == 1 or jax.__version_info__ >= (0, 12):
        return arrays
    mesh = jax.sharding.get_abstract_mesh()
    mesh = AbstractMesh((devices,), ("devices",)) if mesh.empty else mesh
    return jax.lax.with_sharding_constraint(arrays, NamedSharding(mesh, PartitionSpec()))


def _as_kernel(
    devices: int, jaxpr: Jaxpr, equations: list[Any], known: dict[Any, Any], wanted: list[Any]
) -> list[Array]:
    """``run_equations``, as one call that carries the attribute ``xla_cpu_small_call``."""
    constants = {var: value for var, value in known.items() if is_concrete(value)}
    constants |= {var: np.zeros(v.shape, v.dtype) for var, v in known.items() if not np.size(v)}
    inputs = [var for var in variables_read_by(equations) if var in known and var not in constants]
    equations = [in_plain_form(equation) for equation in equations]

    def kernel(*values: Array) -> tuple[list[Array], list[Array]]:
        environment = constants | dict(zip(inputs, values, strict=True))
        return run_equations(jaxpr, equations, environment, wanted), [
            jnp.ravel(value)[:1] for value in values
        ]

    # XLA in JAX 0.10 aborts the process if a kernel ends up with an argument that it never uses.
    # So the kernel returns a piece of each, and the barrier keeps XLA from folding any into it.
    arguments = jax.lax.optimization_barrier(
        _replicate_on_devices(devices, [known[var] for var in inputs])
    )
    outputs, _ = call_as_kernel(kernel, *arguments)
    return _replicate_on_devices(devices, outputs)


def _lower_for_cpu(context: mlir.LoweringRuleContext, *args: PyTree, program: ClosedJaxpr) -> Any:
    """Make a kernel of each run of consecutive equations that can be one and holds a loop."""
    jaxpr, as_kernel = program.jaxpr, partial(_as_kernel, _count_partitions(context))

    def run_in_segments(*inputs: Array) -> list[Array]:
        known = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True)
        )
        done = 0
        for fits, group in groupby(jaxpr.eqns, _fits_one_kernel):
            equations = list(group)
            done += len(equations)
            wanted = variables_made_by(
                equations, [*variables_read_by(jaxpr.eqns[done:]), *jaxpr.outvars]
            )
            has_loop = any(e.primitive.name in ("scan", "while") for e in walk_equations(equations))
            run = as_kernel if fits and has_loop and not _is_too_large(equations) else run_equations
            known |= zip(wanted, run(jaxpr, equations, known, wanted), strict=True)
        return run_equations(jaxpr, [], known, jaxpr.outvars)

    return mlir.lower_fun(run_in_segments, multiple_results=True)(context, *args)


def _replace_at(values: Sequence[Any], positions: Sequence[int], new: Sequence[Any]) -> list[Any]:
    """A copy of ``values``, with the ``new`` ones at these positions."""
    replacements = dict(zip(positions, new, strict=True))
    return [replacements.get(index, value) for index, value in enumerate(values)]


def _differentiate(
    primals: Sequence[Array], tangents: Sequence[Array], *, program: ClosedJaxpr
) -> tuple[list[Array], list[Array]]:
    """The JVP rule: one kernel that stores residuals, and a linear one that can be transposed.

    For a single scalar result, one fused call gives the value and its whole gradient instead.
    """
    argnums = active_argnums(tangents)
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in program.out_avals]
    if not argnums:
        return _fused_p.bind(*primals, program=program), zeros  # type: ignore[return-value]
    float_outputs = [
        index
        for index, aval in enumerate(program.out_avals)
        if jnp.issubdtype(aval.dtype, jnp.inexact)
    ]

    def split_outputs(*varied: PyTree) -> tuple[list[Array], list[Array]]:
        outputs = jaxpr_as_fun(program)(*_replace_at(primals, argnums, varied))
        return [outputs[index] for index in float_outputs], outputs

    if [aval.shape for aval in program.out_avals] == [()] and float_outputs:
        # A scalar's whole gradient is small, so under vmap both passes can run lane by lane.
        def value_and_gradient(varied: PyTree) -> Any:
            value, pull_back = jax.vjp(lambda *args: split_outputs(*args)[0][0], *varied)
            # Without a barrier, XLA repeats forward work in the backward pass.
            return value, behind_barrier(pull_back)(jnp.ones_like(value))

        value, gradients = fused(value_and_gradient, [primals[index] for index in argnums])
        first, *rest = (
            jnp.sum(gradient * tangents[index])
            for gradient, index in zip(gradients, argnums, strict=True)
        )
        return [value], [sum(rest, first)]
    _, linear, outputs = fused(
        lambda: jax.linearize(split_outputs, *(primals[index] for index in argnums), has_aux=True)
    )
    output_tangents = fused(lambda: linear(*(tangents[index] for index in argnums)))
    return outputs, _replace_at(zeros, float_outputs, output_tangents)


def _transpose(
    cotangents: Sequence[Array], *args: PyTree, program: ClosedJaxpr
) -> list[Array | None]:
    """The transpose rule: the transposed program, fused."""
    linear = [index for index, arg in enumerate(args) if ad.is_undefined_primal(arg)]
    live = [index for index, value in enumerate(cotangents) if type(value) is not ad.Zero]

    def live_outputs(*varied: PyTree) -> list[Array]:
        outputs = jaxpr_as_fun(program)(*_replace_at(args, linear, varied))
        return [outputs[index] for index in live]

    avals = [args[index].aval for index in linear]
    live_cotangents = [cotangents[index] for index in live]
    input_cotangents = fused(lambda: jax.linear_transpose(live_outputs, *avals)(live_cotangents))
    return _replace_at([None] * len(args), linear, input_cotangents)


def _batch(
    args: PyTree, axes: Sequence[Any], *, program: ClosedJaxpr
) -> tuple[list[Array], list[int]]:
    """The batching rule: the batched program, fused. It runs singly, in chunks, or all at once."""
    mapped = [index for index, axis in enumerate(axes) if axis is not None]
    rows = [jnp.moveaxis(args[index], axes[index], 0) for index in mapped]

    def member(row: Sequence[Array]) -> list[Array]:
        return jaxpr_as_fun(program)(*_replace_at(args, mapped, row))

    # A wide batch's intermediates overflow a CPU's cache, so it runs in chunks. That gains nothing
    # if the intermediates are among the results, as a gradient's residuals are.
    has_small_result = (
        sum(math.prod(aval.shape) for aval in program.out_avals) <= _MAX_CHUNKED_RESULT_SIZE
    )
    if _is_in_scalars(program.eqns):
        outputs = fused(lambda: jax.lax.map(member, rows))  # Registers hold one member.
    elif has_small_result and len(rows[0]) >= 4 * CPU_LANES and not on_accelerator():
        outputs = fused(lambda: map_in_lanes(member, rows, CPU_LANES))
    else:
        outputs = fused(jax.vmap(member), rows)
    return outputs, [0] * len(outputs)


def _expand_abstract_operations(*args: Array, program: ClosedJaxpr) -> list[Array]:
    """Replace high-level operations by the basic ones that they stand for.

    From JAX 0.12, operations such as searchsorted stay abstract until they are lowered.
    """
    traced = jax.jit(jaxpr_as_fun(program)).trace(*args)
    return fused(jaxpr_as_fun(traced.lojax.jaxpr), *args)  # type: ignore[attr-defined]


_fused_p.to_lojax = _expand_abstract_operations  # type: ignore[method-assign]
_fused_p.def_impl(_evaluate)
_fused_p.def_effectful_abstract_eval(lambda *_, program: (program.out_avals, program.effects))
mlir.register_lowering(_fused_p, _lower_plain)
mlir.register_lowering(_fused_p, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[_fused_p] = _differentiate
ad.primitive_transposes[_fused_p] = _transpose
batching.primitive_batchers[_fused_p] = _batch
