"""A step's true counts, each as a linear function of the latent variables behind the excess.

The covariance of ``covariance.py`` is that of

    x = m + U^T z + (V^T w for each block) + Poisson errors

where the latent variables z have covariance S, and each block's w has its covariance T. Each true
count is one of the variables, so it has the same form:

    H = h + a^T z + b^T w + an independent error

``Reports`` holds h, a, b and that error's variance, and ``update.py`` updates z and w by them.
Where a report does not depend on its true count alone, H stands for what it does depend on: a
record under misreporting, or a contrast between categories for a share of a total.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from lawpal_jax.filters.low_rank.covariance import Covariance
from lawpal_jax.filters.low_rank.layout import LowRankLayout
from lawpal_jax.filters.moment.packing import Packing, Parts
from lawpal_jax.filters.moment.records import DISPERSION, Q_MOMENTS, weigh_record
from lawpal_jax.filters.moment.rules import Rule, rule_for
from lawpal_jax.filters.observations import Observation
from lawpal_jax.model.reporting.custom import ENTRY
from lawpal_jax.model.reporting.outliers import Contamination
from lawpal_jax.model.reporting.stream import Reporting
from lawpal_jax.model.reporting.thinning import SPURIOUS, RandomThinning
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.counts.dispersed import excess_of
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.shapes import PyTree


class Reports(NamedTuple):
    """Some counts, and the form of each one's true count H.

    Every array starts with the same axes: those of a stream, or (layer, count) in a ``Batch``.
    """

    mean: Array
    """The predicted mean h."""
    independent_variance: Array
    """The variance of the error that H shares with no other count."""
    shared_loadings: Array
    """The coefficients a on z, along a last axis."""
    local_loadings: Array | None
    """The coefficients b on the w of the count's block, along a last axis, if it lies in one."""
    seen: Array
    reported: Array
    values: Arrays
    """The arguments of the stream's law, for each count."""
    outliers: Contamination | None


ErrorMap = Callable[[Array], Array]
"""A linear map from errors in a stream's true counts to errors in what its rule weighs.

It is a pytree, so that a scan can store it.
"""


def _thin_and_mix(mixing: Array | None, probability: Array, true: Array) -> Array:
    """The expected records from these true counts, apart from spurious ones.

    Entry (j, i) of ``mixing`` is the probability that a report of kind i is recorded as kind j.
    """
    reported = probability * true
    return reported if mixing is None else jnp.tensordot(mixing, reported, 1)


def _map_loadings(
    layout: LowRankLayout, name: str, true: Reports, error_map: ErrorMap, local_share: Array
) -> Reports:
    """Pass a stream's loadings through its error map.

    If the map mixes counts from different blocks, it cannot be applied to the local loadings. Each
    count then keeps just ``local_share`` of those that it had.
    """
    on_loadings, local = jax.vmap(error_map, -1, -1), true.local_loadings
    if local is not None:
        is_across = layout.model.structure.channels[name].joined in (layout.form.blocks or ())
        local = local_share[..., None] * local if is_across else on_loadings(local)
    return true._replace(shared_loadings=on_loadings(true.shared_loadings), local_loadings=local)


def _true_counts(
    layout: LowRankLayout, name: str, mean: Parts, covariance: Covariance, observation: Observation
) -> Reports:
    """The ``Reports`` for a stream's true counts themselves, read off from its window."""
    key, (seen, count, reporting) = ("window", name), observation

    def loadings(packing: Packing, directions: Array) -> Array:
        return jax.vmap(lambda row: packing.unpack(row)[key], 1, -1)(directions)

    assert covariance.shared is not None
    local, true = None, mean[key]
    if covariance.local is not None and key in layout.local.shapes:
        local = loadings(layout.local, covariance.local.directions)
    # A custom law is told which entry of its stream each count is.
    entries = jnp.asarray(np.arange(true.size).reshape(true.shape), float)
    extras = seen, count, reporting.values | {ENTRY: entries}, reporting.outliers
    return Reports(
        true,
        layout.whole.unpack(covariance.poisson)[key],
        loadings(layout.whole, covariance.shared.directions),
        local,
        *jax.tree.map(lambda array: jnp.broadcast_to(array, true.shape), extras),
    )


