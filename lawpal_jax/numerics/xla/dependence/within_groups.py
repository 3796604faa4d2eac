"""The part of a linear function that stays within groups of entries: roughly its diagonal blocks.

One derivative pass for each group would find those, at a cost that grows as the square of their
number. Here one pass serves all, since whatever would cross between groups is set to 0 where it
crosses. The result never mixes groups. Unlike ``diagonal.py``, it leaves out what returns to a
group through a value that many share, such as a total, and what passes through an operation that
mixes groups in an unknown way.

``linear_program.py`` defines sources and destinations. See "Low rank" in docs/moment.md.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from lawpal_jax.numerics.xla.dependence.groups import labels_after
from lawpal_jax.numerics.xla.dependence.linear_program import (
    MIXED,
    Groups,
    LinearProgram,
    Use,
    apply_mask,
    destinations_by_value,
    destinations_of,
    diagonal_of_matrix,
    groups_after,
)
from lawpal_jax.numerics.xla.dependence.rules import INDEPENDENT, Labels
from lawpal_jax.shapes import PyTree


def _masks(
    program: LinearProgram, groups: list[Labels], destinations: dict[Use, Labels]
) -> tuple[dict[Use, np.ndarray], list[Labels]]:
    """Which entries of each operand to keep, and the sources of the program's results.

    An entry is dropped if its source is mixed, or is a group other than its destination.
    """
    sources, masks = dict(zip(program.inputs, groups, strict=True)), {}
    reached_by_value = destinations_by_value(program, destinations)
    for index, (equation, operands, results) in enumerate(program.operations):
        operand_groups, varying = [], []
        for place, (number, atom) in enumerate(zip(operands, equation.invars, strict=True)):
            source = sources.get(number, np.full(atom.aval.shape, INDEPENDENT))
            if (index, place) in destinations:
                reached = destinations[index, place]
                crosses = (source == MIXED) | ((reached >= 0) & (source >= 0) & (source != reached))
                masks[index, place], source = ~crosses, np.where(crosses, INDEPENDENT, source)
                varying.append(place)
            operand_groups.append(source)
        if not varying:
            continue
        result_groups = groups_after(partial(labels_after, equation), operand_groups)
        if (
            equation.primitive.name == "dot_general"
            and MIXED in result_groups[0]
            and results[0] in reached_by_value
        ):
            (place,) = varying
            if diagonal := diagonal_of_matrix(
                equation, 1 - place, operand_groups[place], reached_by_value[results[0]]
            ):
                masks[index, 1 - place], result_groups[0] = diagonal
        sources |= zip(results, result_groups, strict=True)
    return masks, [sources.get(number, np.array(INDEPENDENT)) for number in program.outputs]


def within_groups(linear: Callable[..., PyTree], groups: Groups) -> Callable[..., PyTree]:
    """The linear function that keeps only the paths through ``linear`` that stay within a group.

    ``groups`` labels the entries. It is called with the tuple of the arguments, and with the
    result.
    """

    def restricted(*args: PyTree) -> PyTree:
        traced, shapes = jax.make_jaxpr(linear, return_shape=True)(*args)
        program, wanted = LinearProgram(traced), jax.tree.leaves(groups(shapes))
        destinations = destinations_of(program, traced, wanted)
        masks, sources = _masks(program, jax.tree.leaves(groups(args)), destinations)
        results = program.run(
            jax.tree.leaves(args), lambda use, x: apply_mask(masks.get(use, True), x)
        )
        kept = [
            apply_mask((source == INDEPENDENT) | ((source == group) & (group != MIXED)), result)
            for result, source, group in zip(results, sources, wanted, strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(shapes), kept)

    return restricted
