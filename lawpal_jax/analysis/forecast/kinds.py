"""Whether a stream's reports are counts or shares, and what they are out of.

A forecast records both, so that a hub's target can be written in the right unit.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.analysis.forecast.scenarios import Changes, apply_changes
from lawpal_jax.data.alignment import stream_counts
from lawpal_jax.data.counts import Counts
from lawpal_jax.errors import InputError
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.reporting.normal import NormalReporting
from lawpal_jax.model.reporting.positives import PositivesReporting
from lawpal_jax.model.reporting.proportion import ProportionReporting
from lawpal_jax.model.reporting.shares import ShareReporting
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.streams import stream_shape
from lawpal_jax.model.timeline import Timeline


def stream_kind(model: Model, data: Counts, name: str) -> str:
    """What a stream's reports hold, judged by its reporting law or, failing that, by its data.

    It is one of ``"count"``, ``"positives"`` (a count out of a known total), ``"share"`` (from 0 to
    1), ``"percent"`` and ``"measurement"``.
    """
    law = model.structure.channels[name].law
    if isinstance(law, PositivesReporting | ShareReporting):
        return "positives"
    if law.is_discrete:
        return "count"
    if isinstance(law, NormalReporting):
        return "measurement"
    if isinstance(law, ProportionReporting):
        out_of = law.out_of if isinstance(law.out_of, int | float) else 0
        return {1: "share", 100: "percent"}.get(out_of, "measurement")  # type: ignore[call-overload]
    # Other laws do not declare their range, nor a custom one whether it is discrete.
    values = np.asarray(stream_counts(model, data, name))
    values = values[np.isfinite(values)]
    if not np.any(values % 1):
        return "count"
    return "share" if np.all((values >= 0) & (values <= 1)) else "measurement"


def numbers_tested(
    model: Model, name: str, draws: Arrays, timeline: Timeline, changes: Changes
) -> np.ndarray | None:
    """The total that a stream of positives is out of, by draw, step and stratum.

    It is None if that depends on the hidden state, and so differs between the futures of a draw.
    """
    channel, shape = model.structure.channels[name], stream_shape(model, name)
    law, shared = channel.law, channel.law._shared_axis(name, channel.axes)
    assert isinstance(law, PositivesReporting | ShareReporting)
    declared = law.tested if isinstance(law, PositivesReporting) else law.total
    # The categories of a ``ShareReporting`` have one total between them, so it lacks their axis.
    category_axes = () if shared is None else (channel.axes.index(shared),)
    total_shape = tuple(size for axis, size in enumerate(shape) if axis not in category_axes)

    def at_step(params: Arrays, now: Timeline) -> Array:
        p = Scope(params).child(nth(now.drivers, -1))
        value = p.evaluate(
            declared, total_shape, f"The total of {name!r}", p, now.start + model.step
        )
        return jnp.broadcast_to(
            jnp.expand_dims(jnp.broadcast_to(value, total_shape), category_axes), shape
        )

    def for_draw(params: Arrays) -> Array:
        return jax.vmap(at_step, (None, 0))(params, apply_changes(changes, params, timeline))

    try:
        return np.asarray(jax.vmap(for_draw)(draws))
    except InputError:
        return None