def _as_records(
    true: Reports, variance: Array, rule: Rule, reporting: Reporting
) -> tuple[Reports, Rule, ErrorMap, Array]:
    """Replace the true counts by the records, for a stream with misreporting or spurious reports.

    The records get their means and independent variances, and are then observed without error.
    Thinned and mixed, independent Poisson counts stay so. The correlation that a random reporting
    probability leaves between the records of two kinds is dropped.

    Returns the records, their rule, the error map that is still to be applied to their loadings,
    and the share of each true count that is recorded as its own kind.
    """
    law, values = reporting.thinning, reporting.values
    q, q_variance = (jnp.broadcast_to(x, true.mean.shape) for x in law._probability_moments(values))
    mixing, mixing_squared, correctly_recorded = None, None, jnp.ones(())
    if reporting.misreporting is not None:
        mixing, mixing_squared = reporting.misreporting.T, reporting.misreporting.T**2
        correctly_recorded = jnp.diagonal(mixing).reshape(-1, *(1,) * (q.ndim - 1))
    mean = reporting.recorded(q * true.mean)
    independent = mean + _thin_and_mix(
        mixing_squared, q_variance, true.mean**2 + variance - true.mean
    )
    if isinstance(law, RandomThinning):
        q_moments = dict(
            zip(
                Q_MOMENTS, (q, q_variance, correctly_recorded * true.mean * q_variance), strict=True
            )
        )
        dispersion = ratio(excess_of(true.mean, variance), true.mean)
        rule, values = rule._replace(weigh=weigh_record), true.values | q_moments
        values[DISPERSION] = dispersion
    else:
        # The records are observed in full, which is a thinning with q = 1.
        values = true.values | {"mean": jnp.ones_like(q)}
    records = true._replace(mean=mean, independent_variance=independent, values=values)
    return records, rule, Partial(_thin_and_mix, mixing, q), correctly_recorded * q


def stream_reports(
    layout: LowRankLayout,
    name: str,
    moments: tuple[Parts, Covariance, Parts],
    observation: Observation,
    closed_form: bool,
) -> tuple[Reports, Rule, ErrorMap]:
    """Prepare a stream's counts for the update. Returns them, their rule and their error map.

    ``moments`` has the predicted means, covariance and variances.
    """
    (mean, covariance, variances), reporting = moments, observation.reporting
    law, key = reporting.law, ("window", name)
    values, contrast = law._one_at_a_time(mean[key], reporting.values)
    rule = rule_for(layout.model, name, law, closed_form)
    # With a random q and no misreporting, the law itself deals with any spurious reports.
    is_integrated = reporting.misreporting is None and isinstance(law, RandomThinning)
    if is_integrated and reporting.spurious is not None:
        values = values | {SPURIOUS: reporting.spurious}
        rule = rule._replace(weigh=type(law)._update_with_spurious)  # type: ignore[attr-defined]
    observation = observation._replace(reporting=reporting._replace(values=values))
    reports = _true_counts(layout, name, mean, covariance, observation)
    if contrast is not None:
        reports = reports._replace(
            independent_variance=contrast.of_variances(reports.independent_variance)
        )
        error_map, local_share = contrast.of_errors, jnp.ones(())
    elif reporting.has_false_records and not is_integrated:
        reports, rule, error_map, local_share = _as_records(
            reports, variances[key], rule, reporting
        )
    else:
        return reports, rule, Partial(jnp.asarray)
    return _map_loadings(layout, name, reports, error_map, local_share), rule, error_map


class Batch(NamedTuple):
    """Streams that the same code can weigh, and that therefore share one compiled loop.

    Their counts are arranged in layers, such that those of a layer are independent given z. A layer
    has one count from each block. If the streams lie in no block, one layer has all their counts.
    """

    layout: LowRankLayout
    names: tuple[str, ...]

    @property
    def _packing(self) -> Packing:
        axes = {("window", name): self.layout.tracked_axes["window", name] for name in self.names}
        return self.layout.packed_by((self._is_local and self.layout.form.blocks) or (), axes)

    @property
    def _is_local(self) -> bool:
        return ("window", self.names[0]) in self.layout.local.shapes

    def in_layers(self, by_stream: Mapping[str, PyTree]) -> PyTree:
        """Rearrange one tree for each stream into a single tree, with first axes (layer, count)."""
        packing = self._packing

        def pack(*arrays: Array) -> Array:
            if arrays[0].ndim > len(packing.shapes["window", self.names[0]][0]):
                return jax.vmap(pack, -1, -1)(*arrays)
            packed = packing.pack(dict(zip(packing.shapes, arrays, strict=True)))
            return packed.T if self._is_local else packed

        return jax.tree.map(pack, *(by_stream[name] for name in self.names))

    def by_stream(self, layers: PyTree) -> dict[str, PyTree]:
        """Split arrays of shape (layer, count) into each stream's shape, undoing ``in_layers``."""

        def unpack(name: str, array: Array) -> Array:
            return self._packing.unpack(array.T if self._is_local else array)["window", name]

        return {name: jax.tree.map(partial(unpack, name), layers) for name in self.names}


def group_into_batches(
    reports: Mapping[str, Reports], rules: Mapping[str, Rule]
) -> list[tuple[str, ...]]:
    """Split the streams, in order, into runs that the same code can weigh."""

    def are_alike(name: str, other: str) -> bool:
        return rules[name].can_share_loop(rules[other], reports[name], reports[other])

    runs: list[tuple[str, ...]] = []
    for name in reports:
        runs.append((*runs.pop(), name) if runs and are_alike(name, runs[-1][0]) else (name,))
    return runs
