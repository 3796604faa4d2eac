"""The update by many streams in one loop, so that it is compiled once and not for each stream.

The result is that of ``update.py``. The streams' counts are joined end to end, and one scan goes
through them. Streams that are weighed by the same code are of one kind, and a switch in the scan
chooses the code for each count's kind.
"""

from collections.abc import Mapping
from functools import partial
from itertools import accumulate, groupby, pairwise
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.filters.moment.rules import Rule, is_log_normal, rule_for
from lawpal_jax.filters.moment.state import Moments, StateLayout
from lawpal_jax.filters.moment.update import (
    Entry,
    StreamResult,
    count_entries,
    count_packing,
    observation_rows,
    stream_result,
    update_by_count,
)
from lawpal_jax.filters.observations import Observation
from lawpal_jax.model.reporting.law import CountUpdate
from lawpal_jax.shapes import PyTree

# Fewer streams are faster one by one, where the fast path can skip the zeros in their rows.
_MIN_STREAMS_IN_GROUP = 4


def groups_of_streams(layout: StateLayout) -> list[tuple[str, ...]]:
    """Split the streams, in order, into groups that each share one loop.

    Only a long enough run of plain streams is grouped, and any other stream is alone. A plain
    stream's reports each depend on one true count and nothing else, have no spurious part, and are
    not of a log-normal amount.
    """

    def is_plain(name: str) -> bool:
        channel = layout.model.structure.channels[name]
        is_linear = not (layout.shapes.read_by(name) or is_log_normal(layout.model, name))
        return is_linear and channel.joined is None and channel.stream.spurious is None

    groups: list[tuple[str, ...]] = []
    for are_plain, run in groupby(layout.model.streams, is_plain):
        names = tuple(run)
        groups += (
            [names] if are_plain and len(names) >= _MIN_STREAMS_IN_GROUP else [(n,) for n in names]
        )
    return groups


def _report_arguments(entries: Entry) -> PyTree:
    """The arguments of ``Rule.update`` that come with the counts, and not from the state."""
    return entries.reported, entries.values, entries.outliers


def _representatives(rules: Mapping[str, Rule], entries: Mapping[str, Entry]) -> dict[str, str]:
    """Map each stream to its kind, which is the first stream that the same code can weigh."""

    def are_alike(name: str, other: str) -> bool:
        return rules[name].can_share_loop(
            rules[other], _report_arguments(entries[name]), _report_arguments(entries[other])
        )

    return {name: next(other for other in rules if are_alike(name, other)) for name in rules}


def _weigh_kind(
    rule: Rule, index: int, mean: Array, variance: Array, reports: list[PyTree]
) -> PyTree:
    """Weigh a count by the rule of the kind with this index, as one branch of the switch."""
    count, values, outliers = reports[index]
    update, genuine_probability = rule.update(count, mean, variance, values, outliers)
    # All the branches must return the same structure and shapes.
    probability = update.probability or (jnp.zeros(()), jnp.zeros(()))
    return jax.tree.map(
        lambda x: x + jnp.zeros_like(mean),
        (update._replace(probability=probability), genuine_probability),
    )


def assimilate_together(
    layout: StateLayout, before: Moments, observations: Mapping[str, Observation], closed_form: bool
) -> dict[str, StreamResult]:
    """Update by several plain streams, as ``assimilate`` would by each in turn.

    The one difference is that every result has the moments after the last stream.
    """
    packings = {name: count_packing(layout, name) for name in observations}
    entries, rules = {}, {}
    for name, observation in observations.items():
        rows = observation_rows(layout, name, packings[name], before, None)
        values = observation.reporting.values
        entries[name] = count_entries(packings[name], observation, values, *rows, None)
        rules[name] = rule_for(layout.model, name, observation.reporting.law, closed_form)
    kind_of = _representatives(rules, entries)
    sizes = [packing.width for packing in packings.values()]
    kinds = list(dict.fromkeys(kind_of.values()))
    branches = [partial(_weigh_kind, rules[kind], index) for index, kind in enumerate(kinds)]

    def concatenate(parts: list[PyTree]) -> PyTree:
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)

    def reports_for(kind: str, name: str) -> PyTree:
        """The arguments that the branch for ``kind`` gets, for each count of stream ``name``.

        Under vmap every branch runs, so a stream of another kind needs valid stand-ins. They are
        copies of the first count of this kind.
        """
        if kind_of[name] == kind:
            return _report_arguments(entries[name])
        return jax.tree.map(
            lambda x: x[np.zeros(packings[name].width, int)], _report_arguments(entries[kind])
        )

    def assimilate_count(
        carry: tuple[Moments, Moments], row: PyTree
    ) -> tuple[tuple[Moments, Moments], PyTree]:
        (moments, at_start), (entry, reports, kind, is_first) = carry, row
        # The true counts' predicted moments are those from before their stream's first count.
        at_start = jax.tree.map(partial(jnp.where, is_first), moments, at_start)

        def weigh(mean: Array, variance: Array) -> tuple[CountUpdate, Array]:
            return jax.lax.switch(kind, branches, mean, variance, reports)

        after, result = update_by_count(layout, weigh, moments, entry)
        column = (at_start.covariance * entry.row[:, None]).sum(-1)
        true_moments = (at_start.mean * entry.row).sum(-1), (column * entry.row).sum(-1)
        return (after, at_start), (true_moments, result)

    starts = [0, *accumulate(sizes)]
    by_count = (
        concatenate([entry._replace(values={}, outliers=None) for entry in entries.values()]),
        [concatenate([reports_for(kind, name) for name in entries]) for kind in kinds],
        np.repeat([kinds.index(kind) for kind in kind_of.values()], sizes).astype(np.int32),
        np.isin(np.arange(starts[-1]), starts),
    )
    (after, _), by_all_entries = jax.lax.scan(assimilate_count, (before, before), by_count)
    results = {}
    for (name, counts), span in zip(packings.items(), pairwise(starts), strict=True):
        true_moments, by_entry = jax.tree.map(itemgetter(slice(*span)), by_all_entries)
        mean, variance = (counts.unpack(part.T)["count", name] for part in true_moments)
        results[name] = stream_result(after, counts, observations[name], (mean, variance), by_entry)
    return results
